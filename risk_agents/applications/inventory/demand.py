"""What was really sold after forecasts of each size, pooled over the items."""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.forecasts import Forecast
from risk_agents.applications.histories.panel import Panel
from risk_agents.applications.inventory.settings import is_counted

BANDS, _BAND_RATIO = 160, 1.25
PATHS, SHARES = 2048, 32
_ENOUGH, _NEIGHBOURS = 1000, 3  # a band with fewer forecasts borrows from those within a factor of two
_YOUNG = 8  # steps after an item's first sale, in which its forecast is still too wild to learn from
_RUNS = 100  # of steps, that it takes to learn how errors spread and go together


class Paths(NamedTuple):
    """Equally likely demands, from now until an order has expired, after a steady forecast of `size`."""

    size: float
    demands: Floats  # by path and step

    def shares(self, lead_time: int) -> Floats:
        """By step, a few paths as shares of `size`. Each step's values are the means of equally likely bins."""
        few = self.demands[:SHARES, :lead_time].T
        levels = np.sort(self.demands[:, :lead_time].T).reshape(lead_time, SHARES, PATHS // SHARES).mean(axis=2)
        ties = np.random.default_rng(0).random(few.shape)
        return np.asarray(np.take_along_axis(levels, np.lexsort((ties, few)).argsort(), axis=1) / self.size)


def steps_at_stake(lead_time: Ints | int, shelf_life: Ints | int) -> Ints:
    """The steps, up to an order's first on sale, whose demand decides whether it suffices."""
    return np.asarray(np.where(shelf_life > 0, np.minimum(lead_time + 1, shelf_life), lead_time + 1))


class Record:
    """Sales beside the forecasts that were made for them."""

    def __init__(self, panel: Panel, forecast: Forecast) -> None:
        self._sales, self._in_stock, self._forecast = panel._sales, panel._in_stock, forecast
        sold = self._sales[self._sales > 0]
        self.is_counted = is_counted(sold)
        self.least = 0.01 * float(np.median(sold)) if len(sold) else 0.01  # smaller forecasts count as this one
        self._origins: dict[tuple[int, int], tuple[Ints, Floats]] = {}

    def band_of(self, sizes: Floats) -> Ints:
        steps = np.log(np.fmax(sizes, self.least) / self.least) / np.log(_BAND_RATIO)
        return np.asarray(np.minimum(steps, BANDS - 1), np.int64)

    def _by_size(self, lead_time: int, shelf_life: int) -> tuple[Ints, Floats]:
        """The cells of the sales that had a forecast and were in stock, with its size, from small to large."""
        key = lead_time, width = lead_time, int(steps_at_stake(lead_time, shelf_life))
        if key not in self._origins:
            n, (level, factor) = len(self._sales), self._forecast
            sizes = level[:n] * sum(factor[ahead : n + ahead] for ahead in range(lead_time + 1 - width, lead_time + 1))
            ages = np.logical_or.accumulate(self._sales > 0).cumsum(axis=0)
            is_on_sale = (self._sales >= 0) & (self._in_stock | (self._sales > 0))
            cells = np.flatnonzero((sizes >= 0) & is_on_sale & (ages > min(_YOUNG, ages.max() // 4)))
            cells = cells[np.argsort(sizes.ravel()[cells], kind="stable")]
            self._origins[key] = cells, sizes.ravel()[cells] / width
        return self._origins[key]

    def paths(self, lead_time: int, shelf_life: int, band: int) -> Paths:
        cells, sizes = self._by_size(lead_time, shelf_life)
        if not len(cells):
            return Paths(self.least, np.zeros((PATHS, lead_time + max(shelf_life, 1))))
        distances = np.abs(self.band_of(sizes) - band)
        enough, fewest = np.sort(distances)[np.minimum([_ENOUGH, _RUNS], len(cells)) - 1]
        near = distances <= max(min(enough, _NEIGHBOURS), fewest)
        own = np.maximum(sizes[distances == 0], self.least)
        size = float(own.mean()) if len(own) else self.least * _BAND_RATIO ** (band + 0.5)
        rng, length = np.random.default_rng(band), lead_time + max(shelf_life, 1)
        run = int(np.clip(near.sum() // _RUNS, 1, length))
        blocks = []
        for first in range(0, length, run):
            drawn = np.resize(rng.permutation(np.flatnonzero(near)), PATHS)
            ahead = min(first, lead_time) + np.arange(min(run, length - first))
            blocks.append(self._steadied(cells[drawn], sizes[drawn], ahead, size))
        demands, is_whole = (np.hstack(each) for each in zip(*blocks, strict=True))
        demands = _uncensored(demands, is_whole, rng)
        return Paths(size, np.floor(demands + rng.random(demands.shape)) if self.is_counted else demands)

    def _steadied(self, cells: Ints, sizes: Floats, ahead: Ints, size: float) -> tuple[Floats, Bools]:
        """Sales less the forecast's ups and downs, scaled to `size`; and whether they were all of the demand."""
        start, item = (each[:, None] for each in np.divmod(cells, self._sales.shape[1]))
        steps, scale = np.minimum(start + ahead, len(self._sales) - 1), size / np.maximum(sizes[:, None], self.least)
        expected = self._forecast.level[start, item] * self._forecast.factor[steps, item]
        demands = (self._sales[steps, item] - expected + sizes[:, None]) * scale
        is_known = (start + ahead == steps) & ~np.isnan(demands)
        demands = np.where(is_known, demands, 0)
        clipped = np.maximum(demands, 0)
        is_whole = is_known & self._in_stock[steps, item]
        if (total := clipped[is_whole].sum()) > 0:
            clipped *= max(demands[is_whole].sum(), 0) / total
        return clipped, is_whole


def _uncensored(demands: Floats, is_whole: Bools, rng: np.random.Generator) -> Floats:
    """Where the shelf was empty or the record ends, a draw from the known demands that are at least as high."""
    known, least = np.sort(demands[is_whole]), demands[~is_whole]
    if len(known):
        first = np.minimum(np.searchsorted(known, least), len(known) - 1)
        demands[~is_whole] = np.maximum(known[rng.integers(first, len(known))], least)
    return demands
