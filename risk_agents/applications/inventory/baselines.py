"""The baselines that a plan is set beside: a base-stock policy with tuned safety stock, and the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from risk_agents._checks import floats
from risk_agents._types import Floats
from risk_agents.applications.backtests.backtest import period_totals
from risk_agents.applications.backtests.results import Objective
from risk_agents.applications.histories.forecasts import Forecaster
from risk_agents.applications.histories.panel import Panel, data_of, items_of, take_items
from risk_agents.applications.inventory.models import MOST_COVER
from risk_agents.applications.inventory.ordering import BaseStock, Forecasts
from risk_agents.applications.inventory.planner import systematic_sample
from risk_agents.applications.inventory.replay import Orders, steps_of
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves

_MOST_TUNED_ON = 1000  # items


def warm_up_steps(settings: Settings, steps: int) -> int:
    """The steps, of that many, that it takes for an empty start to be forgotten."""
    return min(3 * int(settings.lead_time.max()) + 12, steps // 2)


def tune_safety(forecaster: Forecaster, past: Panel, settings: Settings, period: int, objective: Objective) -> float:
    """The safety stock in steps of forecast demand, by a grid search. All values are replayed side by side."""
    lead, sample = int(settings.lead_time.max()), systematic_sample(past, _MOST_TUNED_ON)
    safeties = np.concatenate([-np.geomspace(0.02, lead + 1, 15), [0], np.geomspace(0.01, MOST_COVER, 60)])
    past, items = take_items(past, sample), np.tile(np.arange(len(sample)), len(safeties))
    rows = settings.take(sample[items])
    forecasts, rule = Forecasts(forecaster, past, rows, items), BaseStock(safeties.repeat(len(sample)), rows)
    shelves, sales, steps = Shelves.empty(rows), data_of(past).sales, range(len(past))
    replayed = steps_of(lambda step, shelves: rule(forecasts.at(step), shelves), shelves, sales, items, rows, steps)
    costs = np.array([flows.cost.reshape(len(safeties), -1).sum(axis=1) for _, _, flows in replayed]).T
    counted = costs[:, warm_up_steps(settings, len(past)) :]
    return float(safeties[objective(period_totals(counted, min(period, counted.shape[1]))).argmin()])


def base_stock(safety: float, forecaster: Forecaster, panel: Panel, settings: Settings) -> Orders:
    items = np.arange(len(items_of(panel)))
    forecasts, rule = Forecasts(forecaster, panel, settings, items), BaseStock(np.full(len(items), safety), settings)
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
