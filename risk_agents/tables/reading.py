"""The one way in for table files. They come in batches, so that a large file never sits in memory."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from risk_agents._checks import one_of
from risk_agents._types import FilePath
from risk_agents.tables.grids import read_delimited, read_workbook, text_table
from risk_agents.tables.labels import plain
from risk_agents.tables.spelling import Spelling
from risk_agents.tables.table import Roles, Table, header_key
from risk_agents.tables.text import read_blocks

_PARQUET_BATCH = 500_000
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


def read_table(
    path: FilePath, roles: Roles, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> Iterator[Table]:
    """Non-empty batches of a CSV, TSV, JSON Lines, Parquet or xlsx file."""
    path = Path(path)
    if decimal is not None:
        one_of("decimal mark", decimal, (".", ","))
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1" or path.suffix.lower() == ".parquet":
        tables = _read_parquet(path, roles)
    elif magic == b"PK\x03\x04":
        tables = read_workbook(path, roles, sheet, decimal)
    elif path.suffix.lower() in JSON_SUFFIXES:
        tables = _read_json_lines(path, roles, encoding, decimal)
    else:
        tables = read_delimited(path, roles, encoding, decimal)
    empty = True
    for table in filter(len, tables):
        empty = False
        yield table
    if empty:
        raise ValueError(f"{path} has no rows of data under a header.")


def _read_parquet(path: Path, roles: Roles) -> Iterator[Table]:
    try:
        scan = pl.scan_parquet(path, glob=False)
        header = scan.collect_schema().names()
        wanted = [i for i, name in enumerate(header) if header_key(name) in roles.keys] or [0]
        first_row = 1
        for frame in scan.select(pl.nth(wanted)).collect_batches(chunk_size=_PARQUET_BATCH):
            columns = dict(zip(wanted, frame.get_columns(), strict=True))
            yield Table(str(path), header, columns, first_row + np.arange(frame.height), roles)
            first_row += frame.height
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}).") from None


def _read_json_lines(path: Path, roles: Roles, encoding: str | None, decimal: str | None) -> Iterator[Table]:
    spelling = Spelling(".", decimal)
    names: dict[str, str] = {}  # in every block, so that a field absent from one shows as empty cells
    for first_line, text in read_blocks(path, encoding, quoted=False):
        records, rows = [], []
        for number, line in enumerate(text.split("\n"), first_line):
            if line.strip():
                records.append(_json_record(line, f"{path}, row {number}"))
                rows.append(number)
        keys = {name: header_key(name) for name in dict.fromkeys(name for record in records for name in record)}
        for name, key in keys.items():
            names.setdefault(key, name)
        if len(set(keys.values())) < len(keys) or not keys.keys() <= set(names.values()):
            records = [_respelled(record, keys, names, path) for record in records]
        if names:
            cells = {name: [_json_text(record.get(name)) for record in records] for name in names.values()}
            frame = pl.DataFrame(cells, schema=dict.fromkeys(cells, pl.String))
            yield text_table(str(path), list(cells), frame, np.array(rows, int), roles, spelling)


def _respelled(record: dict[str, object], keys: dict[str, str], names: dict[str, str], path: Path) -> dict[str, object]:
    renamed = {names[keys[name]]: value for name, value in record.items()}
    if len(renamed) < len(record):
        raise ValueError(f"{path} has two fields of one name among {', '.join(record)}; rename one.")
    return renamed


def _json_record(line: str, where: str) -> dict[str, object]:
    try:
        record = json.loads(line)
    except json.JSONDecodeError as error:
        raise ValueError(f"{where}, column {error.colno}: {error.msg}; expected one JSON object a line.") from None
    if not isinstance(record, dict):
        raise ValueError(f"{where}: expected one JSON object a line, got {type(record).__name__}.")
    return record


def _json_text(value: object) -> str | None:
    return None if value is None else str(plain(value))
