"""Dates that are the names of a wide table's columns."""

import re
from contextlib import suppress

import polars as pl

from risk_agents.tables.dates.columns import Dates, dates_of
from risk_agents.tables.dates.times import read_times
from risk_agents.tables.whole_table import WholeTable

_NUMBERED = re.compile(r"(\D*)(\d{1,5})")


def date_columns(records: WholeTable) -> list[int]:
    """Those of a wide table: named by dates, or else numbered like d_1, d_2."""
    if dated := [place for place in records.other_places if _is_date(records.header[place])]:
        return dated
    numbered = {place: found for place in records.other_places if (found := _NUMBERED.fullmatch(records.header[place]))}
    stems = [found[1] for found in numbered.values()]
    return [place for place, found in numbered.items() if stems.count(found[1]) > max(len(stems) / 2, 2)]


def header_dates(records: WholeTable, places: list[int]) -> Dates:
    names = [records.header[place] for place in places]
    if not _is_date(names[0]):
        names = [_NUMBERED.fullmatch(name)[2] for name in names]  # type: ignore[index]
    header = WholeTable({"date": names, "value": names}, None, "value", "date", None, name=f"{records.source}'s header")
    dates = dates_of(header)
    assert dates is not None
    return dates


def _is_date(name: str) -> bool:
    with suppress(ValueError):
        times = read_times(pl.Series([name]))
        return bool(re.search(r"\d", name)) and (times.first.dtype.kind == "M" or times.first[0] >= 1800_00)
    return False
