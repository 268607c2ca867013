"""The two systems that `risk-agents advise` knows by name. Their sizes default to what fits the history."""

import collections
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents._checks import floats, integer, number, optional_integer
from risk_agents.histories.series import Series
from risk_agents.systems.grid import Grid
from risk_agents.systems.system import System

_MOST_PAIRS, _MOST_LEVELS, _MOST_PARTS = 10_000, 60, 5  # for a season and regime, so that a choice takes seconds


def inventory(
    demand: Series,
    *,
    lead_time: int = 1,
    shelf_life: int | None = None,
    unit_cost: float = 0.0,
    fixed_cost: float = 0.0,
    holding_cost: float = 1.0,
    shortage_cost: float = 9.0,
    waste_cost: float = 3.0,
    capacity: float | None = None,
    max_order: float | None = None,
    pack: float | None = None,
) -> tuple[System, dict[str, Any]]:
    """Order, then sell the oldest stock first; unmet demand is lost. Also returns the settings in force."""
    _require_amounts(demand, "Demand")
    lead_time, life = integer("lead_time", lead_time, 0), optional_integer("shelf_life", shelf_life)
    costs = {
        "unit_cost": unit_cost,
        "fixed_cost": fixed_cost,
        "holding_cost": holding_cost,
        "shortage_cost": shortage_cost,
        "waste_cost": waste_cost,
    }
    unit, fixed, holding, shortage, waste = (number(name, cost, 0) for name, cost in costs.items())
    n_stock = 1 if life is None else max(life - (lead_time == 0), 1)
    names = ["stock"] if n_stock == 1 else [f"stock_{steps}_left" for steps in range(1, n_stock + 1)]
    names += [f"arriving_in_{steps}" for steps in range(1, lead_time)]
    if len(names) > _MOST_PARTS:
        raise ValueError(
            f"lead_time and shelf_life make a state of {len(names)} parts: the limit is {_MOST_PARTS}. "
            "Take longer steps, with --every."
        )

    mean, high = float(demand.values.mean()), float(np.quantile(demand.values, 0.995))
    economic = min(math.sqrt(2 * fixed * mean / holding) if holding else 30 * mean * bool(fixed), mean * (life or 30))
    most = number("max_order", high + economic if max_order is None else max_order, 0, ends="()")
    # Stock that expires is kept by age, and no age holds more than one order.
    room = number("capacity", most + high * lead_time if capacity is None else capacity, 0, ends="()")
    levels = min(int(_MOST_PAIRS ** (1 / (len(names) + 1))), _MOST_LEVELS)
    pack = number("pack", _round_up((most if life else room) / levels, demand) if pack is None else pack, 0, ends="()")
    orders = Grid(0, pack * (math.ceil if max_order is None else math.floor)(most / pack), pack)
    if capacity is None:
        room = n_stock * orders.high if life else pack * math.ceil(room / pack)
    stock = Grid(0, min(orders.high, room) if life else room, pack)
    named: Any = collections.namedtuple("Stock", names)  # type: ignore[misc]
    start = named(*[0] * len(names))
    step = _inventory_step(n_stock, lead_time, life or 0, float(room), unit, fixed, holding, shortage, waste)
    system = System(
        step, actions=orders.points, start=start, grid=[stock] * n_stock + [orders] * (len(names) - n_stock)
    )
    sizes = {"capacity": room, "max_order": orders.high, "pack": pack}
    return system, {"lead_time": lead_time, "shelf_life": life} | costs | sizes


def _inventory_step(
    n_stock: int,
    lead_time: int,
    life: int,
    room: float,
    unit: float,
    fixed: float,
    holding: float,
    shortage: float,
    waste: float,
) -> Callable[[Any, float, float], tuple[list[float], float]]:
    def step(state: Any, order: float, demand: float) -> tuple[list[float], float]:
        parts = [float(part) for part in state]
        stock, coming = parts[:n_stock], parts[n_stock:] + [float(order)]  # noqa: RUF005  (Numba cannot unpack a list)
        if lead_time == 0:
            stock.append(max(min(coming.pop(), room - sum(stock)), 0.0))
        unmet = float(demand)
        for age in range(len(stock)):
            sold = min(stock[age], unmet)
            stock[age] -= sold
            unmet -= sold
        n_expired = len(stock) - (life - 1) if life else 0
        expired, stock = sum(stock[:n_expired]), stock[n_expired:]
        cost = unit * order + fixed * (order > 0) + holding * sum(stock) + shortage * unmet + waste * expired
        if lead_time > 0:
            stock.append(max(min(coming.pop(0), room - sum(stock)), 0.0))
        if not life or not stock:
            stock = [float(sum(stock))]
        return stock + coming, cost

    return step


def reservoir(
    inflow: Series,
    *,
    capacity: float | None = None,
    demand: float | Sequence[float] | None = None,
    start: float | None = None,
    levels: int = 100,
) -> tuple[System, dict[str, Any]]:
    """Release a share of the demand. A shortfall costs its square, as a percentage of the mean demand, over 100."""
    _require_amounts(inflow, "Inflow")
    mean = float(inflow.values.mean())
    wanted = floats("demand", 0.6 * mean if demand is None else demand)
    if wanted.shape not in ((), (inflow.seasons,)) or not (wanted >= 0).all() or not 0 < wanted.sum() < math.inf:
        raise ValueError(f"demand must be a positive number, or a list of {inflow.seasons}: one for each season.")
    needs, usual = np.resize(wanted, inflow.seasons), float(wanted.mean())
    top = number("capacity", 6 * mean if capacity is None else capacity, 0, ends="()")

    def step(storage: float, share: float, water: float, season: int = 0) -> tuple[float, float]:
        release = min(share * needs[season], storage + water)
        return min(storage + water - release, top), 100 * ((needs[season] - release) / usual) ** 2

    first = number("start", 0.6 * top if start is None else start, 0, top)
    system = System(
        step, actions=[1, 0.9, 0.8, 0.7, 0.6, 0.5], start=first, grid=Grid(0, top, top / integer("levels", levels))
    )
    return system, {"capacity": top, "demand": wanted.tolist(), "start": first, "levels": levels}


@dataclass(frozen=True)
class Hedging:
    """Release the share `low` when empty, rising to all of the demand at the storage `trigger`; but at least half."""

    low: float
    trigger: float

    def __call__(self, storage: float) -> float:
        return max(0.5, min(1, self.low + (1 - self.low) * storage / self.trigger))


def reservoir_rivals(capacity: float) -> dict[str, Any]:
    triggers = [float(f"{capacity * share:.3g}") for share in (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)]
    hedging = [Hedging(low, trigger) for low in (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.2) for trigger in triggers]
    return {"full release": lambda storage: 1, "hedging": hedging}


READY_MADE: dict[str, Callable[..., tuple[System, dict[str, Any]]]] = {"inventory": inventory, "reservoir": reservoir}


def _require_amounts(series: Series, name: str) -> None:
    if series.values.ndim > 1 or series.values.min() < 0 or not series.values.any():
        raise ValueError(
            f"{name} must be one column that is never negative and not all zero; its least is {series.values.min():g}."
        )


def _round_up(size: float, demand: Series) -> float:
    """To two digits, or to a whole number if demand is counted."""
    if (demand.values == np.floor(demand.values)).all() and size < 100:
        return math.ceil(size)
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.ceil(size / unit) * unit:.2g}")
