"""Data as R dumps them, and as WinBUGS's lists and tables. The text is parsed and never run.

It is scanned by hand, so that a long run of numbers is one match and not a million tokens.
"""

import math
import re
from typing import Any

import numpy as np

from sgdlm.errors import InputError, warn
from sgdlm.smc.bugs.r_values import CALLS, Budget, Item, Refusal, build, sequence
from sgdlm.smc.bugs.syntax import MAX_AXES, unexpected

_MAX_DEPTH = 50
_WORDS = {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0} | dict.fromkeys(
    ("NA", "NA_real_", "NA_integer_", "NA_character_"), math.nan
)
_PLAIN = str.maketrans("dD", "ee", "L")
_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?L?"
_NUMBER = rf"(?:[-+]?(?:{_DIGITS}|Inf)|NaN|{'|'.join(_WORDS)})(?![\w.])"
_NAME = r"[A-Za-z.][\w.]*"
# Repeats are bounded, because the matcher keeps a record of each.
_QUOTED = "|".join(rf"{mark}[^{mark}\\]*(?:\\.[^{mark}\\]*){{0,999}}{mark}" for mark in "\"'`")
_GAP = re.compile(r"\s*(?:#.*\s*){0,1000000}")
_ONE, _SIGN = re.compile(_NUMBER), re.compile(r"[-+](?=\s)")
_RUN = re.compile(rf"(?:{_NUMBER}\s*,\s*){{1,10000}}")
_ROW = re.compile(rf"(?:{_NUMBER}(?![^\s#])[^\S\n]*){{1,10000}}")
_TEXT, _CALL = re.compile(_QUOTED), re.compile(rf"({_NAME})\s*\(")
_LABEL = re.compile(rf"({_NAME}|{_QUOTED})\s*(<-|=)")
_COLUMN = re.compile(rf"({_NAME})\[\s*((?:,\s*[1-9][0-9]{{0,8}}\s*){{0,{MAX_AXES - 1}}})\]")
_FOUND = re.compile(r"[\w.]+|.")
_FORMS = "Write JSON, R's `name <- c(...)`, or WinBUGS's `list(name = c(...))` or `name[] ... END`."


def read_r(name: str, text: str) -> dict[str, np.ndarray]:
    reader = _Reader(name, re.sub("\r\n?", "\n", text))
    try:
        return reader.read()
    except Refusal as error:
        raise reader.fault(str(error)) from None


class _Reader:
    def __init__(self, name: str, text: str) -> None:
        self._name, self._text, self._budget = name, text, Budget()
        self._found: dict[str, np.ndarray] = {}
        self._end = self._at = 0  # where the last token ends, and where the next starts
        self._order: str | None = "F"  # how `structure(.Data = ...)` fills, None if it cannot be told
        self._skip(0)

    def read(self) -> dict[str, np.ndarray]:
        while self._at < len(self._text) or not self._found:
            if _COLUMN.match(self._text, self._at):
                self._table()
            else:
                self._statement()
            self._word(";")
        return self._found

    def _place(self, at: int) -> str:
        line, column = self._text.count("\n", 0, at) + 1, at - self._text.rfind("\n", 0, at)
        return f"{self._name}, line {line}, column {column}"

    def fault(self, message: str, at: int | None = None) -> InputError:
        return InputError(f"{self._place(self._at if at is None else at)}: {message}")

    def _unexpected(self, advice: str) -> InputError:
        found = _FOUND.match(self._text, self._at)
        return self.fault(unexpected(found[0], advice) if found else f"the text ends early. {advice}")

    def _skip(self, end: int) -> None:
        gap = _GAP.match(self._text, end)
        self._end, self._at = end, gap.end() if gap else end

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self._text, self._at):
            self._skip(match.end())
        return match

    def _word(self, word: str) -> bool:
        if found := self._text.startswith(word, self._at):
            self._skip(self._at + len(word))
        return found

    def _keep(self, item: Item) -> None:
        if not item.name:
            raise self.fault(f"this value has no name. {_FORMS}", item.at)
        if not isinstance(item.value, np.ndarray) or item.value.dtype != float or not item.value.size:
            raise self.fault(f"{item.name} is no array of numbers. Give numbers, or leave it out.", item.at)
        if item.name in self._found:
            advice = "Keep one, and leave initial values out."
            raise self.fault(f"{item.name} is given twice. {advice}", item.at)
        self._found[item.name] = item.value

    def _statement(self) -> None:
        before, at, name = self._end, self._at, self._label()
        call = _CALL.match(self._text, self._at)
        if not name and not call:
            raise self._unexpected(_FORMS)
        title = self._text[before : self._at]
        self._order = "F" if name else "C"
        value = self._value(0, bool(name))
        if isinstance(value, list) and re.search(r"\binit(s|ial|\b|\d)", title, re.IGNORECASE):
            problem = "if these are initial values, remove them: as data, they fix their nodes."
            warn(f"{self._place(at)}: {problem}")
        for item in value if isinstance(value, list) else [Item(name, value, at)]:
            self._keep(item)

    def _label(self) -> str:
        label = self._take(_LABEL)
        return label[1].strip("\"'`") if label else ""

    def _value(self, depth: int, assigned: bool) -> Any:
        self._budget.spend(10)
        at = self._at
        if call := self._take(_CALL):
            if call[1] not in CALLS:
                advice = f"Write out its values, with {', '.join(CALLS)}."
                raise self.fault(f"{call[1][:30]}(...) is not data, and is never run. {advice}", at)
            if depth > _MAX_DEPTH:
                raise self.fault(f"this nests more than {_MAX_DEPTH} deep. Write it flat.", at)
            if call[1] == "list" and assigned:  # R code, but perhaps pasted from WinBUGS.
                self._order = None
            items = self._arguments(call[1], depth + 1, assigned)
            try:
                return build(call[1], items, self._budget, self._order)
            except Refusal as error:
                raise self.fault(str(error), at) from None
        if text := self._take(_TEXT):
            return np.array([text[0][1:-1]], object)
        if self._word("NULL"):
            return np.empty(0)
        first = self._number()
        if not self._word(":"):
            return np.array([first])
        return sequence(first, self._number(), self._budget)

    def _arguments(self, function: str, depth: int, assigned: bool) -> list[Item]:
        items = []
        while not self._word(")"):
            at = self._at
            if function == "c" and (run := self._take(_RUN)):
                items.append(Item("", np.array(self._numbers(run)), at))
                continue
            items.append(Item(self._label(), self._value(depth, assigned), at))
            if not self._word(",") and not self._text.startswith(")", self._at):
                raise self._unexpected("Write a comma or a closing parenthesis.")
        return items

    def _number(self) -> float:
        sign = self._take(_SIGN)
        if not (match := self._take(_ONE)):
            raise self._unexpected("Write a number, or NA if it is missing.")
        return self._numbers(match)[0] * (-1 if sign and sign[0] == "-" else 1)

    def _numbers(self, match: re.Match[str]) -> list[float]:
        words = match[0].replace(",", " ").split()
        self._budget.spend(len(words))
        for word in "TF":
            if word in self._found and word in words:
                advice = "Write its number, or TRUE or FALSE."
                raise self.fault(f"{word} is also the name of a variable. {advice}", match.start())
        return [_WORDS[word] if word in _WORDS else float(word.translate(_PLAIN)) for word in words]

    def _table(self) -> None:
        columns = list(iter(lambda: self._take(_COLUMN), None))
        numbers: list[float] = []
        width, by_line = len(columns), False
        while row := self._take(_ROW):
            found = self._numbers(row)
            by_line = by_line if numbers else len(found) == width  # Long rows may wrap instead.
            if by_line and len(found) != width:
                problem = f"this row has {len(found)} values for {width} columns. Write NA if one is missing."
                raise self.fault(problem, row.start())
            numbers += found
        if not self._word("END"):
            raise self._unexpected("Write numbers under headings like x[] or Y[,1], and then END.")
        if not numbers or len(numbers) % width:
            problem = f"{len(numbers)} values do not fill {width} columns. Write NA if one is missing."
            raise self.fault(problem, columns[0].start())
        self._keep_columns(columns, np.reshape(numbers, (-1, width)).T)

    def _keep_columns(self, columns: list[Any], table: np.ndarray) -> None:
        by_name: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
        for column, values in zip(columns, table, strict=True):
            cells = by_name.setdefault(column[1], {})
            index = tuple(int(each) - 1 for each in column[2].split(",")[1:])
            if index in cells or len(index) != len(next(iter(cells), index)):
                raise self.fault(f"{column[0]} clashes with an earlier heading. Keep one.", column.start())
            cells[index] = values
        for name, cells in by_name.items():
            shape = (table.shape[1], *(max(axis) + 1 for axis in zip(*cells, strict=True)))
            self._budget.spend(math.prod(shape) - len(cells) * shape[0])
            array = np.full(shape, np.nan)
            for index, values in cells.items():
                np.moveaxis(array, 0, -1)[index] = values
            self._keep(Item(name, array, columns[0].start()))
