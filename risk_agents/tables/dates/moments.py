"""One written date or time, in the usual spellings."""

import datetime
import re

from dateutil import parser

# The places of year, month and day among three numbers.
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
THREE_NUMBERS = re.compile(r"(?:[^\W\d]+\.?,? +)?(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)(?!\d)[.,T]?(.*)")
MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[./-]((?:18|19|20)\d\d)")
_YEAR_AND_PART = re.compile(r"(\d{4})[-/ ]?([QMW]|(?<=[-/]))(\d{1,2})", re.IGNORECASE)
_QUARTER_AND_YEAR = re.compile(r"Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)
_END_OF_DAY = re.compile(r"(?<![\d:])24:00(?=(:00)?$)")


def full_year(year: int) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return year if year >= 100 else 1969 + (year - 69) % 100


class _FixedCentury(parser.parserinfo):  # type: ignore[misc]
    """dateutil's own century moves with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else full_year(year)


_PARSER = parser.parser(_FixedCentury())


def moment(cell: str, order: str, year: int) -> datetime.datetime:
    """`order` is a key of `ORDERS`, and `year` stands in if the cell has none. The cell must have no zone."""
    text, is_end_of_day = _END_OF_DAY.subn("00:00", _spelled_out(cell, order))
    try:
        found = datetime.datetime.fromisoformat(text)
    except ValueError:
        if text.isdigit():
            raise
        found = _PARSER.parse(text, default=datetime.datetime(year, 1, 1), ignoretz=True)
    return found.replace(tzinfo=None) + datetime.timedelta(days=is_end_of_day)


def _spelled_out(cell: str, order: str) -> str:
    """With the date in ISO 8601 wherever dateutil would guess, or give up."""
    if found := THREE_NUMBERS.fullmatch(cell):
        year, month, day = (found[place + 1] for place in ORDERS[order])
        return f"{datetime.date(full_year(int(year)), int(month), int(day))} {found[4].strip()}".strip()
    if found := MONTH_AND_YEAR.fullmatch(cell):
        return f"{found[2]}-{int(found[1]):02}-01"
    if found := _QUARTER_AND_YEAR.fullmatch(cell):
        cell = f"{found[2]}Q{found[1]}"
    if found := _YEAR_AND_PART.fullmatch(cell):
        year, part, n = found[1], found[2].upper(), int(found[3])
        return f"{year}-W{n:02}-1" if part == "W" else str(datetime.date(int(year), 3 * n - 2 if part == "Q" else n, 1))
    cell = re.sub(r"(\d{4})\u5e74(\d\d?)\u6708(\d\d?)\u65e5", r"\1-\2-\3 ", cell).strip()
    if found := re.match(r"(\d{4})[./-](\d\d?)[./-](\d\d?)(?!\d)", cell):
        rest = cell[found.end() :]
        is_range = re.fullmatch(r"/\d{4}-\d\d-\d\d", rest)  # a week, as pandas writes it
        return f"{datetime.date(*map(int, found.groups()))}{'' if is_range else rest}"
    return cell
