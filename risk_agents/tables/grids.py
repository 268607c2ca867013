"""Formats that are a grid of text with a header somewhere near the top: CSV, TSV and xlsx."""

import csv
import io
import itertools
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from risk_agents._types import Ints
from risk_agents.tables.spelling import Spelling
from risk_agents.tables.table import Roles, Table, header_key
from risk_agents.tables.text import read_blocks

_TITLE_ROWS = 100
_DELIMITERS = ",;\t|"


def _header_score(cells: Sequence[str], roles: Roles) -> int:
    return len({header_key(cell) for cell in cells} & roles.keys)


def _find_header(rows: Sequence[Sequence[str]], roles: Roles) -> tuple[tuple[int, int], int]:
    """The best row's merit and index: most known names, then most cells, then the first."""
    merits = [(_header_score(row, roles), sum(map(bool, row))) for row in rows]
    return max(merits, default=(0, 0)), merits.index(max(merits)) if merits else 0


def text_table(
    source: str, header: list[str], frame: pl.DataFrame, rows: Ints, roles: Roles, spelling: Spelling
) -> Table:
    """Leave out what is no data: rows with nothing in them, and the header where files were joined."""
    wanted = [i for i, name in enumerate(header) if header_key(name) in roles.keys]
    cells = [pl.nth(i).str.strip_chars().fill_null("") for i in range(len(header))]
    blank = pl.all_horizontal(cell == "" for cell in cells)
    repeated = pl.all_horizontal(cells[i] == header[i] for i in wanted or range(len(header)))
    keep = frame.select(~(blank | repeated)).to_series()
    columns = {i: frame.to_series(i).filter(keep) for i in wanted}
    return Table(source, header, columns, rows[keep.to_numpy()], roles, spelling)


def _frame_of(source: str, width: int, numbered: Iterable[tuple[int, list[str]]]) -> tuple[pl.DataFrame, Ints]:
    numbers, rows = [], []
    for number, cells in numbered:
        if any(cell.strip() for cell in cells[width:]):
            raise ValueError(
                f"{source}, row {number}, column {width + 1}: the row has {len(cells)} cells but the header "
                f"has {width}. Put quotes around a value that holds the delimiter, such as a decimal comma."
            )
        numbers.append(number)
        rows.append(cells[:width] + [""] * (width - len(cells)))
    return pl.DataFrame(rows, schema={str(i): pl.String for i in range(width)}, orient="row"), np.array(numbers, int)


def _csv_rows(source: str, text: str, delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: a quote is misplaced or never closed ({error}).") from None


def _parse_block(source: str, text: str, delimiter: str, width: int, first_line: int) -> tuple[pl.DataFrame, Ints]:
    """Polars where lines and rows match one to one; else the slower csv module, which knows line numbers."""
    if ' "' not in text:
        # A header of our own fixes the width, whatever the block's first row holds.
        header = delimiter.join(map(str, range(width))) + "\n"
        try:
            frame = pl.read_csv((header + text).encode(), separator=delimiter, infer_schema=False)
            if frame.height == text.count("\n"):
                return frame, first_line + np.arange(frame.height)
        except pl.exceptions.PolarsError:
            pass
    return _frame_of(source, width, _csv_rows(source, text, delimiter, first_line))


def read_delimited(path: Path, roles: Roles, encoding: str | None, decimal: str | None) -> Iterator[Table]:
    blocks = read_blocks(path, encoding, quoted=True)
    _, first = next(blocks, (1, ""))
    lines = first.split("\n", _TITLE_ROWS)
    split = {
        delimiter: [
            next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)) for line in lines[:-1]
        ]
        for delimiter in _DELIMITERS
    }
    delimiter = max(split, key=lambda each: _find_header(split[each], roles)[0])
    (_, filled), at = _find_header(split[delimiter], roles)
    if not filled:
        return
    header = [name.strip() for name in split[delimiter][at]]
    while not header[-1]:
        header.pop()
    spelling = Spelling("," if delimiter == ";" else ".", decimal)
    for line, text in itertools.chain([(at + 2, "\n".join(lines[at + 1 :]))], blocks):
        frame, rows = _parse_block(str(path), text, delimiter, len(header), line)
        yield text_table(str(path), header, frame, rows, roles, spelling)


def read_workbook(path: Path, roles: Roles, sheet: str | None, decimal: str | None) -> Iterator[Table]:
    sheets = _sheets(path)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}, only {', '.join(sheets)}.")
    found = {name: _find_header(rows[:_TITLE_ROWS], roles) for name, rows in sheets.items() if sheet in (None, name)}
    name = max(found, key=lambda each: found[each][0])
    (score, filled), at = found[name]
    if score and len(rivals := [each for each in found if found[each][0][0] == score]) > 1:
        raise ValueError(
            f"{path} has such a table on the sheets {', '.join(rivals)}; choose one with sheet= (--sheet)."
        )
    if filled:
        source, header = f"{path}, sheet {name!r}", [cell.strip() for cell in sheets[name][at]]
        # Cells right of the header are notes: unlike in a CSV, they cannot be shifted data.
        body = ((number, cells[: len(header)]) for number, cells in enumerate(sheets[name][at + 1 :], at + 2))
        yield text_table(source, header, *_frame_of(source, len(header), body), roles, Spelling(".", decimal))


def _sheets(path: Path) -> dict[str, list[list[str]]]:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Reading xlsx needs openpyxl: install the `excel` extra, or save as CSV.") from None
    sheets = {}
    try:
        with path.open("rb") as file:
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs record too small a range
                sheets[sheet.title] = [list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError) as error:
        raise ValueError(f"{path} is not a readable xlsx workbook ({error}).") from None
    return sheets


def _cell_text(value: object) -> str:
    return "" if value is None else str(value)
