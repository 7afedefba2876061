"""A wrong argument to a public function gives an error that names it.

Annotations are consulted only once a call has failed, so whatever works by duck typing goes on working. And a
failure with every argument in order is passed on as it is: it is a fault, ours or that of a user's callback.
"""

import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import wraps
from itertools import islice
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

from sgdlm.errors import CallError, SgdlmError

Public = TypeVar("Public", bound=Callable[..., Any])

_WORDS = {
    "bool": "True or False",
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "date": "a date",
    "datetime64": "a date",
    "PathLike": "a path",
    "Mapping": "a mapping",
    "Callable": "a function",
    "Iterable": "a list",
    "Sequence": "a list",
    "ndarray": "an array",
    "Collection": "a list",
    "Axes": "Matplotlib's Axes",
}
_NUMBERS: dict[type, Any] = {int: Integral, float: Real}
_QUOTED = {"Client": "distributed", "Axes": "matplotlib.axes"}  # whose modules are slow to load
_ITEMS_SEARCHED = 100


def checked(public: Public) -> Public:
    """For a function, a method or a class."""
    if inspect.isclass(public):
        public.__init__ = _checked(public.__init__, public.__name__)  # type: ignore[method-assign]
        return cast(Public, public)
    return cast(Public, _checked(public, public.__qualname__.removesuffix(".__init__")))


def _checked(function: Callable[..., Any], title: str) -> Callable[..., Any]:
    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except SgdlmError:
            raise
        except (TypeError, AttributeError, LookupError, ValueError) as error:
            if complaint := _complaint(function, args, kwargs):
                raise CallError(f"{title}: {complaint}") from error
            raise

    return call


def _complaint(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    signature = inspect.signature(function)
    names = [name for name in signature.parameters if name != "self"]
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        nearest = [
            match for name in kwargs if name not in names for match in get_close_matches(name, names, 1)
        ]
        advice = f"Did you mean {nearest[0]}?" if nearest else f"It takes {_listed(signature)}."
        return f"{error}. {advice}" + " Settings go into config." * ("config" in names and not nearest)
    for name, value in given.items():
        parameter = signature.parameters[name]
        kind = _resolved(parameter.annotation)
        if parameter.kind is not parameter.VAR_KEYWORD and not _fits(value, kind):
            shown = " ".join(repr(value).split())
            shown = shown if len(shown) <= 40 else f"a {type(value).__name__}"
            return f"{name} cannot be {shown}. Give {' or '.join(dict.fromkeys(_described(kind)))}."
    return None


def _listed(signature: inspect.Signature) -> str:
    parameters = [each for each in signature.parameters.values() if each.name != "self"]
    named = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    placed = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    return ", and by name ".join(filter(None, map(", ".join, (placed, named))))


def _resolved(annotation: Any) -> Any:
    if not isinstance(annotation, str):
        return Any if annotation is inspect.Parameter.empty else annotation
    name = annotation.removesuffix(" | None")
    # Nobody holds an instance of a class whose module is not loaded.
    return (
        getattr(sys.modules.get(_QUOTED[name]), name, type(name, (), {})) | None if name in _QUOTED else Any
    )


def _fits(value: Any, kind: Any) -> bool:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        if _is_array_like(parts):
            return (value is None and NoneType in parts) or _is_numeric(value)
        return any(_fits(value, part) for part in parts)
    if origin is Annotated:
        return _fits(value, parts[0])
    if origin is Literal:
        return isinstance(value, str) and value in parts
    if origin is Any or not inspect.isclass(origin):
        return True
    if not isinstance(value, _NUMBERS.get(origin, origin)):
        return False
    if hasattr(origin, "_fields"):
        return all(map(_fits, value, origin.__annotations__.values()))
    if parts and issubclass(origin, Mapping):
        items = islice(value.items(), _ITEMS_SEARCHED)
        return all(_fits(key, parts[0]) and _fits(each, parts[1]) for key, each in items)
    if parts and origin in (Iterable, Collection, Sequence, list) and isinstance(value, Collection):
        return all(_fits(each, parts[0]) for each in islice(value, _ITEMS_SEARCHED))
    return True


def _is_array_like(union: tuple[Any, ...]) -> bool:
    return any(getattr(get_origin(part), "__name__", "") == "_SupportsArray" for part in union)


def _is_numeric(value: Any) -> bool:
    import numpy as np

    try:
        return value is not None and np.asarray(value, dtype=float) is not None
    except (TypeError, ValueError):
        return False


def _described(kind: Any) -> list[str]:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if _is_array_like(parts):
        return ["an array of numbers"]
    if origin in (Union, UnionType):
        return [words for part in parts if part is not NoneType for words in _described(part)]
    if origin is Literal:
        return list(map(repr, parts))
    name = getattr(origin, "__name__", "value")
    return [_WORDS.get(name, f"a {name}")]
