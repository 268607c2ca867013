"""Dates that are the names of a wide table's columns."""

import re
from collections import Counter
from contextlib import suppress
from functools import lru_cache

import numpy as np
import polars as pl

from risk_agents._types import Ints
from risk_agents.labels.labels import summarise
from risk_agents.tables.dates.columns import Dates
from risk_agents.tables.dates.parts import months_without_years
from risk_agents.tables.dates.search import find_dates
from risk_agents.tables.dates.times import read_times
from risk_agents.tables.roles import header_key
from risk_agents.tables.whole_table import WholeTable

_NUMBERED = re.compile(r"(\D*)(\d{1,5})")
_REMARK = re.compile(r"(?<=\d)(\W+|\s+\D+)$")  # as in 2024-01-29* or 2024-01-30 (prelim)
_MARK = re.compile(r"(?<=\d)\W+$")
_MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
_MONTH_NUMBERS = {name: number for number, month in enumerate(_MONTHS, 1) for name in (month, month[:3])} | {"sept": 9}


def month_numbers(records: WholeTable, places: list[int]) -> Ints | None:
    """The columns' months, from 1, if they are named after months that follow each other."""
    months = np.array([_month(records.header[place]) for place in places])
    return months if len(months) > 2 and months.all() and (np.diff(months) % 12 == 1).all() else None


def date_columns(records: WholeTable) -> list[int]:
    """The columns of a wide table's steps: those named by dates or months, or else a run such as d_1, d_2."""
    names = {place: records.header[place] for place in records.other_places}
    if any(map(_is_date, names.values())):
        dated = [place for place, name in names.items() if _is_date(name) or _is_date(_without_remark(name))]
        if unclear := [repr(names[place]) for place in dated if not _is_date(_MARK.sub("", names[place]))]:
            raise ValueError(
                f"{records.source}: the names of the columns {summarise(unclear, 4)} are more than a date. List the "
                "columns of sales (--values), with or without these."
            )
        return dated
    months = [place for place, name in names.items() if _month(name)]
    if month_numbers(records, months) is not None:
        return months
    stems = {place: found[1] for place, name in names.items() if (found := _NUMBERED.fullmatch(name))}
    sizes = Counter(stems.values())
    return [place for place, stem in stems.items() if sizes[stem] > max(len(stems) / 2, 2)]


def header_dates(records: WholeTable, places: list[int]) -> Dates:
    """The times that these columns' names stand for."""
    names = [records.header[place] for place in places]
    if (months := month_numbers(records, places)) is not None:
        return Dates("the header", months_without_years(months), True)
    if all(_is_date(name) or _is_date(_without_remark(name)) for name in names):
        names = [name if _is_date(name) else _without_remark(name) for name in names]
    elif (numbers := _step_numbers(names)) is not None:
        names = list(map(str, numbers))
    else:
        raise ValueError(
            f"{records.source}: with by= (--by), the sales are one column, or a column for each date, month or "
            f"numbered step; got {summarise(list(map(repr, names)), 6)}."
        )
    header = WholeTable({"date": names, "value": names}, None, "value", "date", None, name=f"{records.source}'s header")
    dates = find_dates(header)
    assert dates is not None
    return Dates("the header", dates.timeline, True)


def _step_numbers(names: list[str]) -> Ints | None:
    """The numbers in names such as d_1, d_2. Where they start again, as weeks do in a new year, they count on."""
    matches = [found for name in names if (found := _NUMBERED.fullmatch(name))]
    if len(matches) < len(names) or len({found[1] for found in matches}) != 1:
        return None
    numbers = np.array([int(found[2]) for found in matches])
    is_jump = np.diff(numbers) != 1
    if is_jump.any() and (numbers[1:][is_jump] <= 1).all() and is_jump.mean() <= 0.5:
        return np.asarray(numbers[0] + np.arange(len(numbers)))
    return numbers


def _month(name: str) -> int:
    """The month that a column is named after, from 1; or 0."""
    return _MONTH_NUMBERS.get(header_key(name), 0)


def _without_remark(name: str) -> str:
    return _REMARK.sub("", name)


@lru_cache(4096)  # a header is asked about several times
def _is_date(name: str) -> bool:
    with suppress(ValueError):
        times = read_times(pl.Series([name]))
        return bool(re.search(r"\d", name)) and (times.first.dtype.kind == "M" or times.first[0] >= 1800_00)
    return False
