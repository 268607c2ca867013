"""Sample paths of demand, for bands of forecasts that are alike in size and in variation.

Demand is gamma; or, in whole units, negative binomial. Both moments are an item's own, so no item shapes another's.
Where single units do not matter, all sizes share a band, since the policy then scales with the forecast.
"""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.applications.inventory.outlooks import Outlook
from risk_agents.applications.inventory.settings import Settings

PATHS, SCENARIOS = 1024, 32
_SIZE_RATIO, _VARIATION_RATIO = 1.4, 1.25
_SIZES, _VARIATIONS = 256, 64  # bands, with 1 in the middle. Size 0 stands for any.
BANDS = _SIZES * _VARIATIONS
_STANDARD_ERROR = 0.06  # of an estimated variation. A service level is a floor, so it is planned for that much more.
_SLOWEST = 0.004  # units a step. Slower items share that band.
_MANY_PACKS = 4  # in a standard deviation of demand


class ItemParameters(NamedTuple):
    """Of a class of items. Costs are multiples of the underage cost: the shortage cost less the unit cost."""

    lead_time: int
    shelf_life: int
    pack: float
    holding: float
    waste: float
    fixed: float
    overflow: float  # of a unit that finds no room
    max_order: float
    capacity: float
    underage: float  # in money, or 1 if the measure is positively homogeneous
    min_order: float = 0.0
    fill_rate: float = 0.0
    is_counted: bool = False
    interval: int = 1  # until the next order day

    @property
    def cover(self) -> int:
        return min(self.interval, self.shelf_life or self.interval)


class Paths(NamedTuple):
    """Equally likely demands, from now until an order has expired, after a constant forecast of `size`."""

    size: float
    demands: Floats  # by path and step
    stands_for_any_size: bool = False

    def scenarios(self, lead_time: int) -> Floats:
        """Scenario reduction of lead-time demand: by step and scenario, as multiples of `size`.

        A step's values are the means of equally likely bins, ranked as in the first paths (an empirical copula).
        """
        first = self.demands[:SCENARIOS, :lead_time].T
        bins = np.sort(self.demands[:, :lead_time].T).reshape(lead_time, SCENARIOS, len(self.demands) // SCENARIOS)
        ranks = np.lexsort((np.random.default_rng(0).random(first.shape), first)).argsort()  # ties at random
        return np.asarray(np.take_along_axis(bins.mean(axis=2), ranks, axis=1) / self.size)


class Bands:
    def band_of(self, outlook: Outlook, settings: Settings, is_scale_free: bool) -> tuple[Ints, Floats]:
        """Each item's band, and its variation as a multiple of the band's."""
        variation = np.nan_to_num(outlook.variation, nan=1) * (1 + _STANDARD_ERROR * (settings.fill_rate > 0))
        column = np.rint(np.log(variation) / np.log(_VARIATION_RATIO))
        row = np.rint(
            np.log(np.fmax(outlook.size, np.where(settings.is_counted, _SLOWEST, 1e-100))) / np.log(_SIZE_RATIO)
        ).clip(1 - _SIZES // 2, _SIZES // 2 - 1)
        unit = np.maximum(settings.pack, settings.is_counted)
        has_no_limits = (settings.fixed_cost + settings.min_order == 0) & np.isinf(
            np.minimum(settings.capacity, settings.max_order)
        )
        is_any = is_scale_free & has_no_limits & (outlook.size * variation >= _MANY_PACKS * unit)
        bands = np.where(is_any, 0, row + _SIZES // 2) * _VARIATIONS + column + _VARIATIONS // 2
        return bands.astype(np.int64), variation / _VARIATION_RATIO**column

    def paths(self, item: ItemParameters, band: int) -> Paths:
        """A Latin hypercube sample of independent steps."""
        row, column = divmod(band, _VARIATIONS)
        size, variation = (
            _SIZE_RATIO ** (row - _SIZES // 2) if row else 1.0,
            _VARIATION_RATIO ** (column - _VARIATIONS // 2),
        )
        demands = _quantiles(size, variation, item.is_counted and row > 0)
        steps = item.lead_time + max(item.shelf_life, item.interval)
        return Paths(size, np.random.default_rng(0).permuted(np.tile(demands[:, None], steps), axis=0), not row)


def _quantiles(mean: float, variation: float, is_counted: bool) -> Floats:
    """The means of equally likely bins. Whole units are rounded so that their total stays."""
    from scipy import special

    shares, excess = np.arange(PATHS + 1) / PATHS, variation**2 - 1 / mean  # over Poisson's
    if is_counted and excess > 0 and mean * variation < 100:
        counts, n = np.arange(int(mean * (1 + 10 * variation + 20 * excess)) + 10), 1 / max(excess, 1e-6)
        below = np.append(0, special.betainc(n, counts + 1, n / (n + mean)))
        totals = np.interp(shares, below, np.append(0, np.cumsum(counts * np.diff(below))))
    else:
        shape = 1 / variation**2
        totals = mean * special.gammainc(shape + 1, special.gammaincinv(shape, shares))
    return np.asarray(np.diff(np.rint(PATHS * totals) if is_counted else PATHS * totals))
