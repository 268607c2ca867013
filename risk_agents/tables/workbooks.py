"""Reading and writing Excel's xlsx, through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from risk_agents._files import require_plausible_size
from risk_agents.tables.delimited import TITLE_ROWS, find_header, frame_of, text_table
from risk_agents.tables.roles import Roles
from risk_agents.tables.spelling import BROKEN, TYPED, Spelling, as_cell
from risk_agents.tables.table import Table

_SHEET_ROWS = 1_048_576
_MOST_DATA_ROWS = _SHEET_ROWS - 1  # below the header
_MOST_BYTES = 2_000_000_000
_MOST_CELLS = 100_000_000
_CONTROL = re.compile("_x(00[01][0-9A-F]|005F)_")  # which openpyxl leaves escaped
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_BLANK = "\0"  # stands for an empty cell until it is known whether that holds a formula
_NO_VALUE = f"{BROKEN}the cell holds a formula without a value; open the workbook in a spreadsheet and save it"

Sheet = list[list[str]]


def read_workbook(path: Path, source: str, roles: Roles, sheet: str | None, decimal: str | None) -> Iterator[Table]:
    """Yield the table on the named sheet, or else on the one with the best header."""
    sheets = _sheets(path, source)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{source} has no sheet {sheet!r}, only {', '.join(sheets)}.")
    headers = {name: find_header(rows[:TITLE_ROWS], roles) for name, rows in sheets.items() if sheet in (None, name)}
    if not headers:
        return
    name = max(headers, key=lambda each: headers[each].score)
    best, rows = headers[name], sheets[name]
    tied = [each for each, header in headers.items() if header.n_known == best.n_known]
    if best.n_known and len(tied) > 1:
        raise ValueError(
            f"{source} has such a table on the sheets {', '.join(tied)}; choose one with sheet= (--sheet)."
        )
    if best.n_filled:
        source = f"{source}, sheet {name!r}"
        names = [cell.strip().removeprefix(TYPED) for cell in rows[best.row]]
        # Cells right of the header are notes: unlike in a CSV, they cannot be shifted data.
        body = ((number, cells[: len(names)]) for number, cells in enumerate(rows[best.row + 1 :], best.row + 2))
        yield text_table(source, names, *frame_of(source, len(names), body), roles, Spelling(given=decimal))


def _sheets(path: Path, source: str) -> dict[str, Sheet]:
    """Each sheet's cells as text. If some are blank, a second pass looks for formulas that were never calculated."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Reading xlsx needs openpyxl: install the `excel` extra, or save as CSV.") from None
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            with zipfile.ZipFile(file) as archive:
                for member in archive.infolist():
                    require_plausible_size(member, _MOST_BYTES)
            sheets: dict[str, Sheet] = {}
            has_blanks = False
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheets[sheet.title] = grid = []
                for row in _rows(sheet):
                    grid.append([_cell_text(cell) for cell in row])
                    has_blanks = has_blanks or any(map(_may_be_a_formula, row))
            if has_blanks:
                for sheet in openpyxl.load_workbook(file, read_only=True).worksheets:
                    _mark_formulas(sheet, sheets[sheet.title])
        except Exception as error:  # damage surfaces from zlib, the XML parser or openpyxl, as almost any type
            raise ValueError(f"{source} is not a readable xlsx workbook ({error}).") from None
    return {name: [[cell.removeprefix(_BLANK) for cell in row] for row in grid] for name, grid in sheets.items()}


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs record too small a range
    n_cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        n_cells += len(row)
        if number > _SHEET_ROWS or n_cells > _MOST_CELLS:
            raise ValueError(f"a sheet is past the limit of {_SHEET_ROWS:,} rows or {_MOST_CELLS:,} cells")
        yield row


def _may_be_a_formula(cell: Any) -> bool:
    """Whether the cell is blank. A formula that was never calculated looks like a cell that is only formatted."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _cell_text(cell: Any) -> str:
    if cell.data_type == "e":
        return f"{BROKEN}the value is missing: the cell holds the spreadsheet error {cell.value}"
    if _may_be_a_formula(cell):
        return _BLANK
    return _CONTROL.sub(lambda found: chr(int(found[1], 16)), as_cell(cell.value))


def _mark_formulas(sheet: Any, grid: Sheet) -> None:
    for cells, row in zip(grid, _rows(sheet), strict=True):
        for place, cell in enumerate(row):
            if cells[place] == _BLANK and cell.data_type == "f":
                cells[place] = _NO_VALUE


def write_workbook(frame: pl.DataFrame, path: Path) -> None:
    """Write the frame as one sheet."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Writing xlsx needs openpyxl: install the `excel` extra, or write a CSV.") from None
    if frame.height > _MOST_DATA_ROWS:
        raise ValueError(
            f"A sheet holds {_MOST_DATA_ROWS:,} rows, not {frame.height:,}; write a .csv or .parquet file."
        )
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()

    def as_text(value: str) -> object:
        """A cell that is never a formula. XML has no control characters, so they take the format's own escape."""
        cell = openpyxl.cell.WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
        cell.data_type = "s"
        return cell

    for row in (frame.columns, *frame.iter_rows()):
        sheet.append([as_text(value) if isinstance(value, str) else value for value in row])
    workbook.save(path)
