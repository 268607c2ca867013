"""Stock on hand and open orders, and what one step does to them."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats
from risk_agents.applications.inventory.settings import Settings


class Shelves(NamedTuple):
    """The stock and the open orders, with a row for each item."""

    stock: Floats  # column k can be sold for k + 1 more steps; goods that keep are all in column 0
    arriving: Floats  # column k can be sold k + 1 steps from now

    @classmethod
    def empty(cls, settings: Settings) -> "Shelves":
        n, ages, steps = len(settings.lead_time), int(settings.shelf_life.max()), settings.lead_time.max()
        return cls(np.zeros((n, max(ages, 1))), np.zeros((n, steps)))


class Flows(NamedTuple):
    """What happened to each item, in one step or summed over many."""

    cost: Floats
    demand: Floats
    lost: Floats
    waste: Floats
    left: Floats  # at the step's end


@inlined
def _receive(stock: Floats, amount: float, life: int, capacity: float) -> None:
    """Add a delivery to the freshest stock. What exceeds the capacity is lost."""
    room = capacity
    for age in range(max(life, 1)):
        room -= stock[age]
    stock[max(life, 1) - 1] += max(min(amount, room), 0.0)


@kernel
def advance(shelves: Shelves, orders: Floats, demands: Floats, settings: Settings, out: Flows) -> None:
    """Take one step for every item, in place, and write its flows to `out`."""
    for item in range(len(orders)):
        flows = advance_item(shelves.stock[item], shelves.arriving[item], orders[item], demands[item], settings, item)
        out.cost[item], out.demand[item], out.lost[item], out.waste[item], out.left[item] = flows


@inlined
def advance_item(
    stock: Floats, arriving: Floats, order: float, demand: float, settings: Settings, item: int
) -> tuple[float, float, float, float, float]:
    """Order, then sell the oldest stock first; unmet demand is lost. Returns the fields of `Flows`.

    An item whose demand is NaN is not on sale.
    """
    lead, life = settings.lead_time[item], settings.shelf_life[item]
    if lead:
        arriving[lead - 1] += order
    else:
        _receive(stock, order, life, settings.capacity[item])
    is_on_sale = demand >= 0
    lost = demand = demand if is_on_sale else 0.0
    left = waste = 0.0
    for age in range(max(life, 1)):
        sold = min(stock[age], lost)
        stock[age] -= sold
        lost -= sold
        left += stock[age]
    if life:
        waste, left = stock[0], left - stock[0]
        for age in range(life - 1):
            stock[age] = stock[age + 1]
        stock[life - 1] = 0.0
    if len(arriving):
        _receive(stock, arriving[0], life, settings.capacity[item])
        for ahead in range(len(arriving) - 1):
            arriving[ahead] = arriving[ahead + 1]
        arriving[-1] = 0.0
    cost = settings.unit_cost[item] * order + settings.fixed_cost[item] * (order > 0)
    cost += settings.shortage_cost[item] * lost + settings.waste_cost[item] * waste
    held = left if is_on_sale else 0.0
    return cost + settings.holding_cost[item] * held, demand, lost, waste, held


@inlined
def expected_on_arrival(
    stock: Floats, arriving: Floats, lead: int, life: int, demands: Floats, scenarios: Floats, gone: Floats
) -> float:
    """The mean stock that today's order will find. Scenario j sells demands[k] * scenarios[k, j] in step k.

    As the oldest goes first, the stock that is `gone` is at most what was received, and at least what has expired.
    """
    received = expired = 0.0
    for age in range(max(life, 1)):
        received += stock[age]
    for path in range(len(gone)):
        gone[path] = 0.0
    for step in range(lead):
        if life:
            expired += stock[step] if step < life else arriving[step - life]
        for path in range(len(gone)):
            gone[path] = max(min(gone[path] + demands[step] * scenarios[step, path], received), expired)
        received += arriving[step]
    for path in range(len(gone)):
        received -= gone[path] / len(gone)
    return max(received, 0.0)


@inlined
def allowed_order(wish: float, justified: float, on_arrival: float, settings: Settings, item: int) -> float:
    """The order nearest to `wish` that is in whole packs, within the limits, and finds room beside `on_arrival`.

    It exceeds what is `justified` only to fill a pack, or to reach the least order.
    """
    least, pack = settings.min_order[item], settings.pack[item]
    most = min(settings.max_order[item], settings.capacity[item] - on_arrival)
    if pack:
        wish = pack * np.rint(wish / pack)
        justified = pack * np.ceil(justified / pack)
        least = pack * np.ceil(least / pack - 1e-9)
        most = pack * np.floor(most / pack + 1e-9)
    wish = min(wish, justified)
    return min(max(wish, least), most) if wish > 0 and most > 0 and most >= least else 0.0
