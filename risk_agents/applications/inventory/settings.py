"""Lead times, costs, sizes and suppliers' terms: one value for the shop, or one for each item."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import integer, number
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.panel import Panel, data_of, items_of
from risk_agents.applications.inventory.order_days import checked_days, days_table, longest_gaps
from risk_agents.labels.labels import named

MOST_LEAD_TIME, MOST_SHELF_LIFE = 60, 365


class Settings(NamedTuple):
    """By item. Kernels read this directly."""

    lead_time: Ints
    shelf_life: Ints  # 0 for no limit
    unit_cost: Floats
    fixed_cost: Floats
    holding_cost: Floats
    shortage_cost: Floats  # 0 under a fill rate, until a replay prices it
    waste_cost: Floats
    capacity: Floats
    max_order: Floats
    pack: Floats  # 0 for any amount
    min_order: Floats
    fill_rate: Floats  # 0 for no target
    is_counted: Bools  # whether it sells in whole units
    order_days: Bools  # as `days_table` gives them

    def take(self, items: Any) -> "Settings":
        return Settings(*(each[items] for each in self))


KEYWORDS = tuple(name for name in Settings._fields if name != "is_counted")


def checked(name: str, value: Any) -> Any:
    """None is no limit, or no target."""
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
    if (steps := integer(name, value, least)) > most:
        raise ValueError(f"{name} is {steps}, but the limit is {most} steps. Take longer steps, with every= (--every).")
    return steps


def is_counted(sales: Floats) -> Bools:
    """By item."""
    has_fractions = [(steps > np.floor(steps)).any(axis=0) for steps in np.array_split(sales, 16)]
    return np.asarray(~np.any(has_fractions, axis=0))


def settings_for(panel: Panel, shared: Mapping[str, Any], by_item: Mapping[str, Any]) -> Settings:
    """The `shared` values, except where `by_item` has others. Goods that are counted come in whole units."""
    counted, n = is_counted(data_of(panel).sales), len(items_of(panel))
    unset: dict[str, Any] = {"capacity": math.inf, "max_order": math.inf, "pack": counted}
    columns: dict[str, Any] = {}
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
    if len(bad := items_of(panel).take(np.flatnonzero(is_bad))):
        others = f" So it is with {named('item', bad[1:], 3)}." if len(bad) > 1 else ""
        raise ValueError(f"Item {bad[0]!r}: {problem}.{others}")
