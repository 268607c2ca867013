"""Parsing written dates and times in their usual spellings. This is the slow path, which goes cell by cell.

What one cell leaves open, such as whether the day or the month comes first, is decided over the whole column.
"""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from risk_agents._types import Floats
from risk_agents.tables.dates.timeline import Datetimes, Offsets
from risk_agents.tables.spelling import TYPED, amount_of

LEAP_YEAR = 2000  # the year of dates that have none, so that 29 February exists
NO_OFFSET = np.timedelta64(0, "m")

# The places of year, month and day among three numbers.
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_THREE_NUMBERS = re.compile(r"(?:[^\W\d]+\.?,? +)?(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)(?!\d)[.,T]?(.*)")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[./-]((?:18|19|20)\d\d)")
_YEAR_AND_PART = re.compile(r"(\d{4})[-/ ]?([QMW]|(?<=[-/]))(\d{1,2})", re.IGNORECASE)
_QUARTER_AND_YEAR = re.compile(r"Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_END_OF_DAY = re.compile(r"(?<![\d:])24:00(?=(:00)?$)")
_NAME_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})\.?[-/' ]{1,2}(\d\d)")

# Hours ahead of UTC. Other abbreviations count as 0: what matters is that summer differs from winter.
ZONES = {
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AST": -4, "ADT": -3},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2},
    **{"EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_CLOCK = r"(?:\d:\d\d(?::\d\d)?|T\d\d(?:\d\d){0,2})(?:[.,]\d+)?(?: ?[AaPp]\.?[Mm]\.?)?"
_ZONE_NAME = r"(?![AP]M\b)[A-Z]{2,5}"
_ZONED = re.compile(
    rf"(?P<head>\d{{4}}-\d\d-\d\d(?=Z$|[+-]\d\d:\d\d$)|.*?(?:{_CLOCK}|(?= (?:GMT|UTC))))(?![\d:])"
    rf" *(?P<name>Z|{_ZONE_NAME})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    rf"(?: {_ZONE_NAME}| ?\(.*\)| ?\[.*\]| [A-Za-z]+/[A-Za-z_/]+)?(?P<year> \d{{4}})?"
)


class UnreadableTime(ValueError):
    """The cell at `index` holds no valid time. The caller adds the table, the row and the column."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


@dataclass(frozen=True)
class Times:
    """A parsed column: numbers, durations, or dates as the wall clock shows them."""

    walls: dict[str, NDArray[Any]]  # by interpretation; there are several for dates such as 01/02/2020
    offsets: Offsets = NO_OFFSET
    cyclic: bool = False  # whether these are times of day or days without a year, which come round again

    @property
    def first(self) -> NDArray[Any]:
        """The values under the first interpretation."""
        return next(iter(self.walls.values()))

    @property
    def instants(self) -> dict[str, NDArray[Any]]:
        """By interpretation: the values without their offsets, so that they sort by time."""
        if not self.offsets.any():
            return self.walls
        return {order: wall - self.offsets for order, wall in self.walls.items()}

    @property
    def are_numbers(self) -> bool:
        return self.first.dtype.kind in "iuf"

    @property
    def are_dates(self) -> bool:
        """Whether they are dates with their years."""
        return self.first.dtype.kind == "M" and not self.cyclic


def parse_cells(cells: list[str]) -> Times:
    """Parse a column's distinct cells as numbers, or else as dates in every order of day and month that fits."""
    if not all(map(_MONTH_AND_YEAR.fullmatch, cells)) and (numbers := _as_numbers(cells)) is not None:
        return Times({"": numbers})
    words = [index for index, cell in enumerate(cells) if not _is_small_number(cell)]
    if len(words) < len(cells) / 2:  # among mostly numbers, a word is what is wrong
        raise UnreadableTime(words[0], f"{cells[words[0]]!r} is no time that fits the column")
    local, minutes = zip(*map(_without_zone, cells), strict=True)
    cells = _with_years(list(local))
    walls = _interpretations(cells)
    return Times(walls, np.array(minutes, "m8[m]"), cyclic=_lack_a_year(cells, *next(iter(walls.items()))))


def _interpretations(cells: list[str]) -> dict[str, Datetimes]:
    """The dates under each order that fits all cells. If none does, the error is that of the one that got furthest."""
    orders = list(_ORDERS) if any(map(_THREE_NUMBERS.fullmatch, cells)) else [""]
    walls, errors = {}, []
    for order in orders:
        try:
            walls[order] = _in_one_century(_parse_all(cells, order))
        except UnreadableTime as error:
            errors.append(error)
    if not walls:
        raise max(errors, key=lambda error: error.index)
    # 03/01/20 can nearly always be read year first, so that counts only if it draws the dates closer together.
    if "year first" in walls and len(walls) > 1:
        shortest = min(np.ptp(wall) for order, wall in walls.items() if order != "year first")
        if np.ptp(walls["year first"]) >= shortest:
            del walls["year first"]
    return walls


def _lack_a_year(cells: list[str], order: str, wall: Datetimes) -> bool:
    """Whether some cell got `LEAP_YEAR` only by default. That shows when it is parsed with another default."""
    suspects = np.flatnonzero(wall.astype("M8[Y]") == np.datetime64(str(LEAP_YEAR)))
    return any(_parse_cell(cells[index], order, LEAP_YEAR + 4).year > LEAP_YEAR + 1 for index in suspects)


def _is_small_number(cell: str) -> bool:
    return cell.removeprefix(TYPED).isdigit() and len(cell) < 6


def _as_numbers(cells: list[str]) -> Floats | None:
    for mark in ".,":
        values = [cell[1:] if cell.startswith(TYPED) else amount_of(cell).readings.get(mark) for cell in cells]
        if None not in values:
            return np.array(values, float)
    return None


def _with_years(cells: list[str]) -> list[str]:
    """Decide whether cells such as `Jan-20` are months or days. As months, they are returned with their full year."""
    named = [found for cell in cells if (found := _NAME_AND_NUMBER.fullmatch(cell))]
    if len(named) < len(cells):
        return cells
    months = [f"{each[1]} {_full_year(int(each[2]))}" for each in named]
    try:
        days = _parse_all(cells, "")
    except UnreadableTime:
        return months
    if not all(1 <= int(each[2]) <= 31 for each in named):
        return months
    as_days, as_months = _evenness(days), _evenness(_parse_all(months, "").astype("M8[M]"))
    has_fewer_numbers = len({each[2] for each in named}) < len({each[1] for each in named})
    return months if as_months > as_days or (as_months == as_days and has_fewer_numbers) else cells


def _evenness(times: Datetimes) -> float:
    """The share of gaps that have the commonest length."""
    gaps = np.diff(np.unique(times))
    return float(np.unique(gaps, return_counts=True)[1].max() / len(gaps)) if len(gaps) else 1.0


def _in_one_century(dates: Datetimes) -> Datetimes:
    """Move dates back by a century where two-digit years run through 68 and 69, and so began before 1969."""
    years = dates.astype("M8[Y]").astype(int) + 1970
    known = np.unique(years)
    if known[[0, -1]].tolist() != [1969, 2068] or np.diff(known).max() == 1:
        return dates
    months = dates.astype("M8[M]")
    is_after_the_gap = years > known[np.diff(known).argmax()]
    a_century_earlier = months - np.timedelta64(1200, "M") + (dates - months)
    return np.where(is_after_the_gap, a_century_earlier, dates)


def _parse_all(cells: list[str], order: str) -> Datetimes:
    found = []
    for index, cell in enumerate(cells):
        try:
            found.append(_parse_cell(cell, order, LEAP_YEAR))
        except (ValueError, OverflowError):
            raise UnreadableTime(index, f"{cell.removeprefix(TYPED)!r} is no time that fits the column") from None
    return np.array(found, "M8[us]")


def _parse_cell(cell: str, order: str, year: int) -> datetime.datetime:
    """Parse one cell without a zone. `order` is a key of `_ORDERS`, and `year` is the default."""
    text, is_end_of_day = _END_OF_DAY.subn("00:00", _in_iso(cell, order))
    try:
        found = datetime.datetime.fromisoformat(text)
    except ValueError:
        if text.isdigit():
            raise
        found = _PARSER.parse(text, default=datetime.datetime(year, 1, 1), ignoretz=True)
    return found.replace(tzinfo=None) + datetime.timedelta(days=is_end_of_day)


def _in_iso(cell: str, order: str) -> str:
    """The cell with its date in ISO 8601, for the spellings that dateutil would guess at or reject."""
    if found := _THREE_NUMBERS.fullmatch(cell):
        year, month, day = (found[place + 1] for place in _ORDERS[order])
        return f"{datetime.date(_full_year(int(year)), int(month), int(day))} {found[4].strip()}".strip()
    if found := _MONTH_AND_YEAR.fullmatch(cell):
        return f"{found[2]}-{int(found[1]):02}-01"
    if found := _QUARTER_AND_YEAR.fullmatch(cell):
        cell = f"{found[2]}Q{found[1]}"
    if found := _YEAR_AND_PART.fullmatch(cell):
        year, part, n = found[1], found[2].upper(), int(found[3])
        if part == "W":
            return f"{year}-W{n:02}-1"
        return str(datetime.date(int(year), 3 * n - 2 if part == "Q" else n, 1))
    cell = re.sub(r"(\d{4})\u5e74(\d\d?)\u6708(\d\d?)\u65e5", r"\1-\2-\3 ", cell).strip()
    if found := re.match(r"(\d{4})[./-](\d\d?)[./-](\d\d?)(?!\d)", cell):
        rest = cell[found.end() :]
        is_range = re.fullmatch(r"/\d{4}-\d\d-\d\d", rest)  # a week, as pandas writes it
        return f"{datetime.date(*map(int, found.groups()))}{'' if is_range else rest}"
    return cell


def _without_zone(cell: str) -> tuple[str, int]:
    """Split a cell into its wall-clock time and the minutes by which that is ahead of UTC.

    dateutil would apply the offset, and after "GMT" with the wrong sign.
    """
    if not (found := _ZONED.fullmatch(cell)):
        return cell, 0
    minutes = 60 * ZONES.get(found["name"], 0)
    if found["sign"]:
        minutes = int(f"{found['sign']}1") * (60 * int(found["hours"]) + int(found["minutes"] or 0))
    return found["head"] + (found["year"] or ""), minutes


def _full_year(year: int) -> int:
    """The year with its century. Two digits stand for 1969 to 2068, as in POSIX."""
    return year if year >= 100 else 1969 + (year - 69) % 100


class _FixedCentury(parser.parserinfo):  # type: ignore[misc]
    """Replaces dateutil's own choice of century, which moves with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else _full_year(year)


_PARSER = parser.parser(_FixedCentury())
