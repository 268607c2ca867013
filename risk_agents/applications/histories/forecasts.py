"""Exponential smoothing: the mean of a slow and a fast level, times a multiplicative seasonal index."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats
from risk_agents.applications._renaming import renaming
from risk_agents.applications.histories.panel import Panel, data_of, items_of, seasons_for

_SMOOTHING_CONSTANTS = (0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.25, 0.4, 0.7)
_SHRINKAGES = (math.inf, 16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25)


class Forecast(NamedTuple):
    """Before step t, item i's demand in step u is forecast as level[t, i] * factor[u, i], for u up to t + horizon."""

    level: Floats  # NaN while nothing is known
    factor: Floats  # the seasonal index; or, over a level of 1, the user's own forecast


@dataclass(frozen=True)
class Forecaster:
    """Shrinkage is in cycles: a seasonal index that was observed n times gets the weight n / (n + shrinkage)."""

    horizon: int
    slow: float = 0.02  # smoothing constants; at 0 a level is a plain mean
    fast: float = 0.15
    pooled_shrinkage: float = math.inf  # of the indices of all items together, towards 1
    item_shrinkage: float = math.inf  # of an item's own indices, towards the pooled ones

    __setstate__ = renaming(shop_doubt="pooled_shrinkage", item_doubt="item_shrinkage")

    @classmethod
    def fitted(cls, panel: Panel, horizon: int) -> "Forecaster":
        """Two rounds of coordinate search, for the least error in lead-time demand."""
        best = cls(horizon)
        settings: dict[str, Any] = {"pooled_shrinkage": _SHRINKAGES} if panel.seasons > 1 else {}
        if panel.seasons > 1 and len(items_of(panel)) > 1:
            settings["item_shrinkage"] = _SHRINKAGES
        settings |= {"fast": _SMOOTHING_CONSTANTS, "slow": _SMOOTHING_CONSTANTS}
        for _, (name, values) in itertools.product(range(2), settings.items()):
            best = min((replace(best, **{name: value}) for value in values), key=lambda each: each._error(panel))
        return best

    def __call__(self, panel: Panel, ahead: int = 0) -> Forecast:
        """With factors for `ahead` more steps. The user's forecast goes first, where there is one."""
        level, factor = self._smoothed(panel, ahead)
        if (given := data_of(panel).forecast) is None:
            return Forecast(level, factor)
        factor *= level[np.clip(np.arange(len(factor)) - self.horizon, 0, len(panel))]
        given = given[: len(factor)]
        np.copyto(factor[: len(given)], given, where=~np.isnan(given))
        return Forecast(np.ones(level.shape), factor)

    def _smoothed(self, panel: Panel, ahead: int = 0) -> Forecast:
        data, n, n_steps = data_of(panel), len(items_of(panel)), len(panel) + self.horizon + 1 + ahead
        forecast = Forecast(np.zeros((len(panel) + 1, n)), np.ones((n_steps, n)))
        sales = np.where(np.logical_or.accumulate(data.sales > 0), data.sales, np.nan)  # from the first one on
        if min(self.pooled_shrinkage, self.item_shrinkage) < math.inf:
            self._set_seasonal_indices(panel, sales, forecast.factor)
        for alpha in (self.slow, self.fast):
            _add_half_level(sales, data.in_stock, alpha, forecast.factor, forecast.level, np.zeros((2, n)))
        return forecast

    def _set_seasonal_indices(self, panel: Panel, sales: Floats, factor: Floats) -> None:
        """Ratios to the centred moving average of one cycle, each used only once that cycle has passed."""
        cycle, seasons, n = panel.seasons, seasons_for(panel, len(factor)), factor.shape[1]
        is_seen = data_of(panel).in_stock & ~np.isnan(sales)
        sales = np.where(is_seen, sales, 0)
        sold, averages, counts = np.zeros((cycle, n)), np.zeros((cycle, n)), np.zeros((cycle, n))
        pooled, pooled_counts = np.zeros(cycle), np.zeros(cycle)
        window, sizes, taken = sales[: cycle - 1].sum(axis=0), is_seen[: cycle - 1].sum(axis=0), 0
        for step in range(cycle + self.horizon, len(factor)):
            if (newest := step - self.horizon - 1) < len(panel):
                window, sizes = window + sales[newest], sizes + is_seen[newest]
                while taken <= newest - cycle // 2:
                    mean, season = is_seen[taken] * window / np.maximum(sizes, 1), seasons[taken]
                    sold[season] += sales[taken]
                    averages[season] += mean
                    counts[season] += mean > 0
                    if mean.sum() > 0:
                        pooled[season] += sales[taken].sum() / mean.sum() - 1
                        pooled_counts[season] += 1
                    taken += 1
                window, sizes = window - sales[newest - cycle + 1], sizes - is_seen[newest - cycle + 1]
            season = seasons[step]
            pooled_index = 1 + pooled[season] / (pooled_counts[season] + self.pooled_shrinkage)
            weight = counts[season] / (counts[season] + self.item_shrinkage)
            factor[step] = pooled_index + weight * (sold[season] / np.maximum(averages[season], 1e-300) - pooled_index)

    def _error(self, panel: Panel) -> float:
        """Each item's root squared error, summed as the cost of their safety stock is."""
        (level, factor), n, span = self._smoothed(panel), len(panel), min(self.horizon + 1, len(panel) // 2 + 1)
        data = data_of(panel)
        sales = np.where(data.in_stock, data.sales, np.nan)
        errors = np.zeros(level[: n - span + 1].shape)
        for ahead in range(span):
            steps = slice(ahead, n - span + 1 + ahead)
            errors += np.nan_to_num(sales[steps] - level[: n - span + 1] * factor[steps])
        return float(np.sqrt((errors**2).sum(axis=0)).sum())


@kernel
def _add_half_level(sales: Floats, in_stock: Bools, alpha: float, factor: Floats, levels: Floats, sums: Floats) -> None:
    """The level is smoothed sales over smoothed indices, so that a day on which the shop is shut says nothing."""
    for step in range(len(levels)):
        for item in range(levels.shape[1]):
            level = sums[0, item] / sums[1, item] if sums[1, item] > 0 else np.nan
            levels[step, item] += level / 2
            sold = sales[step, item] if step < len(sales) else np.nan
            # Censored sales count only if they show the level to be too low.
            if sold >= 0 and (in_stock[step, item] or not sold <= level * factor[step, item]):
                sums[0, item] = (1 - alpha) * sums[0, item] + sold
                sums[1, item] = (1 - alpha) * sums[1, item] + factor[step, item]
