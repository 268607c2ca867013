"""Lead times, costs, sizes and suppliers' terms such as order days: one value for the shop, or one for each item."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import integer, number
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.applications.histories.cycles import dates_for, step_name
from risk_agents.applications.histories.panel import Panel, data_of, items_of, seasons_for
from risk_agents.labels.labels import named
from risk_agents.tables.dates.calendars import STEPS, step_numbers

MOST_LEAD_TIME, MOST_SHELF_LIFE = 60, 365
Days = tuple[str | int, ...]  # weekdays by short name, or seasons by number
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_EVERY_DAY = re.compile(r"daily|every ?day")
_SHORT_WEEKDAYS = [name[:3] for name in _WEEKDAYS]


class Settings(NamedTuple):
    """The settings of a shop, as arrays by item. Kernels read them directly."""

    lead_time: Ints
    shelf_life: Ints  # 0 for no limit
    unit_cost: Floats
    fixed_cost: Floats
    holding_cost: Floats
    shortage_cost: Floats  # 0 under a fill rate, except in a replay
    waste_cost: Floats
    capacity: Floats
    max_order: Floats
    pack: Floats  # 0 for any amount
    min_order: Floats
    fill_rate: Floats  # 0 for no target
    is_counted: Bools  # whether it sells in whole units
    order_days: Bools  # as `days_table` gives them

    def take(self, items: Ints) -> "Settings":
        return Settings._make(each[items] for each in self)


KEYWORDS = tuple(name for name in Settings._fields if name != "is_counted")


def checked_setting(name: str, value: Any) -> Any:
    """The value of one setting, checked and converted. None stands for no limit, or no target."""
    if value is None and name not in ("lead_time", "unit_cost", "fixed_cost", "holding_cost", "waste_cost"):
        return None
    if name.endswith("cost"):
        return number(name, value, 0)
    if name == "order_days":
        return checked_days(value)
    if name == "fill_rate":
        if number(name, value, 0, ends="()") >= 1:
            raise ValueError(f"fill_rate is a share below 1, such as 0.95; got {value:g}.")
        return float(value)
    if name not in ("lead_time", "shelf_life"):
        return number(name, value, 0, ends="[)" if name == "min_order" else "()")
    least, most = (0, MOST_LEAD_TIME) if name == "lead_time" else (1, MOST_SHELF_LIFE)
    steps = integer(name, value, least)
    if steps > most:
        raise ValueError(f"{name} is {steps}, but the limit is {most} steps. Take longer steps, with every= (--every).")
    return steps


def _sells_whole_units(sales: Floats) -> Bools:
    """For each item, whether all its sales are whole numbers."""
    # In parts, so that a large panel is not copied whole.
    has_fractions = [(steps > np.floor(steps)).any(axis=0) for steps in np.array_split(sales, 16)]
    return np.asarray(~np.any(has_fractions, axis=0))


def settings_for(panel: Panel, shared: Mapping[str, Any], by_item: Mapping[str, Any]) -> Settings:
    """The `shared` values, except where `by_item` has others. An item that sells in whole units has a pack of 1."""
    counted, n = _sells_whole_units(data_of(panel).sales), len(items_of(panel))
    unset: dict[str, float | Bools] = {"capacity": math.inf, "max_order": math.inf, "pack": counted}
    columns: dict[str, Floats] = {}
    own = {name: by_item.get(name, np.full(n, np.nan)) for name in KEYWORDS[:-1]}
    for name, values in own.items():
        usual = unset.get(name, 0) if shared.get(name) is None else shared[name]
        columns[name] = np.where(np.isnan(values), usual, values)
    has_cost, has_target = ~np.isnan(own["shortage_cost"]), ~np.isnan(own["fill_rate"])
    _refuse(panel, has_cost & has_target, "it has both a fill_rate and a shortage_cost; leave one of them empty")
    columns["fill_rate"][has_cost], columns["shortage_cost"][has_target] = 0, 0
    lead_time, shelf_life, *rest = columns.values()
    days = days_table(panel, shared.get("order_days"), by_item.get("order_days"))
    settings = Settings._make([lead_time.astype(np.int64), shelf_life.astype(np.int64), *rest, counted, days])
    _refuse_contradictions(panel, settings)
    return settings


def _refuse_contradictions(panel: Panel, settings: Settings) -> None:
    """Raise if an item's terms contradict each other."""
    pack = np.where(settings.pack > 0, settings.pack, 1)
    least = np.where(settings.pack > 0, pack * np.ceil(settings.min_order / pack - 1e-9), settings.min_order)
    for name, most in (("max_order", settings.max_order), ("capacity", settings.capacity)):
        _refuse(panel, settings.min_order > most, f"its min_order exceeds its {name}")
        _refuse(panel, least > most * (1 + 1e-9), f"no number of whole packs lies between its min_order and its {name}")
        is_barred = (settings.fill_rate > 0) & (settings.pack > most)
        _refuse(panel, is_barred, f"its pack exceeds its {name}, so nothing can be ordered to reach its fill_rate")
    gaps, life = longest_gaps(panel, settings.order_days), settings.shelf_life
    _refuse(panel, gaps > MOST_LEAD_TIME, f"its order_days are over {MOST_LEAD_TIME} steps apart, which is the limit")
    _refuse(
        panel,
        (settings.fill_rate > 0) & (life > 0) & (life < gaps),
        "its shelf_life ends before the next of its order_days brings more, so it cannot be held to a fill_rate. Add "
        "an order day, or give it a shortage_cost",
    )


def _refuse(panel: Panel, is_bad: Bools, problem: str) -> None:
    bad = items_of(panel).take(np.flatnonzero(is_bad))
    if len(bad):
        others = f" So it is with {named('item', bad[1:], 3)}." if len(bad) > 1 else ""
        raise ValueError(f"Item {bad[0]!r}: {problem}.{others}")


def can_reuse(settings: Settings, own: Panel, other: Panel) -> bool:
    """Whether the settings that were made for the panel `own` hold unchanged for `other`."""
    return items_of(other) == items_of(own) and _order_days_fit(settings, own, other)


def _order_days_fit(settings: Settings, own: Panel, other: Panel) -> bool:
    return other.seasons == own.seasons or not settings.order_days.size


@dataclass(frozen=True, eq=False)
class SavedSettings:
    """Gives a loaded plan the settings for any history. It has no table of items to read."""

    history: Panel
    own: Settings  # of that history's items
    shared: dict[str, Any] | None  # None if a table had settings by item

    def __call__(self, panel: Panel) -> Settings:
        if self.shared is not None and not can_reuse(self.own, self.history, panel):
            return settings_for(panel, self.shared, {})
        places = items_of(self.history).find_all(items_of(panel))
        if (places < 0).any():
            new = named_items(panel, places < 0)
            raise ValueError(f"The saved plan has no settings for {new}. Plan again, with your table of items.")
        if not _order_days_fit(self.own, self.history, panel):
            raise ValueError("The saved plan's order days are for another cycle. Read the sales as for that plan.")
        return self.own.take(places)


def columns_that_name_items(panel: Panel) -> tuple[str, ...]:
    """The columns that a table by item needs: those of the sales, or else `item`. A single item needs none."""
    return data_of(panel).by or (("item",) if len(items_of(panel)) > 1 else ())


def named_items(panel: Panel, is_meant: Bools) -> str:
    """The first few of these items in words, for a message."""
    return named("item", items_of(panel).take(np.flatnonzero(is_meant)), 3)


def checked_days(given: object) -> Days:
    """The order days in a list, or in text such as "Mon, Thu" or "mon-fri"."""
    if isinstance(given, str):
        given = _EVERY_DAY.sub("mon-sun", given.lower()).replace("weekdays", "mon-fri").replace(" and ", ",")
        given = re.sub(r"[\u2010-\u2015]| (?:to|through) ", "-", given.replace("days", "day"))
        given = re.findall(r"[^\s,;/|+&\[\]()'\"]+", re.sub(r"\s*-\s*", "-", given))
    entries = given if isinstance(given, Iterable) else [given]
    days = [day for entry in entries for day in _parsed_days(entry)]
    if not days:
        raise ValueError("order_days is empty. Name a weekday or a season, or leave it out to order on every step.")
    return tuple(dict.fromkeys(days))


def _parsed_days(given: object) -> Sequence[str | int]:
    """The days that one entry stands for: a season, a weekday, or a range of weekdays."""
    if not isinstance(given, str):
        return [integer("A season of order_days", given, 0)]
    if re.fullmatch(r"\d+(\.0)?", given):
        return [int(float(given))]
    prefixes = given.lower().strip(" .").split("-")
    ends = [[i for i, name in enumerate(_WEEKDAYS) if name.startswith(prefix)] for prefix in prefixes]
    if len(ends) > 2 or any(len(found) != 1 for found in ends):
        raise ValueError(
            f"order_days takes weekdays ({', '.join(_SHORT_WEEKDAYS)}) or seasons by number; got {given!r}."
        )
    (first,), (last,) = ends[0], ends[-1]
    return [_SHORT_WEEKDAYS[(first + later) % 7] for later in range((last - first) % 7 + 1)]


def days_table(panel: Panel, shared: Days | None, by_item: Sequence[Days | None] | None) -> Bools:
    """For each item, whether it may order on each weekday and then in each season.

    The table has no columns if every item may order on every step.
    """
    items = items_of(panel)
    if shared is None and by_item is None:
        return np.zeros((len(items), 0), bool)
    rows: dict[Days | None, Bools] = {None: np.ones(7 + panel.seasons, bool)}
    own = [each or shared for each in by_item or [None] * len(items)]
    for item, days in zip(items, own, strict=True):
        if days and days not in rows:
            rows[days] = np.isin(np.arange(7 + panel.seasons), [_column_of_day(panel, item, day) for day in days])
    return np.array([rows[days] for days in own])


def _column_of_day(panel: Panel, item: Label, day: str | int) -> int:
    if isinstance(day, int):
        if day >= panel.seasons or panel.seasons == 1:
            has = "no cycle" if panel.seasons == 1 else f"seasons 0 to {panel.seasons - 1}"
            raise ValueError(
                f"Item {item!r}: order_days has season {day}, but the sales have {has}. Name weekdays, or read the "
                "sales with the cycle= (--cycle) that those seasons are of."
            )
        return 7 + day
    names = data_of(panel).season_names or []
    if day.title() in names:
        return 7 + names.index(day.title())
    if step_name(panel) != "day":
        raise ValueError(
            f"Item {item!r}: order_days names weekdays, but the steps are not dated days. Read the sales with "
            "every='day' (--every day), or give seasons by number."
        )
    return _SHORT_WEEKDAYS.index(day)


def review_intervals(panel: Panel, table: Bools, steps: int) -> tuple[Bools, Ints, Ints]:
    """Lay the order days of a `days_table` over the first `steps` steps. Items with the same days share a schedule.

    Returns by step and schedule whether it is an order day, and how many steps the next order must last; and then each
    item's schedule.
    """
    if not table.shape[1]:
        return np.ones((steps, 1), bool), np.ones((steps, 1), np.int64), np.zeros(len(table), np.int64)
    schedules, schedule = np.unique(table, axis=0, return_inverse=True)
    n = steps + 4 * max(7, panel.seasons)  # far enough for two more order days, even of a season that some years skip
    is_open = schedules.T[7 + seasons_for(panel, n)]
    if step_name(panel) == "day":
        is_open |= schedules.T[step_numbers(dates_for(panel, n), STEPS["day"]) % 7]
    following = np.minimum.accumulate(np.where(is_open, np.arange(n)[:, None], n - 1)[::-1])[::-1]
    after = np.take_along_axis(following, np.minimum(following + 1, n - 1), axis=0)
    return is_open[:steps], np.maximum(after - following, 1)[:steps], schedule.ravel()


def longest_gaps(panel: Panel, table: Bools) -> Ints:
    """For each item, the most steps between two order days."""
    _, intervals, schedule = review_intervals(panel, table, max(7, panel.seasons))
    return np.asarray(intervals.max(axis=0)[schedule])
