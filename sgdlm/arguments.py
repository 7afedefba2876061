"""Check the arguments of public functions against their annotations, with pydantic.

The checks are strict, so True is no count and "3" no number. Pydantic's converted copies are thrown away: a
function gets the caller's own objects, except that NumPy's and xarray's scalars become Python's.
"""

import inspect
import sys
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import cache, wraps
from typing import TYPE_CHECKING, Annotated, Any, Protocol, TypeVar, cast

from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, ValidationError, validate_call

from sgdlm.errors import CallError

T = TypeVar("T")
Public = TypeVar("Public", bound=Callable[..., Any])

# For an argument that takes many forms, and whose reader gives better messages than pydantic could.
Unchecked = Annotated[T, GetPydanticSchema(lambda _, schema_of: schema_of(Any))]
# For a tuple, in place of which a list, an array or a Series will do.
TupleLike = Annotated[T, BeforeValidator(lambda given: (*given,) if isinstance(given, Collection) else given)]
# For a mapping, in place of which a Series or a DataFrame will do.
MappingLike = Annotated[T, BeforeValidator(lambda x: dict(x.items()) if hasattr(x, "items") else x)]
# For a number on its way to `Config`, which takes 1e4 for 10,000 and checks the range.
Whole = Annotated[int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class ArrowTable(Protocol):
    """A table from Polars, Arrow or a like library."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


def _instance_of(module: str, name: str) -> Any:
    """Stand in for a class whose module is slow to load. Whoever holds an instance has loaded it."""

    def check(value: object) -> None:
        if not isinstance(value, getattr(sys.modules.get(module), name, ())):
            raise ValueError(f"Input should be an instance of {module}.{name}")

    return Annotated[Any, AfterValidator(check)]


if TYPE_CHECKING:
    from distributed import Client as Client
    from matplotlib.axes import Axes as Axes
else:
    Client, Axes = _instance_of("distributed", "Client"), _instance_of("matplotlib.axes", "Axes")


def checked(public: Public) -> Public:
    """Make a function, a method or a class raise `CallError` for an argument that its annotations refuse."""
    if inspect.isclass(public):
        public.__init__ = checked(public.__init__)  # type: ignore[method-assign]
        return cast(Public, public)

    @wraps(public)
    def call(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = tuple(map(_plain, args)), {name: _plain(value) for name, value in kwargs.items()}
        try:
            _validator(public)(*args, **kwargs)
        except ValidationError as error:
            title = public.__qualname__.removesuffix(".__init__")
            raise CallError(f"{title}: {_complaint(error, inspect.signature(public))}") from None
        return public(*args, **kwargs)

    return cast(Public, call)


@cache
def _validator(function: Callable[..., Any]) -> Callable[..., None]:
    """Validate a call to an empty twin, so that no error from the real function can pass for pydantic's."""
    twin = wraps(function)(lambda *args, **kwargs: None)
    return validate_call(config={"strict": True, "arbitrary_types_allowed": True})(twin)


def _plain(value: Any) -> Any:
    """Turn a scalar of NumPy or xarray into Python's. Times stay, since they would become integers."""
    if getattr(value, "ndim", None) == 0 and getattr(getattr(value, "dtype", None), "kind", "M") in "biufUO":
        return getattr(value, "values", value).tolist()
    return value


def _complaint(error: ValidationError, signature: inspect.Signature) -> str:
    problems, names = error.errors(), list(signature.parameters)
    first, (place, *_) = problems[0], problems[0]["loc"]
    if first["type"] == "unexpected_positional_argument":
        by_name = [name for name, each in signature.parameters.items() if each.kind >= each.KEYWORD_ONLY]
        return "too many arguments." + f" Give by name {', '.join(by_name)}." * bool(by_name)
    name = names[place] if isinstance(place, int) else place
    if first["type"] == "unexpected_keyword_argument":
        nearest = get_close_matches(name, names, 1)
        other = "Settings go into config." if "config" in names else f"It takes {', '.join(names)}."
        return f"there is no argument {name}. " + (f"Did you mean {nearest[0]}?" if nearest else other)
    if "argument" in first["type"]:
        return f"{name}: {first['msg'].lower()}."
    shown = " ".join(repr(first["input"]).split())
    shown = shown if len(shown) <= 40 else f"a {type(first['input']).__name__}"
    # A union fails once for each of its members.
    own = [each["msg"] for each in problems if each["loc"][0] == place]
    wanted = dict.fromkeys(message.partition("should ")[2] or message for message in own)
    return f"{name}: {shown} cannot be used. It should {', or '.join(wanted)}."
