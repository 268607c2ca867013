"""Writing a table in any of the formats that `read_table` takes."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from risk_agents._checks import one_of
from risk_agents._files import replacing
from risk_agents._types import FilePath, Floats, Ints
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import is_interval
from risk_agents.tables import SUFFIXES
from risk_agents.tables.spelling import guarded, spell
from risk_agents.tables.workbooks import write_workbook

Column = tuple[Ints, Labels] | Floats | Ints  # positions with their labels, or numbers


def write_table(path: FilePath, columns: Mapping[str, Column], for_people: bool = False) -> None:
    """Write the columns in the format that the suffix names, so that `read_table` reads them back the same.

    With `for_people`, names are written as they were typed, even if they would then read back as numbers.
    """
    suffix = one_of("file type", Path(path).suffix.lower(), SUFFIXES)
    frame = pl.DataFrame({name: _series(column, suffix, for_people) for name, column in columns.items()})
    with replacing(path) as draft:
        if suffix == ".parquet":
            frame.write_parquet(packed := io.BytesIO())  # on a full disk, Polars would raise no OSError
            draft.write_bytes(packed.getbuffer())
        elif suffix == ".jsonl":
            _infinities_as_text(frame).write_ndjson(draft)
        elif suffix == ".xlsx":
            write_workbook(_infinities_as_text(frame), draft)
        else:
            # Without a byte-order mark, Excel takes UTF-8 for the local code page.
            texts = [*columns, *(column[1] for column in columns.values() if isinstance(column, tuple))]
            accented = not all(str(each).isascii() for each in texts)
            frame.rename(guarded).write_csv(draft, separator="," if suffix == ".csv" else "\t", include_bom=accented)


def as_records(columns: Mapping[str, Column]) -> list[dict[str, Any]]:
    """A dict for each row, for JSON. An infinity becomes None."""
    lists: list[Sequence[object]] = []
    for column in columns.values():
        if isinstance(column, tuple):
            positions, labels = column
            lists.append(labels.take(positions))
        else:
            lists.append([None if math.isinf(x) else x for x in column.tolist()])
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _infinities_as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with each column that holds an infinity as text, since JSON and xlsx have no such number."""
    infinite = [each for each in frame if each.dtype.is_float() and each.is_infinite().any()]
    return frame.with_columns(each.cast(pl.String) for each in infinite)


def _series(column: Column, suffix: str, for_people: bool) -> pl.Series | Floats | Ints:
    return _label_series(column[1], suffix, for_people).gather(column[0]) if isinstance(column, tuple) else column


def _label_series(labels: Labels, suffix: str, for_people: bool) -> pl.Series:
    # A spreadsheet keeps 15 digits; longer ids go as text, which reads back as the same integer.
    largest = 2**63 if suffix == ".parquet" else 10**15
    if all(type(label) is int and abs(label) < largest for label in labels):
        return pl.Series(list(labels), dtype=pl.Int64)
    if suffix != ".parquet":
        cells = [spell(label, reads_back=not for_people) for label in labels]
        return pl.Series(list(map(guarded, cells)) if suffix in (".csv", ".tsv") else cells, dtype=pl.String)
    return _parquet_labels(labels, for_people)


def _parquet_labels(labels: Labels, for_people: bool) -> pl.Series:
    """The labels in their own type, with tuples as lists."""
    labels = Labels(str(label) if is_interval(label) else label for label in labels)
    parts: list[object] = [part for label in labels for part in (label if isinstance(label, tuple) else [label])]
    kinds = {type(part) for part in parts}
    if (len(kinds) > 1 and kinds != {int, float}) or len({isinstance(label, tuple) for label in labels}) > 1:
        if for_people:
            return pl.Series([spell(label, reads_back=False) for label in labels], dtype=pl.String)
        raise ValueError("A Parquet column holds one type, but these labels mix several; write a .csv file.")
    dtype = pl.List(pl.Float64) if float in kinds and isinstance(labels[0], tuple) else None
    return pl.Series([list(each) if isinstance(each, tuple) else each for each in labels], dtype=dtype, strict=False)
