"""The built-in baseline: a base-stock policy, with its safety stock tuned for each item."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.inventory.forecasts import DemandForecast, RollingForecast, eoq_cover, protection_interval
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves, advance_item, allowed_order

_SAFETY_FACTORS = np.array([-3, -1.5, -1, -0.6, -0.3, 0, 0.2, 0.4, 0.6, 0.8, 1, 1.25, 1.5, 1.8, 2.2, 2.8, 4])
_PRIOR_STEPS = 100  # the weight of the whole shop's costs, beside the steps of an item's own


class _Targets(NamedTuple):
    """What a base-stock policy orders by, for each item. The mean is NaN where nothing may be ordered."""

    mean: Floats  # of demand until the next order arrives
    std: Floats  # of that demand
    batch: Floats  # what an economic order quantity adds
    before: Floats  # the demand until this order arrives
    most: Floats  # the largest order that the history justifies


def warm_up_steps(settings: Settings, steps: int) -> int:
    """The steps that it takes for an empty start to be forgotten, but at most half of `steps`."""
    return min(3 * int(settings.lead_time.max()) + 12, steps // 2)


def _targets(forecast: DemandForecast, settings: Settings) -> _Targets:
    lead, life, size = settings.lead_time, settings.shelf_life, forecast.size
    mean = np.where(forecast.is_order_day, forecast.demands.sum(axis=1), np.nan)
    std = size * forecast.variation * np.sqrt(protection_interval(lead, life, forecast.interval))
    steps = np.minimum(eoq_cover(settings.fixed_cost, settings.holding_cost, size), np.where(life > 0, life, np.inf))
    before = (forecast.demands * (np.arange(forecast.demands.shape[1]) < lead[:, None])).sum(axis=1)
    return _Targets(mean, std, size * np.maximum(steps - forecast.cover, 0), before, forecast.most)


@inlined
def _base_stock_order(
    stock: Floats, arriving: Floats, safety: float, targets: _Targets, settings: Settings, item: int
) -> float:
    position = stock.sum() + arriving.sum()
    lacking = targets.mean[item] + safety * targets.std[item] - position
    if not lacking > 0:
        return 0.0
    on_arrival = max(position - targets.before[item], 0.0)
    return allowed_order(lacking + targets.batch[item], targets.most[item], on_arrival, settings, item)


class BaseStock:
    """Raises the inventory position to the forecast plus `safety` standard deviations; with a fixed cost, (s, S)."""

    def __init__(self, safety: Floats, settings: Settings) -> None:
        self._safety, self._settings = np.resize(safety, len(settings.lead_time)), settings

    def __call__(self, forecast: DemandForecast, shelves: Shelves) -> Floats:
        out = np.empty(len(self._safety))
        _base_stock_orders(shelves, self._safety, _targets(forecast, self._settings), self._settings, out)
        return out


def safety_in_words(safety: Floats) -> str:
    usual = f"{rounded(float(np.median(safety)), 2)} standard deviations"
    if len(safety) > 1:
        usual += " for the median item"
    return f"the forecast until the next order arrives, plus a safety stock of {usual}"


@kernel
def _base_stock_orders(shelves: Shelves, safety: Floats, targets: _Targets, settings: Settings, out: Floats) -> None:
    for item in range(len(out)):
        out[item] = _base_stock_order(
            shelves.stock[item], shelves.arriving[item], safety[item], targets, settings, item
        )


def tuned_safety(forecasts: RollingForecast, sales: Floats, stops: Sequence[int]) -> list[Floats]:
    """For each of `stops`, the items' safety factors that did best before that step.

    All factors are replayed side by side, in one pass.
    """
    settings, found = forecasts.settings, []
    shelves = Shelves(*(each.repeat(len(_SAFETY_FACTORS), axis=0) for each in Shelves.empty(settings)))
    sums, warm_up = np.zeros((sales.shape[1], len(_SAFETY_FACTORS), 3)), warm_up_steps(settings, stops[0])
    # An item's own warm-up starts with its first sale.
    first_sale = (np.cumsum(sales[: stops[-1]] > 0, axis=0, dtype=np.int32) == 0).sum(axis=0)
    counts_from = np.maximum(first_sale + np.minimum(settings.lead_time + 2, warm_up), warm_up)
    for step in range(stops[-1]):
        is_counted = (step >= counts_from).astype(float)
        _advance_all_factors(
            shelves, _SAFETY_FACTORS, _targets(forecasts.at(step), settings), sales[step], is_counted, settings, sums
        )
        if step + 1 in stops:
            found.append(_best_factors(sums, np.maximum(step + 1 - counts_from, 0), settings.fill_rate))
    return found


@kernel
def _advance_all_factors(
    shelves: Shelves,
    factors: Floats,
    targets: _Targets,
    demands: Floats,
    weights: Floats,
    settings: Settings,
    sums: Floats,
) -> None:
    """Take one step under every factor, and add the weighted cost, demand and lost sales to `sums`."""
    for item in range(len(demands)):
        for k in range(len(factors)):
            stock, arriving = shelves.stock[item * len(factors) + k], shelves.arriving[item * len(factors) + k]
            order = _base_stock_order(stock, arriving, factors[k], targets, settings, item)
            cost, demand, lost, _, _ = advance_item(stock, arriving, order, demands[item], settings, item)
            sums[item, k, 0] += weights[item] * cost
            sums[item, k, 1] += weights[item] * demand
            sums[item, k, 2] += weights[item] * lost


def _best_factors(sums: Floats, steps: Floats, fill_rate: Floats) -> Floats:
    """For each item, the cheapest factor, or the least that reaches its fill rate.

    A short history is noisy, so an item's costs are shrunk towards the shop's. A new item gets the shop's factor.
    """
    costs, demands, lost = sums.T
    if not (has_sold := demands[0] > 0).any():
        return np.ones(len(fill_rate))
    relative = has_sold * costs / np.maximum(costs.mean(axis=0), 1e-300)
    cheapest = (steps * relative + _PRIOR_STEPS * relative[:, has_sold].mean(axis=1, keepdims=True)).argmin(axis=0)
    enough = _least_that_reach(1 - lost / np.maximum(demands, 1e-300), fill_rate)
    enough = np.where(has_sold, enough, np.median(enough[has_sold]))
    return np.asarray(np.where(fill_rate > 0, enough, _SAFETY_FACTORS[cheapest]))


def _least_that_reach(rates: Floats, targets: Floats) -> Floats:
    """The least factors that reach the `targets`, by linear interpolation of `rates` by factor and item."""
    targets, items = np.minimum(targets, rates.max(axis=0)), np.arange(len(targets))
    above = np.maximum((rates >= targets).argmax(axis=0), 1)
    under, over = rates[above - 1, items], rates[above, items]
    share = np.clip((targets - under) / np.maximum(over - under, 1e-12), 0, 1)
    return np.asarray(_SAFETY_FACTORS[above - 1] + share * np.diff(_SAFETY_FACTORS)[above - 1])
