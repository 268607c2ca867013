"""A plain forecast from the past alone: the mean of a slow and a fast level, times a factor for the season."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats
from risk_agents.applications.histories.panel import Panel

_RATES = (0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.25, 0.4, 0.7)
_DOUBTS = (math.inf, 16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25)


class Forecast(NamedTuple):
    """Before step t, item i's demand in step u is forecast as level[t, i] * factor[u, i], for u up to t + horizon."""

    level: Floats  # NaN while nothing is known
    factor: Floats


@dataclass(frozen=True)
class Forecaster:
    """A doubt is the number of cycles after which seasons get half their weight."""

    horizon: int
    slow: float = 0.02  # the rate at which a level forgets; at 0 it is a plain mean
    fast: float = 0.15
    shop_doubt: float = math.inf  # draws the seasons of all items together towards none
    item_doubt: float = math.inf  # draws an item's own towards those

    @classmethod
    def fitted(cls, panel: Panel, horizon: int) -> "Forecaster":
        """One setting after the other, twice, for the least error in the demand up to the horizon."""
        best = cls(horizon)
        settings: dict[str, Any] = {"shop_doubt": _DOUBTS} if panel.seasons > 1 else {}
        if panel.seasons > 1 and len(panel._items) > 1:
            settings["item_doubt"] = _DOUBTS
        for _, (name, values) in itertools.product(range(2), (settings | {"fast": _RATES, "slow": _RATES}).items()):
            best = min((replace(best, **{name: value}) for value in values), key=lambda each: each._error(panel))
        return best

    def __call__(self, panel: Panel, ahead: int = 0) -> Forecast:
        """With factors for `ahead` more steps. The user's forecast goes first, where there is one."""
        level, factor = self._own(panel, ahead)
        if panel._forecast is None:
            return Forecast(level, factor)
        factor *= level[np.clip(np.arange(len(factor)) - self.horizon, 0, len(panel))]
        given = panel._forecast[: len(factor)]
        np.copyto(factor[: len(given)], given, where=~np.isnan(given))
        return Forecast(np.ones(level.shape), factor)

    def _own(self, panel: Panel, ahead: int = 0) -> Forecast:
        n, n_steps = len(panel._items), len(panel) + self.horizon + 1 + ahead
        forecast = Forecast(np.zeros((len(panel) + 1, n)), np.ones((n_steps, n)))
        sales = np.where(np.logical_or.accumulate(panel._sales > 0), panel._sales, np.nan)  # from the first one on
        if min(self.shop_doubt, self.item_doubt) < math.inf:
            self._set_factors(panel, sales, forecast.factor)
        for rate in (self.slow, self.fast):
            _add_half(sales, panel._in_stock, rate, forecast.factor, forecast.level, np.zeros((2, n)))
        return forecast

    def _set_factors(self, panel: Panel, sales: Floats, factor: Floats) -> None:
        """A step's sales are set against the mean of the cycle around it, once that cycle has passed."""
        cycle, seasons, n = panel.seasons, panel._seasons_for(len(factor)), factor.shape[1]
        is_seen = panel._in_stock & ~np.isnan(sales)
        sales = np.where(is_seen, sales, 0)
        sold, usual, counts = np.zeros((cycle, n)), np.zeros((cycle, n)), np.zeros((cycle, n))
        shop, shop_counts = np.zeros(cycle), np.zeros(cycle)
        window, sizes, taken = sales[: cycle - 1].sum(axis=0), is_seen[: cycle - 1].sum(axis=0), 0
        for step in range(cycle + self.horizon, len(factor)):
            if (newest := step - self.horizon - 1) < len(panel):
                window, sizes = window + sales[newest], sizes + is_seen[newest]
                while taken <= newest - cycle // 2:
                    mean, season = is_seen[taken] * window / np.maximum(sizes, 1), seasons[taken]
                    sold[season] += sales[taken]
                    usual[season] += mean
                    counts[season] += mean > 0
                    if mean.sum() > 0:
                        shop[season] += sales[taken].sum() / mean.sum() - 1
                        shop_counts[season] += 1
                    taken += 1
                window, sizes = window - sales[newest - cycle + 1], sizes - is_seen[newest - cycle + 1]
            season = seasons[step]
            common = 1 + shop[season] / (shop_counts[season] + self.shop_doubt)
            trust = counts[season] / (counts[season] + self.item_doubt)
            factor[step] = common + trust * (sold[season] / np.maximum(usual[season], 1e-300) - common)

    def _error(self, panel: Panel) -> float:
        """Summed over items, as the cost of their stock is."""
        (level, factor), n, span = self._own(panel), len(panel), min(self.horizon + 1, len(panel) // 2 + 1)
        sales = np.where(panel._in_stock, panel._sales, np.nan)
        errors = np.zeros(level[: n - span + 1].shape)
        for ahead in range(span):
            steps = slice(ahead, n - span + 1 + ahead)
            errors += np.nan_to_num(sales[steps] - level[: n - span + 1] * factor[steps])
        return float(np.sqrt((errors**2).sum(axis=0)).sum())


@kernel
def _add_half(sales: Floats, in_stock: Bools, rate: float, factor: Floats, levels: Floats, sums: Floats) -> None:
    """Of a level that is the ratio of two fading sums, so that a day on which the shop is shut says nothing."""
    for step in range(len(levels)):
        for item in range(levels.shape[1]):
            level = sums[0, item] / sums[1, item] if sums[1, item] > 0 else np.nan
            levels[step, item] += level / 2
            sold = sales[step, item] if step < len(sales) else np.nan
            # Sales that a stock-out has cut count only if they show the level to be too low.
            if sold >= 0 and (in_stock[step, item] or not sold <= level * factor[step, item]):
                sums[0, item] = (1 - rate) * sums[0, item] + sold
                sums[1, item] = (1 - rate) * sums[1, item] + factor[step, item]
