"""Sample paths of demand, by a block bootstrap of past forecast errors, pooled over the items.

An origin is an item and a step from which a forecast was made. Its size is that forecast's mean over the protection
interval. Sizes fall into geometric bands. A band's paths resample the errors after the origins in or near it:

    demand = band's size * (1 + (sales - forecast) / origin's size)

Negative demand is clipped, keeping the mean. Demand that a stock-out censored is imputed from the empirical tail.
"""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.forecasts import Forecast
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.inventory.settings import is_counted

BANDS, _BAND_RATIO = 160, 1.25
PATHS, SCENARIOS = 2048, 32
_ENOUGH_ORIGINS, _NEIGHBOURS = 1000, 3  # a band with fewer borrows from that many on each side: a factor of two
_FEWEST_BLOCKS = 100  # to resample from. With few origins the blocks get shorter, and then the band wider.
_WARM_UP = 8  # steps after an item's first sale, in which its forecast errors are not yet typical


class Paths(NamedTuple):
    """Equally likely demands, from now until an order has expired, after a constant forecast of `size`."""

    size: float
    demands: Floats  # by path and step

    def scenarios(self, lead_time: int) -> Floats:
        """Scenario reduction of lead-time demand: by step and scenario, as multiples of `size`.

        A step's values are the means of equally likely bins, ranked as in the first paths (an empirical copula).
        """
        first = self.demands[:SCENARIOS, :lead_time].T
        bins = np.sort(self.demands[:, :lead_time].T).reshape(lead_time, SCENARIOS, PATHS // SCENARIOS)
        ranks = np.lexsort((np.random.default_rng(0).random(first.shape), first)).argsort()  # ties at random
        return np.asarray(np.take_along_axis(bins.mean(axis=2), ranks, axis=1) / self.size)


def protection_interval(lead_time: Ints | int, shelf_life: Ints | int) -> Ints:
    """The steps whose demand decides whether an order suffices: the lead time and one more, within the shelf life."""
    return np.asarray(np.where(shelf_life > 0, np.minimum(lead_time + 1, shelf_life), lead_time + 1))


class ForecastErrors:
    """Sales beside the forecasts that were made for them."""

    def __init__(self, panel: Panel, forecast: Forecast) -> None:
        self._sales, self._in_stock, self._forecast = data_of(panel).sales, data_of(panel).in_stock, forecast
        sold = self._sales[self._sales > 0]
        self.is_counted = is_counted(sold)
        self.least = 0.01 * float(np.median(sold)) if len(sold) else 0.01  # smaller forecasts count as this one
        self._origins: dict[tuple[int, int], tuple[Ints, Floats]] = {}

    def band_of(self, sizes: Floats) -> Ints:
        steps = np.log(np.fmax(sizes, self.least) / self.least) / np.log(_BAND_RATIO)
        return np.asarray(np.minimum(steps, BANDS - 1), np.int64)

    def paths(self, lead_time: int, shelf_life: int, band: int) -> Paths:
        (origins, sizes), length = self._origins_by_size(lead_time, shelf_life), lead_time + max(shelf_life, 1)
        if not len(origins):
            return Paths(self.least, np.zeros((PATHS, length)))
        distances = np.abs(self.band_of(sizes) - band)
        wanted, needed = np.sort(distances)[np.minimum([_ENOUGH_ORIGINS, _FEWEST_BLOCKS], len(origins)) - 1]
        pool = np.flatnonzero(distances <= max(min(wanted, _NEIGHBOURS), needed))
        in_band = np.maximum(sizes[distances == 0], self.least)
        size = float(in_band.mean()) if len(in_band) else self.least * _BAND_RATIO ** (band + 0.5)
        block_length = int(np.clip(len(pool) // _FEWEST_BLOCKS, 1, length))
        rng, blocks = np.random.default_rng(band), []
        for first in range(0, length, block_length):
            drawn = np.resize(rng.permutation(pool), PATHS)  # balanced: each origin about equally often
            horizons = min(first, lead_time) + np.arange(min(block_length, length - first))
            blocks.append(self._rescaled_demands(origins[drawn], sizes[drawn], horizons, size))
        demands, is_observed = (np.hstack(each) for each in zip(*blocks, strict=True))
        demands = _impute_censored(demands, is_observed, rng)
        if self.is_counted:  # stochastic rounding keeps the mean
            demands = np.floor(demands + rng.random(demands.shape))
        return Paths(size, demands)

    def _origins_by_size(self, lead_time: int, shelf_life: int) -> tuple[Ints, Floats]:
        """The origins at which the item was on sale, as flat indices into the sales, and their sizes, rising."""
        key = lead_time, width = lead_time, int(protection_interval(lead_time, shelf_life))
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
        """The module's equation, by origin and horizon; and where that demand is observed rather than censored."""
        start, item = (each[:, None] for each in np.divmod(origins, self._sales.shape[1]))
        steps = np.minimum(start + horizons, len(self._sales) - 1)
        errors = self._sales[steps, item] - self._forecast.level[start, item] * self._forecast.factor[steps, item]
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
