"""Reading CSV and TSV. xlsx shares the search for the header, and JSON Lines too the step from text to a `Table`."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from risk_agents._types import Ints
from risk_agents.tables.roles import Roles, header_key
from risk_agents.tables.spelling import TYPED, Spelling, readings_of
from risk_agents.tables.stray_rows import end_of_data, refuse_stray_rows
from risk_agents.tables.table import Table
from risk_agents.tables.text import read_blocks

# With "spaces", runs of blanks may separate the cells. "numbered" allows that too, and names the columns 1, 2, ...
Layout = Literal["spaces", "numbered"] | None

TITLE_ROWS = 100  # the header must be among these
_LONGEST_HEADER = 100_000  # characters
_DELIMITERS = ",;\t|"
_COMMENTS = re.compile(r"(?:#.*\n){1,10000}")
_OPEN_QUOTE = re.compile(rf'^(?!#)(.*[{_DELIMITERS}])?"[^"]*$')
_RDB_FORMATS = re.compile(r"(?mi)^\d*[sdn](?:\t\d*[sdn])+\t?$")  # under the header of a USGS file


def read_delimited(
    path: Path, source: str, roles: Roles, encoding: str | None, decimal: str | None, layout: Layout = None
) -> Iterator[Table]:
    """Yield a text file's rows in batches. The delimiter and the header are found from its first lines."""
    blocks = read_blocks(path, source, encoding, quoted=True)
    _, first = next(blocks, (1, ""))
    comments = _COMMENTS.match(first)
    lines = first.split("\n", TITLE_ROWS + (comments[0].count("\n") if comments else 0))
    top = _join_wrapped_lines([line[:_LONGEST_HEADER] for line in lines[:-1]])
    if layout == "numbered":
        delimiter, header, at = _numbered_header(top)
    else:
        delimiter, header, at = _named_header(top, roles, _DELIMITERS + " " if layout else _DELIMITERS)
    if not header:
        return
    while not header[-1]:
        header.pop()
    spelling = Spelling(delimiter, decimal)
    body = "\n".join(lines[at + 1 :])
    is_rdb = delimiter == "\t" and _RDB_FORMATS.match(body)
    for line, text in itertools.chain([(at + 2, body)], blocks):
        if is_rdb:  # its comments and formats become empty lines, so that the rows keep their numbers
            text = re.sub(r"(?m)^#.*", "", _RDB_FORMATS.sub("", text))
        if delimiter == " ":
            text = _single_spaced(source, text, len(header), line)
        frame, rows = _parse_block(source, text, delimiter, len(header), line)
        yield text_table(source, header, frame, rows, roles, spelling, has_names=layout != "numbered")


class Header(NamedTuple):
    """The row that is most likely the header."""

    n_known: int  # its cells that name a role's column
    n_filled: int
    row: int

    @property
    def score(self) -> tuple[int, int]:
        return self.n_known, self.n_filled


def find_header(rows: Sequence[Sequence[str]], roles: Roles) -> Header:
    """Pick the row with most known names; of those, the one with most cells; and of those, the first."""
    best = Header(0, 0, 0)
    for index, (above, row) in enumerate(itertools.pairwise([[], *rows])):
        if not _is_data(row, above):
            candidate = Header(len(set(map(header_key, row)) & roles.keys), sum(map(bool, row)), index)
            if candidate.score > best.score:
                best = candidate
    return best


def _is_data(row: Sequence[str], above: Sequence[str]) -> bool:
    """Whether a row holds a number and stands under one that is as full. It is then no header, whatever its words."""
    filled, filled_above = sum(map(bool, row)), sum(map(bool, above))
    has_number = any(cell.startswith(TYPED) or readings_of(cell.strip()) for cell in row[:20])
    if len(above) > 2 and not above[0]:  # the corner of a header is often empty
        filled_above += 1
    return has_number and filled_above >= filled > 1 and not above[0].startswith("#")


def _named_header(top: list[str], roles: Roles, delimiters: str) -> tuple[str, list[str], int]:
    """The delimiter under which the best header appears, that header's names, and the index of its line."""
    split = {mark: [_cells(line, mark) for line in top] for mark in delimiters}
    headers = {mark: find_header(rows, roles) for mark, rows in split.items()}
    delimiter = max(split, key=lambda each: headers[each].score)
    header = headers[delimiter]
    names = [name.strip() for name in split[delimiter][header.row]] if header.n_filled else []
    return delimiter, names, header.row


def _numbered_header(top: list[str]) -> tuple[str, list[str], int]:
    """The delimiter, the names 1, 2, ..., and the index of the last line before the data.

    The first row counts as a header if it holds no number, or if it only counts the columns.
    """
    at = next((i for i, line in enumerate(top) if line.strip() and not line.startswith(("#", "sep="))), len(top))
    line = "".join(top[at : at + 1])
    delimiter = max("\t;|, ", key=lambda each: len(_cells(line, each)))
    if delimiter == " " and any(len(_cells(line, each)) > 2 for each in "\t;|"):
        delimiter = max("\t;|", key=lambda each: len(_cells(line, each)))  # the spaces are within cells
    cells = [cell.strip() for cell in _cells(line, delimiter)]
    names = [str(i) for i in range(len(cells) + 1)]
    is_header = not any(map(readings_of, cells)) or (len(cells) > 3 and cells in (names[1:], names[:-1]))
    return delimiter, names[1:], at if is_header else at - 1


def _join_wrapped_lines(lines: list[str]) -> list[str]:
    """Join a header whose quoted cells hold line breaks. Empty lines before it keep the line numbers right."""
    lines, start = list(lines), None
    for i, line in enumerate(lines):
        if line.count('"') % 2 == 0:
            continue
        if start is not None:
            joined = " ".join(lines[start : i + 1])[:_LONGEST_HEADER]
            lines[start : i + 1] = [""] * (i - start) + [joined]
            start = None
        elif _OPEN_QUOTE.search(line):
            start = i
    return lines


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _single_spaced(source: str, text: str, width: int, first_line: int) -> str:
    """The text with one space between cells. A short row is refused, since it is unknown which cell it lacks."""
    lines = [" ".join(line.split()) for line in text.split("\n")]
    for number, line in enumerate(lines, first_line):
        count = len(_cells(line, " ") if '"' in line else line.split())
        if 0 < count < width:
            raise ValueError(
                f"{source}, row {number}: the row has {count} cells, not {width}. Where spaces part the columns, "
                "write NaN for a missing value."
            )
    return "\n".join(lines)


def _parse_block(source: str, text: str, delimiter: str, width: int, first_line: int) -> tuple[pl.DataFrame, Ints]:
    """A block's cells as text, and each row's line number.

    Polars parses it if each line is one row. Otherwise the slower csv module does, which knows the line numbers.
    """
    if ' "' not in text:
        # A header of our own fixes the width, whatever the block's first row holds.
        header = delimiter.join(map(str, range(width))) + "\n"
        try:
            frame = pl.read_csv((header + text).encode(), separator=delimiter, infer_schema=False)
            if frame.height == text.count("\n"):
                return frame, first_line + np.arange(frame.height)
        except pl.exceptions.PolarsError:
            pass
    return frame_of(source, width, _csv_rows(source, text, delimiter, first_line))


def _csv_rows(source: str, text: str, delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: a quote is misplaced or never closed ({error}).") from None


def frame_of(source: str, width: int, numbered: Iterable[tuple[int, list[str]]]) -> tuple[pl.DataFrame, Ints]:
    """Rows of cells, each with its number, as a frame of text and those numbers. Short rows are padded."""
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


def text_table(
    source: str,
    header: list[str],
    frame: pl.DataFrame,
    rows: Ints,
    roles: Roles,
    spelling: Spelling,
    has_names: bool = True,
) -> Table:
    """Make a `Table` of cells, without empty rows, notes below the table, and repeats of the header."""
    end = end_of_data(frame)
    frame, rows = frame[:end], rows[:end]
    known = [i for i, name in enumerate(header) if header_key(name) in roles.keys]
    cells = [pl.nth(i).str.strip_chars().fill_null("") for i in range(len(header))]
    blank = pl.all_horizontal(cell == "" for cell in cells)
    repeated = pl.all_horizontal(cells[i] == header[i] for i in known or range(len(header)))
    keep = frame.select(~(blank | repeated & has_names)).to_series()
    frame = frame.filter(keep)
    columns = {i: frame.to_series(i) for i, name in enumerate(header) if roles.wants(name)}
    table = Table(source, header, columns, rows[keep.to_numpy()], roles, spelling)
    refuse_stray_rows(table, frame)
    table.observe_numbers()
    return table
