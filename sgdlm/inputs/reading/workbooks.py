"""Write a workbook's sheet as CSV, and refuse formulas that were never calculated."""

import csv
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from sgdlm import limits
from sgdlm.errors import InputError

_FORMULA_TAG = re.compile(rb"f(?<=[<:]f)[\s/>]")  # The rare letter comes first, which makes the search fast.
_PIECE = 2**22


def sheet_as_text(path: Path, sheet: str | None) -> bytes:
    """Return the sheet of that name, or else the only one with rows."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked(str(path), sum(member.file_size for member in archive.infolist()))
            _check_formulas(path, archive, sheet)
    with CalamineWorkbook.from_path(path) as book:
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False)
            for name in book.sheet_names
            if not sheet or name == sheet
        }
        filled = [each for each in sheets.values() if sheet or each.height > 1]
        if len(filled) != 1:
            raise InputError(f"{path}: pass --sheet with one of its sheets: {', '.join(book.sheet_names)}.")
        rows = filled[0].to_python(skip_empty_area=False)
    text = io.StringIO()
    csv.writer(text).writerows([_cell_text(cell) for cell in row] for row in rows)
    return text.getvalue().encode()


def _cell_text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return " ".join(str(cell).splitlines())


def _check_formulas(path: Path, archive: zipfile.ZipFile, wanted: str | None) -> None:
    """Refuse a formula without a result. Calamine reads it as a blank, and tells nothing of formulas."""
    book_part = next(part for kind, part in _related(archive, "").values() if kind == "officeDocument")
    book, parts = ElementTree.fromstring(archive.read(book_part)), _related(archive, book_part)
    # XlsxWriter gives every formula the result 0, and asks for all to be calculated when the file is opened.
    zero_stands_in = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    sheets = book.findall("{*}sheets/{*}sheet")
    elsewhere = "" if wanted or len(sheets) == 1 else " If the table is on another sheet, pass --sheet."
    for sheet in sheets:
        name, relation = sheet.get("name"), next(text for key, text in sheet.items() if key.endswith("}id"))
        kind, part = parts[relation]
        if kind != "worksheet" or (wanted and name != wanted) or not _may_have_formulas(archive, part):
            continue
        for place, cell in _formula_cells(archive, part):
            result = cell.findtext("{*}v")
            is_text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and result is not None)
            if not (result or is_text) or (zero_stands_in and result == "0"):
                raise InputError(
                    f"{path}, sheet {name}, {place}: the formula has no saved result. Open the workbook in a "
                    "spreadsheet, recalculate it and save it; or write values in place of the formulas."
                    f"{elsewhere}"
                )


def _related(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """Return, by their ids, the kind and the name of each part of the archive that `part` refers to."""
    folder, name = posixpath.split(part)
    # Writers differ in their case and their slashes.
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    relations, related = members[posixpath.join(folder, "_rels", f"{name}.rels").lower()], {}
    for each in ElementTree.fromstring(archive.read(relations)):
        target = posixpath.normpath(posixpath.join(folder, each.attrib["Target"])).lstrip("/")
        kind = posixpath.basename(each.attrib["Type"])
        related[each.attrib["Id"]] = kind, members.get(target.lower(), target)
    return related


def _may_have_formulas(archive: zipfile.ZipFile, part: str) -> bool:
    """Search the bytes, since parsing the XML takes longer than reading the sheet."""
    with archive.open(part) as file:
        text = b""
        while piece := file.read(_PIECE):
            if _FORMULA_TAG.search(text := text[-2:] + piece):
                return True
    return False


def _formula_cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[str, ElementTree.Element]]:
    """Yield each cell that has a formula, with its place in words. A row or a cell need not state its own."""
    number = 0
    with archive.open(part) as file:
        for _, row in ElementTree.iterparse(file):
            if row.tag.endswith("}row"):
                number, formula = int(row.get("r", number + 1)), row.tag.removesuffix("row") + "f"
                for column, cell in enumerate(row, start=1):
                    if cell.find(formula) is not None:
                        place = f"cell {cell.get('r')}" if cell.get("r") else f"row {number}, column {column}"
                        yield place, cell
                row.clear()
