"""A column of times, in the usual spellings."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from dateutil import parser

from risk_agents.tables.numerals import amount_of, narrow, tidy
from risk_agents.tables.spelling import TYPED, as_cell
from risk_agents.tables.values import plain

_NO_YEAR = datetime.datetime(4, 1, 1)  # a leap year that no record is from
_ISO = r"^\d{4}-\d\d-\d\d"
_THREE_NUMBERS = re.compile(r"(?:[^\W\d]+\.?,? +)?(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)(?!\d)[.,T]?(.*)")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[./-]((?:18|19|20)\d\d)")
_YEAR_AND_PART = re.compile(r"(\d{4})[-/ ]?([QMW]|(?<=[-/]))(\d{1,2})", re.IGNORECASE)
_QUARTER_AND_YEAR = re.compile(r"Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_NAME_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})[-' ](\d\d)")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}


class UnreadableTime(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


@dataclass(frozen=True)
class Times:
    readings: dict[str, Any]  # arrays that sort by time; several where `01/02/2020` leaves doubt
    cyclic: bool = False  # times of day, or days without a year, which come round again


def as_series(column: Any) -> pl.Series:
    """Numbers and times as they are, and all else as text."""
    if isinstance(column, pl.Series):
        return column if column.dtype.is_numeric() or column.dtype.is_temporal() else column.cast(pl.String)
    array = np.asarray(column)
    if array.dtype.kind in "iuf" and not np.ma.is_masked(column):
        return pl.Series(array).fill_nan(None) if array.dtype.kind == "f" else pl.Series(array)
    if array.dtype.kind in "mM" and not np.ma.is_masked(column):
        unit = "ns" if array.dtype.name.endswith("[ns]") else "us"
        return pl.Series(array.astype(f"{array.dtype.kind}8[{unit}]"))
    values = map(plain, column)
    return pl.Series([as_cell(x.total_seconds() if isinstance(x, datetime.timedelta) else x) for x in values])


def read_times(column: pl.Series, local: bool = False) -> Times:
    """Times with an offset become UTC; with `local`, they stay as the wall clock shows them."""
    if local and getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    if local and column.dtype == pl.String:
        column = column.str.replace(r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?) *$", "${1}")
    if column.dtype == pl.String:
        column = column.str.strip_chars().replace("", None)
    if column.null_count():
        raise UnreadableTime(int(column.is_null().arg_true()[0]), "the time is missing")
    if column.dtype == pl.Time:
        return Times({"": column.to_physical().to_numpy()}, cyclic=True)
    if column.dtype != pl.String:
        return Times({"": (column.cast(pl.Float64) if column.dtype.is_decimal() else column).to_numpy()})
    if (quick := _read_quickly(column)) is not None:
        return Times({"": quick.to_numpy()})
    cells = column.unique(maintain_order=True)
    codes = column.cast(pl.Enum(cells)).to_physical().to_numpy()
    try:
        times = _read_cells([narrow(tidy(cell)) for cell in cells])
    except UnreadableTime as error:
        raise UnreadableTime(int((codes == error.index).argmax()), str(error)) from None
    return Times({name: values[codes] for name, values in times.readings.items()}, times.cyclic)


def _read_quickly(column: pl.Series) -> pl.Series | None:
    """Whole numbers and ISO 8601, which the large files use."""
    whole = column.str.strip_prefix(TYPED).cast(pl.Int64, strict=False)
    if not whole.null_count():
        return whole
    if column.str.contains(_ISO).all():
        try:
            return column.str.to_datetime(time_unit="us", time_zone="UTC")
        except pl.exceptions.PolarsError:
            pass
    return None


def _read_cells(cells: list[str]) -> Times:
    if not all(map(_MONTH_AND_YEAR.fullmatch, cells)) and (numbers := _as_numbers(cells)) is not None:
        return Times({"": numbers})
    named = [_NAME_AND_NUMBER.fullmatch(cell) for cell in cells]
    if all(named) and len({each[2] for each in named if each}) < len({each[1] for each in named if each}):
        cells = [f"{each[1]} {_year(each[2])}" for each in named if each]  # Jan-20, as spreadsheets show a month
    orders = list(_ORDERS) if any(map(_THREE_NUMBERS.fullmatch, cells)) else [""]
    readings, errors = {}, []
    for order in orders:
        try:
            readings[order] = np.array([_moment(index, cell, order) for index, cell in enumerate(cells)], "M8[us]")
        except UnreadableTime as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.index)
    # 03/01/20 can nearly always be read year first; that is worth a doubt only if it draws the dates closer.
    spans = {order: np.ptp(values) for order, values in readings.items()}
    if len(spans) > 1 and "year first" in spans and spans.pop("year first") >= min(spans.values()):
        del readings["year first"]
    return Times(readings, cyclic=bool((next(iter(readings.values())) < np.datetime64("0005")).any()))


def _as_numbers(cells: list[str]) -> Any:
    for mark in ".,":
        values = [cell[1:] if cell.startswith(TYPED) else amount_of(cell).readings.get(mark) for cell in cells]
        if None not in values:
            return np.array(values, float)
    return None


def _year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def _moment(index: int, cell: str, order: str) -> datetime.datetime:
    try:
        text = _spelled_out(cell, order)
        try:
            moment = datetime.datetime.fromisoformat(text)
        except ValueError:
            if text.isdigit():
                raise
            moment = parser.parse(text, default=_NO_YEAR, tzinfos=lambda name, offset: offset)
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise UnreadableTime(index, f"{cell.removeprefix(TYPED)!r} is no time that fits the column") from None


def _spelled_out(cell: str, order: str) -> str:
    """With the date in ISO 8601 wherever dateutil would guess, or give up."""
    if found := _THREE_NUMBERS.fullmatch(cell):
        year, month, day = (found[place + 1] for place in _ORDERS[order])
        return f"{datetime.date(_year(year), int(month), int(day))} {found[4].strip()}".strip()
    if found := _MONTH_AND_YEAR.fullmatch(cell):
        return f"{found[2]}-{int(found[1]):02}-01"
    if found := _QUARTER_AND_YEAR.fullmatch(cell):
        cell = f"{found[2]}Q{found[1]}"
    if found := _YEAR_AND_PART.fullmatch(cell):
        year, part, n = found[1], found[2].upper(), int(found[3])
        return f"{year}-W{n:02}-1" if part == "W" else str(datetime.date(int(year), 3 * n - 2 if part == "Q" else n, 1))
    cell = re.sub(r"(\d{4})\u5e74(\d\d?)\u6708(\d\d?)\u65e5", r"\1-\2-\3 ", cell).strip()
    if found := re.match(r"(\d{4})[./-](\d\d?)[./-](\d\d?)(?!\d)", cell):
        return f"{datetime.date(*map(int, found.groups()))}{cell[found.end() :]}"
    return cell
