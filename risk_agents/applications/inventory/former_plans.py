"""What an inventory plan pickled with release 0.3 is made of, so that it orders as it did. Nothing new is fitted here.

Its forecast is the mean of a slow and a fast exponential smoothing, times a seasonal index. Its demand is a block
bootstrap of past errors, pooled over the forecasts in or near a band of sizes.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications._renaming import renaming
from risk_agents.applications.histories.forecasts import Forecast
from risk_agents.applications.histories.panel import Panel, data_of, items_of, seasons_for
from risk_agents.applications.inventory.demand import ItemParameters, Paths
from risk_agents.applications.inventory.outlooks import Outlook, protection_interval
from risk_agents.applications.inventory.settings import Settings

_BANDS, _BAND_RATIO, _PATHS = 160, 1.25, 2048
_ENOUGH_ORIGINS, _NEIGHBOURS = 1000, 3  # a band with fewer borrows from that many on each side: a factor of two
_FEWEST_BLOCKS = 100  # to resample from. With few origins the blocks get shorter, and then the band wider.
_WARM_UP = 8  # steps after an item's first sale, in which its forecast errors are not yet typical


class FormerSettings:
    """Unpickles as `Settings` without the terms that came later."""

    def __new__(cls, *columns: Any) -> Any:
        n = len(columns[0])
        return Settings._make([*columns, np.zeros(n), np.zeros(n), np.zeros(n, bool), np.zeros((n, 0), bool)])


@dataclass(frozen=True)
class Forecaster:
    """Shrinkage is in cycles: a seasonal index that was observed n times gets the weight n / (n + shrinkage)."""

    horizon: int
    slow: float = 0.02  # smoothing constants; at 0 a level is a plain mean
    fast: float = 0.15
    pooled_shrinkage: float = math.inf  # of the indices of all items together, towards 1
    item_shrinkage: float = math.inf  # of an item's own indices, towards the pooled ones

    __setstate__ = renaming(shop_doubt="pooled_shrinkage", item_doubt="item_shrinkage")

    def __call__(self, panel: Panel, horizon: int, windows: Ints, ahead: int, with_spikes: Bools) -> Forecast:
        level, factor = replace(self, horizon=horizon)._smoothed(panel, ahead)
        if (given := data_of(panel).forecast) is not None:
            factor *= level[np.clip(np.arange(len(factor)) - horizon, 0, len(panel))]
            np.copyto(factor[: len(given)], given[: len(factor)], where=~np.isnan(given[: len(factor)]))
            level = np.ones(level.shape)
        return Forecast(level, factor, np.zeros(level.shape))

    def _smoothed(self, panel: Panel, ahead: int) -> tuple[Floats, Floats]:
        data, n = data_of(panel), len(items_of(panel))
        level, factor = np.zeros((len(panel) + 1, n)), np.ones((len(panel) + self.horizon + 1 + ahead, n))
        sales = np.where(np.logical_or.accumulate(data.sales > 0), data.sales, np.nan)  # from the first one on
        if min(self.pooled_shrinkage, self.item_shrinkage) < math.inf:
            self._set_seasonal_indices(panel, sales, factor)
        for alpha in (self.slow, self.fast):
            _add_half_level(sales, data.in_stock, alpha, factor, level, np.zeros((2, n)))
        return level, factor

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


class FormerForecast:
    """Unpickles as a plain pair, of level and factor."""

    def __new__(cls, *pair: Floats) -> Any:
        return pair


class ForecastErrors:
    """Sales beside the forecasts that were made for them. It stands where a new plan has its `Bands`."""

    _sales: Floats
    _in_stock: Bools
    _forecast: tuple[Floats, Floats]
    _origins: dict[tuple[int, int], tuple[Ints, Floats]]
    is_counted: bool
    least: float  # smaller forecasts count as this one

    def band_of(self, outlook: Outlook, settings: Settings, is_scale_free: bool) -> tuple[Ints, Floats]:
        return self._band_of(outlook.size), np.ones(len(outlook.size))

    def _band_of(self, sizes: Floats) -> Ints:
        steps = np.log(np.fmax(sizes, self.least) / self.least) / np.log(_BAND_RATIO)
        return np.asarray(np.minimum(steps, _BANDS - 1), np.int64)

    def paths(self, item: ItemParameters, band: int) -> Paths:
        lead_time, shelf_life = item.lead_time, item.shelf_life
        (origins, sizes), length = self._origins_by_size(lead_time, shelf_life), lead_time + max(shelf_life, 1)
        if not len(origins):
            return Paths(self.least, np.zeros((_PATHS, length)))
        distances = np.abs(self._band_of(sizes) - band)
        wanted, needed = np.sort(distances)[np.minimum([_ENOUGH_ORIGINS, _FEWEST_BLOCKS], len(origins)) - 1]
        pool = np.flatnonzero(distances <= max(min(wanted, _NEIGHBOURS), needed))
        in_band = np.maximum(sizes[distances == 0], self.least)
        size = float(in_band.mean()) if len(in_band) else self.least * _BAND_RATIO ** (band + 0.5)
        block_length = int(np.clip(len(pool) // _FEWEST_BLOCKS, 1, length))
        rng, blocks = np.random.default_rng(band), []
        for first in range(0, length, block_length):
            drawn = np.resize(rng.permutation(pool), _PATHS)  # balanced: each origin about equally often
            horizons = min(first, lead_time) + np.arange(min(block_length, length - first))
            blocks.append(self._rescaled_demands(origins[drawn], sizes[drawn], horizons, size))
        demands, is_observed = (np.hstack(each) for each in zip(*blocks, strict=True))
        demands = _impute_censored(demands, is_observed, rng)
        if self.is_counted:  # stochastic rounding keeps the mean
            demands = np.floor(demands + rng.random(demands.shape))
        return Paths(size, demands)

    def _origins_by_size(self, lead_time: int, shelf_life: int) -> tuple[Ints, Floats]:
        """The origins at which the item was on sale, as flat indices into the sales, and their sizes, rising."""
        key = lead_time, width = lead_time, int(protection_interval(lead_time, shelf_life, 1))
        if key not in self._origins:
            n, (level, factor) = len(self._sales), self._forecast
            totals = level[:n] * sum(factor[ahead : n + ahead] for ahead in range(lead_time + 1 - width, lead_time + 1))
            ages = np.logical_or.accumulate(self._sales > 0).cumsum(axis=0)
            is_on_sale = (self._sales >= 0) & (self._in_stock | (self._sales > 0))
            origins = np.flatnonzero((totals >= 0) & is_on_sale & (ages > min(_WARM_UP, ages.max() // 4)))
            origins = origins[np.argsort(totals.ravel()[origins], kind="stable")]
            self._origins[key] = origins, totals.ravel()[origins] / width
        return self._origins[key]

    def _rescaled_demands(self, origins: Ints, sizes: Floats, horizons: Ints, size: float) -> tuple[Floats, Bools]:
        """By origin and horizon, size * (1 + error / the origin's size); and where that is not censored."""
        start, item = (each[:, None] for each in np.divmod(origins, self._sales.shape[1]))
        steps = np.minimum(start + horizons, len(self._sales) - 1)
        errors = self._sales[steps, item] - self._forecast[0][start, item] * self._forecast[1][steps, item]
        demands = (errors + sizes[:, None]) * (size / np.maximum(sizes[:, None], self.least))
        is_recorded = (start + horizons == steps) & ~np.isnan(demands)
        demands = np.where(is_recorded, demands, 0)  # past an item's last step: censored at 0
        is_observed = is_recorded & self._in_stock[steps, item]
        clipped = np.maximum(demands, 0)
        if (total := clipped[is_observed].sum()) > 0:
            clipped *= max(demands[is_observed].sum(), 0) / total
        return clipped, is_observed


def _impute_censored(demands: Floats, is_observed: Bools, rng: np.random.Generator) -> Floats:
    """A right-censored demand is a lower bound. It becomes a draw from the observed demands at or above it."""
    observed, bounds = np.sort(demands[is_observed]), demands[~is_observed]
    if len(observed):
        tail_start = np.minimum(np.searchsorted(observed, bounds), len(observed) - 1)
        demands[~is_observed] = np.maximum(observed[rng.integers(tail_start, len(observed))], bounds)
    return demands
