"""Replaying a shop's history, step by step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats, warn
from risk_agents._types import Floats
from risk_agents.applications.backtests.backtest import Backtest, concatenated, period_totals
from risk_agents.applications.histories.panel import Panel
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.forecasts import DemandForecast, RollingForecast
from risk_agents.applications.inventory.settings import Settings, review_intervals
from risk_agents.applications.inventory.shelves import Flows, Shelves, advance

Orders = Callable[[int, Shelves], Floats]  # gives each item's order, from the step and the shelves before it


@dataclass(frozen=True, eq=False, repr=False)
class InventoryBacktest(Backtest):
    """A `Backtest` of the whole shop, from `Inventory.backtest`.

    Each of its `states` is an array of the items' stock, and each of its `actions` an array of their orders.
    """

    _by_item: Flows  # summed over the steps

    @property
    def fill_rate(self) -> float:
        """The service level: the share of demand that was met from stock."""
        return float(1 - self._by_item.lost.sum() / (self._by_item.demand.sum() or 1))

    @property
    def fill_rates(self) -> Floats:
        """Each item's fill rate, in the order of the history's `items`. It is 1 where there was no demand."""
        return 1 - self._by_item.lost / np.where(self._by_item.demand > 0, self._by_item.demand, 1)

    @property
    def mean_stock(self) -> float:
        """The units in the shop at a step's end, on average."""
        return float(self._by_item.left.sum() / len(self.costs))

    @property
    def lost_sales(self) -> float:
        """The units of demand that were not met, in all."""
        return float(self._by_item.lost.sum())

    @property
    def waste(self) -> float:
        """The units that expired, in all."""
        return float(self._by_item.waste.sum())

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; fill rate {self.fill_rate:.1%}, mean stock {self.mean_stock:.4g})"


def orders_by_forecast(policy: Callable[[DemandForecast, Shelves], Floats], forecasts: RollingForecast) -> Orders:
    """The orders of a policy that acts on each step's forecast."""
    return lambda step, shelves: policy(forecasts.at(step), shelves)


def orders_by_function(
    rule: Callable[[Any, Floats, Floats], ArrayLike], history: Panel | Series, panel: Panel, settings: Settings
) -> Orders:
    """The orders of a user's function, which is called as `InventoryPlan.orders` is."""
    if not callable(rule):
        raise TypeError(f"A policy is a plan, or a function of (history, stock, arriving); got {rule!r}.")

    def orders(step: int, shelves: Shelves) -> Floats:
        past = history[:step] if step else panel[:0]  # a Series cannot be empty
        stock = shelves.stock if settings.shelf_life.max() > 1 else shelves.stock[:, 0]
        given = floats("The orders", rule(past, stock.copy(), shelves.arriving.copy()))
        if given.size not in (1, len(stock)) or not (np.isfinite(given) & (given >= 0)).all():
            raise ValueError(
                f"At step {step} the policy orders {given}; it needs one amount of 0 or more for each item."
            )
        return np.resize(given, len(stock))

    return orders


def with_supplier_terms(orders: Orders, panel: Panel, settings: Settings) -> Orders:
    """The orders as the supplier takes them from any policy: only on order days, and at least `min_order`."""
    if not (settings.order_days.size or settings.min_order.any()):
        return orders
    is_open, _, schedule = review_intervals(panel, settings.order_days, len(panel))
    has_warned = False

    def allowed(step: int, shelves: Shelves) -> Floats:
        nonlocal has_warned
        wished = orders(step, shelves)
        taken = np.where(is_open[step, schedule] & (wished > 0), np.maximum(wished, settings.min_order), 0)
        if not (has_warned or np.allclose(taken, wished)):
            has_warned = True
            warn("The policy breaks the terms: orders off the order_days are dropped, and small ones made min_order.")
        return taken

    return allowed


def replay(
    orders: Orders, shelves: Shelves, sales: Floats, settings: Settings, steps: range, period: int, warm_up: int = 0
) -> InventoryBacktest:
    """Replay the sales of `steps` as the demand, after `warm_up` steps that are not scored. This changes `shelves`."""
    costs, states, actions, by_item = [], [], [], np.zeros((len(Flows._fields), sales.shape[1]))
    for step in range(steps.start - warm_up, steps.stop):
        stock, ordered = shelves.stock.sum(axis=1), orders(step, shelves)
        flows = Flows(*np.empty(by_item.shape))
        advance(shelves, ordered, sales[step], settings, flows)
        if step < steps.start:
            continue
        costs.append(flows.cost.sum())
        states.append(stock)
        actions.append(ordered)
        by_item += flows
    return InventoryBacktest(np.array(costs), period_totals(np.array(costs), period), states, actions, Flows(*by_item))


def concatenated_shop_backtests(blocks: Sequence[InventoryBacktest]) -> InventoryBacktest:
    by_item = Flows(*np.sum([each._by_item for each in blocks], axis=0))
    return InventoryBacktest(**vars(concatenated(blocks)), _by_item=by_item)
