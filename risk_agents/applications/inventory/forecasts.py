"""The forecast that an order rests on: the demand until the next order arrives, and how uncertain that is."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.forecasts import POWER, forecast_of
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.inventory.settings import Settings, longest_gaps, review_intervals

MOST_COVER = 60  # steps of demand in one order
_VARIATION_RANGE = 0.005, 30


class DemandForecast(NamedTuple):
    """The forecast at one step, by item. It is NaN for an item that has no forecast yet, or has ended."""

    demands: Floats  # in each step from now until the next order would arrive, and then 0
    size: Floats  # their mean over the protection interval, or over as many steps as one order covers
    variation: Floats  # the coefficient of variation of a step's demand, at that size
    cover: Ints  # the steps in which this order is the newest on sale: the review interval, within the shelf life
    interval: Ints  # the review interval
    is_order_day: Bools
    most: Floats  # the largest order that the history justifies: the peak demand, in each step to cover

    def take(self, items: Ints) -> "DemandForecast":
        return DemandForecast._make(each[items] for each in self)


def protection_interval(lead_time: Ints | int, shelf_life: Ints | int, interval: Ints | int) -> Ints:
    """The steps whose demand decides if an order suffices: lead time and review interval, within the shelf life."""
    return np.asarray(np.where(shelf_life > 0, np.minimum(lead_time + interval, shelf_life), lead_time + interval))


def eoq_cover(fixed: Floats | float, holding: Floats | float, size: Floats | float) -> Floats:
    """The steps of demand in an economic order quantity."""
    return np.asarray(np.minimum(np.sqrt(2 * fixed / np.maximum(holding * size, 1e-300)), MOST_COVER))


def has_ended(panel: Panel) -> Bools:
    """Whether each item has ended, before each step and after the last.

    One absent step may be a late report, so an item ends only after two.
    """
    sales = data_of(panel).sales
    is_known = np.vstack([np.zeros((2, sales.shape[1]), bool), ~np.isnan(sales)])
    return np.asarray(np.logical_or.accumulate(is_known[1:]) & ~is_known[1:] & ~is_known[:-1])


class RollingForecast:
    """The forecasts before each step of a panel and after its last. Each can look up to `ahead` steps further."""

    def __init__(self, panel: Panel, settings: Settings, ahead: int = 0) -> None:
        gaps = longest_gaps(panel, settings.order_days)
        self._horizon = int((settings.lead_time + gaps).max()) - 1
        windows = protection_interval(settings.lead_time, settings.shelf_life, gaps)
        self._smoothing = forecast_of(panel, self._horizon, windows, ahead, settings.fill_rate > 0)
        self._is_open, self._intervals, self._schedule = review_intervals(
            panel, settings.order_days, len(panel) + ahead + 1
        )
        self.settings, self._has_ended = settings, has_ended(panel)

    def at(self, step: int, later: int = 0) -> DemandForecast:
        """The forecast for an order at `step + later`, from what is known before `step`."""
        settings, smoothing, n_items, now = self.settings, self._smoothing, len(self._schedule), step + later
        level = np.where(self._has_ended[step], np.nan, smoothing.level[step])
        interval, is_order_day = self._intervals[now][self._schedule], self._is_open[now][self._schedule]
        cover = np.where(settings.shelf_life > 0, np.minimum(interval, settings.shelf_life), interval)
        batch = eoq_cover(settings.fixed_cost, settings.holding_cost, level * smoothing.factor[now] + 1e-300)
        most = smoothing.peak[step] * (settings.lead_time + cover + np.nan_to_num(batch))

        demands, size = np.empty((n_items, self._horizon + 1)), np.empty(n_items)
        width = np.fmax(protection_interval(settings.lead_time, settings.shelf_life, interval), batch).astype(int)
        _fill(level, smoothing.factor, now, settings.lead_time + cover, width, demands, size)

        positive_size = np.maximum(size, 1e-100)
        variation = np.sqrt(smoothing.dispersion[step] * positive_size ** (POWER - 2))
        # Before any error has been seen, whole units count as a little more variable than Poisson, and others get 0.5.
        prior = np.where(settings.is_counted, np.sqrt(1 / positive_size + 0.1), 0.5)
        variation = np.where(np.isnan(variation), prior, variation).clip(*_VARIATION_RANGE)
        return DemandForecast(demands, size, variation, cover, interval, is_order_day, most)


@kernel
def _fill(level: Floats, factor: Floats, step: int, reach: Ints, width: Ints, demands: Floats, size: Floats) -> None:
    """Fill in each item's `demands` for `reach` steps, and as its `size` the mean of the last `width` of those."""
    for item in range(len(level)):
        for ahead in range(demands.shape[1]):
            demands[item, ahead] = level[item] * factor[step + ahead, item] if ahead < reach[item] else 0.0
        total = count = 0.0
        # Steps beyond the reach have no forecast yet, so as many before it stand in.
        for other in range(max(step + reach[item] - width[item], 0), step + reach[item]):
            if other >= step or factor[other, item] >= 0:
                total, count = total + factor[other, item], count + 1
        size[item] = level[item] * total / count
