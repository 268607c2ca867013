"""The rules that a plan is set beside: ordering up to some steps of the forecast, and the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from risk_agents._checks import floats
from risk_agents._types import Floats
from risk_agents.applications.backtests.backtest import period_totals
from risk_agents.applications.backtests.standings import Objective
from risk_agents.applications.histories.forecasts import Forecaster
from risk_agents.applications.histories.panel import Panel
from risk_agents.applications.inventory.models import MOST_COVER
from risk_agents.applications.inventory.ordering import Forecasts, OrderUpTo
from risk_agents.applications.inventory.planner import spread_of_items
from risk_agents.applications.inventory.replay import Orders, steps_of
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves

_MOST_TUNED_ON = 1000  # items


def run_in_for(settings: Settings, steps: int) -> int:
    """The steps, of that many, that it takes for an empty start to be forgotten."""
    return min(3 * int(settings.lead_time.max()) + 12, steps // 2)


def tuned_extra(forecaster: Forecaster, past: Panel, settings: Settings, period: int, objective: Objective) -> float:
    """The best number of steps beyond the order's first on sale. All are replayed side by side."""
    lead, sample = int(settings.lead_time.max()), spread_of_items(past, _MOST_TUNED_ON)
    extras = np.concatenate([-np.geomspace(0.02, lead + 1, 15), [0], np.geomspace(0.01, MOST_COVER, 60)])
    past, items = past._of_items(sample), np.tile(np.arange(len(sample)), len(extras))
    rows = settings.take(sample[items])
    forecasts, rule = Forecasts(forecaster, past, rows, items), OrderUpTo(extras.repeat(len(sample)), rows)
    replayed = steps_of(
        lambda step, shelves: rule(forecasts.at(step), shelves),
        Shelves.empty(rows),
        past._sales,
        items,
        rows,
        range(len(past)),
    )
    costs = np.array([flows.cost.reshape(len(extras), -1).sum(axis=1) for _, _, flows in replayed]).T
    counted = costs[:, run_in_for(settings, len(past)) :]
    return float(extras[objective(period_totals(counted, min(period, counted.shape[1]))).argmin()])


def order_up_to(extra: float, forecaster: Forecaster, panel: Panel, settings: Settings) -> Orders:
    items = np.arange(len(panel._items))
    forecasts, rule = Forecasts(forecaster, panel, settings, items), OrderUpTo(np.full(len(items), extra), settings)
    return lambda step, shelves: rule(forecasts.at(step), shelves)


def by_function(rule: Callable[[Any, Floats, Floats], Any], history: Any, panel: Panel, settings: Settings) -> Orders:
    """The function is called as `plan.orders` is."""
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
