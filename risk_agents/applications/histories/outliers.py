"""Sales that say little of demand: a bulk order, a barcode as a quantity, an empty shelf, or a closed shop."""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cycles import cycles_of
from risk_agents.applications.histories.panel import Panel, data_of

_RATIO = 4  # a sale is an outlier above this many times the greatest so far
_FIRST_RATIO = _RATIO**2  # the first sale is an outlier above this many times the second
_ENOUGH_SALES = 16  # with fewer, `unusual_sales` takes the wider ratio
_IMPLAUSIBLE = 0.001  # a step without sales is a closure if its chance in an open shop is lower
_WINSOR = 3.0  # standard deviations above the mean, at which demand is capped
_WARM_UP = 9  # steps before the cap applies
_ALPHA = 0.03  # the smoothing of that mean and standard deviation


class Screened(NamedTuple):
    sales: Floats  # NaN before an item's first sale, and for each outlier
    restart: Ints  # by item: the step that showed its first sale to be an outlier, or -1


def screened(panel: Panel) -> Screened:
    """The sales without outliers, where each sale is compared with earlier ones only.

    An outlier raises the threshold, so an erratic item's sales soon pass. A sale that repeats the last outlier, in
    the next step or a cycle later, counts as a rise or a season and passes at once.
    """
    sales = data_of(panel).sales
    cycle = max((each.length for each in cycles_of(panel, max(len(panel), 2))), default=1)
    out = Screened(np.full(sales.shape, np.nan), np.full(sales.shape[1], -1))
    _screen(sales, cycle, np.zeros((4, sales.shape[1])), out)
    return out


@kernel
def _screen(sales: Floats, cycle: int, state: Floats, out: Screened) -> None:
    greatest, count, outlier, outlier_step = state[0], state[1], state[2], state[3]
    for step in range(len(sales)):
        for item in range(sales.shape[1]):
            sold = sales[step, item]
            if sold > 0:
                count[item] += 1
                if count[item] == 2 and greatest[item] > _FIRST_RATIO * sold:
                    out.restart[item], greatest[item] = step, sold
                gap = step - outlier_step[item]
                is_like_the_outlier = outlier[item] / _RATIO < sold < _RATIO * outlier[item]
                repeats = is_like_the_outlier and (gap == 1 or abs(gap - cycle) < cycle / 20)
                if count[item] > 1 and sold > _RATIO * greatest[item] and not repeats:
                    greatest[item], outlier[item], outlier_step[item] = _RATIO * greatest[item], sold, step
                    continue
                greatest[item] = max(greatest[item], sold)
            if count[item]:
                out.sales[step, item] = sold


def unusual_sales(panel: Panel) -> Bools:
    """By step and item: the outliers that later sales have not confirmed. With few sales, only gross ones."""
    sales, (kept, restart) = data_of(panel).sales, screened(panel)
    first = (sales > 0).argmax(axis=0)
    kept[first[restart >= 0], restart >= 0] = np.nan
    count, greatest = (kept > 0).sum(axis=0), np.fmax.reduce(kept, axis=0, initial=0)
    greatest = np.where(count > 0, greatest, np.inf)
    is_unusual = sales > np.where(count >= _ENOUGH_SALES, _RATIO, _FIRST_RATIO) * greatest
    is_unusual |= (sales > 0) & (peaks(kept, np.full(len(restart), -1))[-1] == 0)
    if (forecast := data_of(panel).forecast) is not None:  # a promotion that was foreseen
        is_unusual[: len(forecast)] &= ~(sales[: len(forecast)] < 2 * forecast[: len(sales)])
    return np.asarray(is_unusual)


def peaks(demand: Floats, restart: Ints) -> Floats:
    """Each item's greatest demand before each step, and after the last.

    An item's only sale has nothing of its own to compare with. It counts as 0 if it is far above all other sales.
    """
    out = np.zeros((len(demand) + 1, demand.shape[1]))
    _set_peaks(demand, restart, np.zeros((2, demand.shape[1])), out)
    return out


@kernel
def _set_peaks(demand: Floats, restart: Ints, state: Floats, out: Floats) -> None:
    greatest, count = state[0], state[1]
    for step in range(len(demand)):
        shop_peak = 0.0
        for item in range(len(restart)):
            if step == restart[item]:
                greatest[item] = count[item] = 0.0
            if demand[step, item] > 0:
                greatest[item], count[item] = max(greatest[item], demand[step, item]), count[item] + 1
            if count[item] > 1:
                shop_peak = max(shop_peak, greatest[item])
        for item in range(len(restart)):
            out[step + 1, item] = 0.0 if greatest[item] > _FIRST_RATIO * shop_peak > 0 else greatest[item]


def closures(sales: Floats) -> Bools:
    """By step: whether the shop was closed. Nothing was sold then, though several items sell too often for chance."""
    is_closed = np.asarray(~(sales > 0).any(axis=1))
    steps, selling_steps, last = np.ones(sales.shape[1]), np.zeros(sales.shape[1]), 0
    for step in np.flatnonzero(is_closed).tolist():
        since, last = sales[last:step][~is_closed[last:step]], step
        steps, selling_steps = steps + (since >= 0).sum(axis=0), selling_steps + (since > 0).sum(axis=0)
        shares = (selling_steps / steps)[sales[step] == 0]
        is_closed[step] = len(shares) > 1 and np.prod(1 - shares) < _IMPLAUSIBLE
    return is_closed


def cleaned(sales: Floats, in_stock: Bools, factor: Floats, restart: Ints) -> Floats:
    """Estimate demand from sales. Lone spikes are winsorised, and a stock-out gets the mean of a normal tail."""
    demand = np.full(sales.shape, np.nan)
    _clean(sales, in_stock, factor, restart, np.zeros((6, sales.shape[1])), demand)
    return demand


@kernel
def _clean(sales: Floats, in_stock: Bools, factor: Floats, restart: Ints, state: Floats, out: Floats) -> None:
    total, factors, squares, selling_steps, count, previous = state[0], state[1], state[2], state[3], state[4], state[5]
    for step in range(len(sales)):
        for item in range(sales.shape[1]):
            demand = sold = sales[step, item]
            if not (sold > 0 or (sold == 0 and in_stock[step, item])):
                continue
            if step == restart[item]:
                total[item] = factors[item] = squares[item] = selling_steps[item] = count[item] = 0.0
            index, mean, deviation = factor[step, item], sold, 0.0
            if factors[item] > 0:
                mean, deviation = index * total[item] / factors[item], math.sqrt(index * squares[item] / factors[item])
            if not in_stock[step, item]:
                demand = max(sold, mean + deviation * _tail_mean((sold - mean) / deviation) if deviation else mean)
            if count[item] >= _WARM_UP:  # the cap spares a second high sale in a row, and a slow item's usual one
                usual = total[item] / selling_steps[item]
                demand = min(demand, max(mean + _WINSOR * deviation, previous[item] * index, 2 * usual))
            out[step, item], previous[item] = demand, sold / index if index > 0 else previous[item]
            kept = 1 / (1 + _ALPHA * index)
            total[item], factors[item] = kept * total[item] + demand, kept * factors[item] + index
            squares[item], count[item] = kept * squares[item] + (demand - mean) ** 2, count[item] + 1
            selling_steps[item] = kept * selling_steps[item] + (demand > 0)


@inlined
def _tail_mean(z: float) -> float:
    """The mean of a standard normal variable, given that it is above z."""
    return math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(z / math.sqrt(2)) if z < 10 else z
