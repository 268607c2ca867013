"""Opening a table file of any format. Its rows come in batches, so that a large file need not fit in memory."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from risk_agents._checks import one_of
from risk_agents._types import FilePath
from risk_agents.labels.values import plain
from risk_agents.tables.delimited import Layout, read_delimited, text_table
from risk_agents.tables.roles import Roles, header_key
from risk_agents.tables.spelling import Spelling, as_cell
from risk_agents.tables.table import Table
from risk_agents.tables.text import ZIP, magic_of, read_blocks, unpacked
from risk_agents.tables.workbooks import read_workbook

_PARQUET_BATCH, _PARQUET_CELLS = 250_000, 4_000_000  # at most, in a batch
_HIDDEN = re.compile(r"[._][^=]*")  # such as _SUCCESS
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


def read_table(
    path: FilePath,
    roles: Roles,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    layout: Layout = None,
) -> Iterator[Table]:
    """Yield the non-empty batches of a CSV, TSV, JSON Lines, Parquet or xlsx file, or of a Parquet folder."""
    if decimal is not None:
        one_of("decimal mark", decimal, (".", ","))
    empty = True
    for table in filter(len, _batches(Path(path), roles, encoding, decimal, sheet, layout)):
        empty = False
        yield table
    if empty:
        raise ValueError(f"{path} has no rows of data under a header.")


def _batches(
    path: Path, roles: Roles, encoding: str | None, decimal: str | None, sheet: str | None, layout: Layout
) -> Iterator[Table]:
    """Unpack the file, and hand it to the reader for its format."""
    source = str(path)
    if path.is_dir():
        parts = _parquet_parts(path)
        yield from _read_parquet(parts, source, roles, _partitions(parts[0].relative_to(path)))
        return
    with unpacked(path) as file:
        magic, suffix = magic_of(file), file.suffix.lower()
        if magic.startswith(b"PAR1") or suffix == ".parquet":
            yield from _read_parquet([file], source, roles, ())
        elif magic.startswith(ZIP):
            yield from read_workbook(file, source, roles, sheet, decimal)
        elif suffix in _JSON_SUFFIXES:
            yield from _read_json_lines(file, source, roles, encoding, decimal)
        else:
            yield from read_delimited(file, source, roles, encoding, decimal, layout)


def parquet_files(folder: Path) -> list[Path]:
    """The files that are read from a Parquet folder."""
    files = filter(Path.is_file, folder.rglob("*"))
    visible = [file for file in files if not any(map(_HIDDEN.fullmatch, file.relative_to(folder).parts))]
    return [file for file in visible if file.suffix.lower() == ".parquet" or magic_of(file).startswith(b"PAR1")]


def _parquet_parts(folder: Path) -> list[Path]:
    """The folder's files in natural order, with part-2 before part-10."""
    if not (parts := parquet_files(folder)):
        raise ValueError(f"{folder} is a folder without Parquet files; name the table's file.")
    return sorted(parts, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))


def _partitions(part: Path) -> tuple[str, ...]:
    """The columns that a part's folders stand for, such as `site` for `site=north/part-0.parquet`."""
    return tuple(name.partition("=")[0] for name in part.parent.parts if "=" in name)


def _read_parquet(files: list[Path], source: str, roles: Roles, partitions: tuple[str, ...]) -> Iterator[Table]:
    try:
        scan = pl.scan_parquet(files, glob=False, hive_partitioning=bool(partitions))
        header = scan.collect_schema().names()
        wanted = [i for i, name in enumerate(header) if roles.wants(name)] or [0]
        first_row, size = 1, min(_PARQUET_BATCH, _PARQUET_CELLS // len(wanted) + 1)
        for frame in scan.select(pl.nth(wanted)).collect_batches(chunk_size=size):
            columns = dict(zip(wanted, frame.get_columns(), strict=True))
            yield Table(source, header, columns, first_row + np.arange(frame.height), roles, None, partitions)
            first_row += frame.height
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"{source} is not a readable Parquet file or folder ({error}).") from None


def _read_json_lines(
    path: Path, source: str, roles: Roles, encoding: str | None, decimal: str | None
) -> Iterator[Table]:
    spelling = Spelling(given=decimal)
    names: dict[str, str] = {}  # each field's first spelling. A field that a later block lacks gets empty cells.
    for first_line, text in read_blocks(path, source, encoding, quoted=False):
        records, rows = [], []
        for number, line in enumerate(text.split("\n"), first_line):
            if line.strip():
                records.append(_json_record(line, f"{source}, row {number}"))
                rows.append(number)
        keys = {name: header_key(name) for name in dict.fromkeys(name for record in records for name in record)}
        for name, key in keys.items():
            names.setdefault(key, name)
        if len(set(keys.values())) < len(keys) or not keys.keys() <= set(names.values()):
            records = [_with_usual_names(record, keys, names, source) for record in records]
        if names:
            cells = {name: [as_cell(plain(record.get(name))) for record in records] for name in names.values()}
            frame = pl.DataFrame(cells, schema=dict.fromkeys(cells, pl.String))
            yield text_table(source, list(cells), frame, np.array(rows, int), roles, spelling)


def _with_usual_names(
    record: dict[str, object], keys: dict[str, str], names: dict[str, str], source: str
) -> dict[str, object]:
    """The record with each field under the spelling in which the file first had it."""
    renamed = {names[keys[name]]: value for name, value in record.items()}
    if len(renamed) < len(record):
        raise ValueError(f"{source} has two fields of one name among {', '.join(record)}; rename one.")
    return renamed


def _json_record(line: str, where: str) -> dict[str, object]:
    try:
        record = json.loads(line)
    except json.JSONDecodeError as error:
        raise ValueError(f"{where}, column {error.colno}: {error.msg}; expected one JSON object a line.") from None
    if not isinstance(record, dict):
        raise ValueError(f"{where}: expected one JSON object a line, got {type(record).__name__}.")
    return record
