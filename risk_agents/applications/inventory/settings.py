"""Lead times, costs and sizes: one value for the shop, or one for each item."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import integer, number
from risk_agents._types import Floats, Ints
from risk_agents.applications.histories.panel import Panel, data_of, items_of

MOST_LEAD_TIME, MOST_SHELF_LIFE = 60, 365


class Settings(NamedTuple):
    """By item. Kernels read this directly."""

    lead_time: Ints
    shelf_life: Ints  # 0 for no limit
    unit_cost: Floats
    fixed_cost: Floats
    holding_cost: Floats
    shortage_cost: Floats
    waste_cost: Floats
    capacity: Floats
    max_order: Floats
    pack: Floats  # 0 for any amount

    def take(self, items: Any) -> "Settings":
        return Settings(*(each[items] for each in self))


def checked(name: str, value: Any) -> Any:
    """None is no limit, for the settings that are one."""
    if name.endswith("cost"):
        return number(name, value, 0)
    if value is None and name != "lead_time":
        return None
    if name not in ("lead_time", "shelf_life"):
        return number(name, value, 0, ends="()")
    least, most = (0, MOST_LEAD_TIME) if name == "lead_time" else (1, MOST_SHELF_LIFE)
    if (steps := integer(name, value, least)) > most:
        raise ValueError(f"{name} is {steps}, but the limit is {most} steps. Take longer steps, with every= (--every).")
    return steps


def is_counted(sales: Floats) -> bool:
    return not any((step != np.floor(step))[~np.isnan(step)].any() for step in np.array_split(sales, 16))


def settings_for(panel: Panel, shared: Mapping[str, Any], by_item: Mapping[str, Floats]) -> Settings:
    """The `shared` values, except where `by_item` has others. Goods that are counted come in whole units."""
    unlimited = {
        "shelf_life": 0,
        "capacity": math.inf,
        "max_order": math.inf,
        "pack": int(is_counted(data_of(panel).sales)),
    }
    columns = {
        name: np.full(len(items_of(panel)), unlimited[name] if shared[name] is None else shared[name], float)
        for name in Settings._fields
    }
    for name, values in by_item.items():
        columns[name] = np.where(np.isnan(values), columns[name], values)
    lead_time, shelf_life, *rest = columns.values()
    return Settings(lead_time.astype(np.int64), shelf_life.astype(np.int64), *rest)
