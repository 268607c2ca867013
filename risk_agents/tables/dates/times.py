"""Reading a column of times: typed columns as they are, ISO 8601 through Polars, and other text cell by cell."""

from contextlib import suppress

import numpy as np
import polars as pl

from risk_agents.tables.dates.spellings import LEAP_YEAR, NO_OFFSET, Times, UnreadableTime, parse_cells
from risk_agents.tables.frames import distinct_cells
from risk_agents.tables.spelling import TYPED, narrow, tidy

TIME_NAMES = ["timestamp", "datetime", "date", "time", "timestep"]
# These may count down as well as up, so a log is never sorted by them unless the user says so.
COUNTER_NAMES = ["t", "step", "period", "day", "week", "month", "year", "created", "created_at", "datum", "fecha"]
_ISO = r"^(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)(?:Z|([+-]\d\d):(\d\d))?$"
# The spellings of a range, each with the number of distinct ends that the column must have.
_RANGES = [
    (r"^(.*\d:\d\d)\s+(?:-|\u2013|to)\s+(.*\d:\d\d.*)$", 1),
    (r"^(.*\d:\d\d)[-\u2013](\d\d?:\d\d)$", 5),
    (r"^([^:]{5,}\d)\s+(?:-|\u2013|to)\s+([^:]{5,}\d)$", 1),
]


def read_times(column: pl.Series) -> Times:
    """Parse a column of dates, times, durations or numbers. Raises `UnreadableTime` for a cell that is none."""
    if column.dtype == pl.String:
        column = column.str.strip_chars().replace("", None)
    if column.null_count():
        raise UnreadableTime(int(column.is_null().arg_true()[0]), "the time is missing")
    if column.dtype == pl.String:
        column = _starts_of_ranges(column)
        return _read_quickly(column) or _read_by_cell(column)
    if getattr(column.dtype, "time_zone", None):
        wall = column.dt.replace_time_zone(None).to_numpy()
        return Times({"": wall}, wall - column.to_numpy())
    if column.dtype == pl.Time:
        since_midnight = column.to_physical().to_numpy().astype("m8[ns]")
        return Times({"": np.datetime64(str(LEAP_YEAR), "ns") + since_midnight}, cyclic=True)
    if column.dtype.is_decimal():
        column = column.cast(pl.Float64)
    return Times({"": column.to_numpy()})


def _starts_of_ranges(column: pl.Series) -> pl.Series:
    """Replace ranges such as `00:00 - 01:00` by their starts.

    Without spaces, the end could be an offset from UTC. It is taken for one unless it changes often.
    """
    for pattern, least_ends in _RANGES:
        if column[:1].str.contains(pattern).all() and column.str.contains(pattern).all():
            starts, ends = column.str.extract_groups(pattern).struct.unnest().get_columns()
            if ends.n_unique() >= least_ends:
                return starts
    return column


def _read_quickly(column: pl.Series) -> Times | None:
    """The fast path, for whole numbers and ISO 8601, which large files use. None for other text."""
    whole = column.str.strip_prefix(TYPED).cast(pl.Int64, strict=False)
    if not whole.null_count():
        return Times({"": whole.to_numpy()})
    with suppress(pl.exceptions.PolarsError):
        if column.str.contains(_ISO).all():
            if not column.str.contains(r"(Z|[+-]\d\d:\d\d)$").any():
                return Times({"": column.str.to_datetime(time_unit="us").to_numpy()})
            wall, hours, minutes = column.str.extract_groups(_ISO).struct.unnest().get_columns()
            signed = (hours.str.head(1) + minutes).cast(pl.Int64) + 60 * hours.cast(pl.Int64)
            offsets = signed.fill_null(0).to_numpy().astype("m8[m]")
            return Times({"": wall.str.to_datetime(time_unit="us").to_numpy()}, offsets)
    return None


def _read_by_cell(column: pl.Series) -> Times:
    """Parse each distinct text once."""
    codes, cells = distinct_cells(column)
    try:
        times = parse_cells([narrow(tidy(cell)) for cell in cells])
    except UnreadableTime as error:
        raise UnreadableTime(int((codes == error.index).argmax()), str(error)) from None
    offsets = np.asarray(times.offsets)[codes] if times.offsets.any() else NO_OFFSET
    return Times({order: wall[codes] for order, wall in times.walls.items()}, offsets, times.cyclic)
