"""From text to a tree whose every part knows its line and column."""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from lark import Lark, Token, Transformer, UnexpectedInput, UnexpectedToken, v_args

from sgdlm.errors import InputError, warn

MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 150
MAX_AXES = 16
_INVERSE_LINKS = {"log": "exp", "logit": "ilogit", "probit": "phi", "cloglog": "icloglog"}


class ModelError(InputError):
    """A fault at some line and column. Whoever knows the file's name puts it in front."""


def fault(place: Token, message: str) -> ModelError:
    return ModelError(f"line {place.line}, column {place.column}: {message}")


class Term(NamedTuple):
    """A number, variable, call, span or subset.

    A variable's parts are its indices, None where left empty. A subset's are a term and then its indices.
    """

    kind: str
    place: Token
    name: str
    parts: tuple[Any, ...] = ()
    depth: int = 0
    loose: bool = False  # a binary operator outside parentheses, which R applies after `:`


class Relation(NamedTuple):
    target: Term
    right: Term  # for `~`, the call of a distribution
    stochastic: bool = False
    bounds: tuple[Term | None, Term | None] | None = None
    depth: int = 0
    censored: bool = False  # the bounds were written I(,) or C(,), not T(,)


class Loop(NamedTuple):
    counter: Token
    span: Term  # or any other constant vector
    body: "Statements"
    depth: int


Statements: TypeAlias = tuple[Relation | Loop, ...]


class Source(NamedTuple):
    declarations: tuple[Term, ...]
    data: Statements | None
    model: Statements


def _depth(place: Token, parts: tuple[Any, ...]) -> int:
    depth = 1 + max((part.depth for part in parts if part is not None), default=0)
    if depth > MAX_DEPTH:
        raise fault(place, f"this nests more than {MAX_DEPTH} deep. Split it into several relations.")
    return depth


def _term(kind: str, place: Token, parts: tuple[Any, ...], name: str | None = None) -> Term:
    return Term(kind, place, name or str(place), parts, _depth(place, parts))


@v_args(inline=True)
class _Builder(Transformer):
    """Builds the tree inside the parser, so that deep text is refused without any recursion."""

    def _all(self, *parts: Any) -> tuple[Any, ...]:
        return parts

    constants = declarations = block = indices = arguments = truncation = _all

    def start(self, constants: Any, declarations: Any, data: Any, model: Any, rest: Token | None) -> Source:
        if rest:
            problem = f"line {rest.line}: the data or initial values after the model are ignored."
            warn(f"{problem} Give the data in a file of their own.")
        return Source(declarations, data, constants + model)

    def opening(self, data: Statements | None = None, title: Token | None = None) -> Statements | None:
        return data

    def index(self, part: Term | None) -> Term | None:
        return part

    def number(self, token: Token) -> Term:
        return _term("number", token, (), token.lower().replace("d", "e").removesuffix("l"))

    def variable(self, name: Token, indices: tuple[Term | None, ...] | None) -> Term:
        if len(indices or ()) > MAX_AXES:
            raise fault(name, f"{name} has over {MAX_AXES} indices. Give it fewer axes.")
        return _term("variable", name, indices or ())

    def span(self, first: Term, last: Term) -> Term:
        return _term("span", first.place, (first, last))

    def call(self, name: Token, arguments: tuple[Term, ...]) -> Term:
        return _term("call", name, arguments)

    def group(self, term: Term) -> Term:
        return term._replace(loose=False)

    def subset(self, term: Term, indices: tuple[Term | None, ...]) -> Term:
        return _term("subset", term.place, (term, *indices), "this result")

    def binary(self, left: Term, operator: Token, right: Term) -> Term:
        return _term("call", operator, (left, right))._replace(loose=operator.type != "POWER")

    def unary(self, operator: Token, operand: Term) -> Term:
        return operand if operator == "+" else _term("call", operator, (operand,), f"unary {operator}")

    def assignment(self, target: Term, right: Term) -> Relation:
        return Relation(target, right)

    def linked(self, link: Token, target: Term, right: Term) -> Relation:
        if link not in _INVERSE_LINKS:
            raise fault(link, f"{link} is no link function. Use one of {', '.join(_INVERSE_LINKS)}.")
        return Relation(target, _term("call", link, (right,), _INVERSE_LINKS[link]))

    def stochastic(self, target: Term, name: Token, arguments: Any, bounds: Any) -> Relation:
        censored = bounds is not None and not bounds[0].rstrip("(").rstrip().endswith("T")
        law = _term("call", name, arguments or ())
        return Relation(target, law, True, bounds and bounds[1:], censored=censored)

    def loop(self, counter: Token, span: Term, body: Statements) -> Loop:
        return Loop(counter, span, body, _depth(counter, body))


@cache
def _parser() -> Lark:
    return Lark.open_from_package(__package__, "grammar.lark", parser="lalr", transformer=_Builder())


def parse(text: str) -> Source:
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"line 1, column 1: the text has over {MAX_CHARACTERS:,} characters. Use loops.")
    try:
        source: Any = _parser().parse(re.sub("\r\n?", "\n", text.removeprefix("\ufeff")))
    except UnexpectedInput as error:
        found = str(error.token) if isinstance(error, UnexpectedToken) else getattr(error, "char", "")
        problem = unexpected(found, "Check the syntax here and just before.")
        if not found:
            problem = "the text ends before `model { ... }` does. Check the braces."
        raise ModelError(f"line {error.line}, column {error.column}: {problem}") from None
    return source


def unexpected(found: str, advice: str) -> str:
    if found[:1].isascii():
        return f"{found[:30]!r} is unexpected. {advice}"
    name = unicodedata.name(found[0], "no letter").lower()
    return f"{found[0]!r} ({name}) is unexpected. If it was pasted from a document, retype it in plain ASCII."


def relations(statements: Statements) -> Iterator[Relation]:
    for statement in statements:
        yield from relations(statement.body) if isinstance(statement, Loop) else [statement]


def names(tree: Any) -> Iterator[str]:
    """Yield the variables that any part of a source mentions."""
    if isinstance(tree, Term) and tree.kind == "variable":
        yield tree.name
    if isinstance(tree, tuple):
        for part in tree:
            yield from names(part)
