"""One way to handle the columns of pandas, Polars, NumPy and plain lists. pandas is recognised, never imported."""

import datetime
import json
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import polars as pl

from risk_agents._types import Ints, Label
from risk_agents.labels.labels import factorise
from risk_agents.labels.values import is_missing, plain
from risk_agents.tables.roles import Roles, header_key
from risk_agents.tables.spelling import as_cell

# By pandas' frequency: NumPy's unit, a period's length in that unit, and the start of period 0.
_PERIODS = {
    "min": ("m", 1, 0),
    "h": ("h", 1, 0),
    "H": ("h", 1, 0),
    "D": ("D", 1, 0),
    "W-SUN": ("D", 7, -10),
    "M": ("M", 1, 0),
    "Q-DEC": ("M", 3, 0),
    "Y-DEC": ("Y", 1, 0),
    "A-DEC": ("Y", 1, 0),
}


def named_columns(frame: Any, roles: Roles) -> list[tuple[str, Any]]:
    """The name and the cells of each column of a pandas or Polars frame, or of a dict."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        return list(frame.to_dict().items())
    if isinstance(frame, Mapping):
        return _dict_columns(frame, roles)
    if hasattr(frame, "iloc"):
        return _pandas_columns(frame)
    raise TypeError(f"Expected a pandas or Polars frame or a dict of columns, got {type(frame).__name__}.")


def _dict_columns(frame: Mapping[object, object], roles: Roles) -> list[tuple[str, object]]:
    """A single value, such as a seed, is passed over, unless it has the name of a role."""
    columns: list[tuple[str, object]] = []
    for name, cells in frame.items():
        if isinstance(cells, Sized) and not isinstance(cells, str):
            columns.append((str(name), cells))
        elif header_key(name) in roles.keys:
            raise TypeError(f"{name!r} must be a column, with a value for each row; got {cells!r}.")
    return columns


def _pandas_columns(frame: Any) -> list[tuple[str, object]]:
    """The levels of the index count as columns, because they often hold the dates or the items."""
    index = frame.index
    if frame.ndim == 1:
        frame = frame.to_frame()
    columns = [(str(name), column) for name, column in frame.items()]
    if type(index).__name__ == "RangeIndex" and index.name is None:
        return columns
    names = list(index.names)
    if not names[0] and "index" not in frame:
        names[0] = "index"
    for level, name in enumerate(names):
        if not name or names.count(name) > 1:
            name = f"level_{level}"
        if name not in frame:
            columns.append((str(name), index.get_level_values(level).to_series()))
    return columns


def take_cells(column: Any, indices: Ints) -> object:
    """The cells at these positions, as a column of the same kind."""
    if isinstance(column, list | tuple | range):
        return [column[i] for i in indices.tolist()]
    return column.iloc[indices] if hasattr(column, "iloc") else column[indices]


def distinct_cells(column: object) -> tuple[Ints, list[Label]]:
    """Like `factorise`, but a Polars column of text is factorised by Polars, which is much faster."""
    if not isinstance(column, pl.Series):
        return factorise(column)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return factorise(column.to_list() if column.dtype.is_nested() else column)
    text = column.cast(pl.String)
    distinct = text.drop_nulls().unique(maintain_order=True)
    codes = text.cast(pl.Enum(distinct)).to_physical().cast(pl.Int32).fill_null(len(distinct))
    cells = distinct.to_list()
    if text.null_count():
        cells.append(None)
    return codes.to_numpy(writable=True), cells


def as_series(column: Any) -> pl.Series:
    """The column in Polars. Numbers and times keep their type, and all else becomes text."""
    if isinstance(column, pl.Series):
        series = _from_extension_type(column) if hasattr(column.dtype, "ext_name") else column
        return series if series.dtype.is_numeric() or series.dtype.is_temporal() else series.cast(pl.String)
    array = np.asarray(column)
    if not np.ma.is_masked(column):
        if array.dtype.kind in "iu":
            return pl.Series(array)
        if array.dtype.kind == "f":
            return pl.Series(array).fill_nan(None)
        if array.dtype.kind in "mM":
            unit = "ns" if array.dtype.name.endswith("[ns]") else "us"
            return pl.Series(array.astype(f"{array.dtype.kind}8[{unit}]"))
    return pl.Series([_as_text(value) for value in column], dtype=pl.String)


def _as_text(value: object) -> str:
    value = plain(getattr(value, "start_time", value))  # a pandas period counts from its start
    if is_missing(value):
        return ""
    return as_cell(value.total_seconds() if isinstance(value, datetime.timedelta) else value)


def _from_extension_type(column: Any) -> pl.Series:
    """The values of an Arrow extension type. Parquet stores pandas' periods as one, counted from 1970."""
    stored: pl.Series = column.ext.storage()
    if column.dtype.ext_name() != "pandas.period" or stored.null_count():
        return stored
    frequency = json.loads(column.dtype.ext_metadata())["freq"]
    if frequency not in _PERIODS:
        raise ValueError(f"Periods of the frequency {frequency} are not read; save them as timestamps.")
    unit, size, first = _PERIODS[frequency]
    return pl.Series((stored.to_numpy() * size + first).astype(f"M8[{unit}]").astype("M8[us]"))
