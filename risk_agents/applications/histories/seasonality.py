"""Multiplicative seasonal indices: ratios to the centred moving average, weighted by how well they forecast."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.histories.cycles import Cycle
from risk_agents.applications.histories.smoothing import combination_weights, smoothed

_NEIGHBOURS = 1 / 20  # the share of a cycle, on each side, over which a smooth index averages
_ALPHA = 0.05  # the smoothing of the level with which two indices' forecasts are compared
_MEMORY = 100  # steps of that comparison, or three cycles if those are more
_ENOUGH_ITEMS = 5  # for the pooled index to count in full


class _Indices(NamedTuple):
    """Seasonal indices by step and item, as known `horizon` steps earlier. NaN until a whole cycle has passed."""

    sharp: Floats  # from the season alone
    smooth: Floats  # from its neighbours too
    votes: Floats  # the weight in the pooled index: more for an item that sells in most steps, and for more cycles


def seasonalised(sales: Floats, factor: Floats, cycle: Cycle, horizon: int, restart: Ints) -> Floats:
    """Multiply `factor` by the index of one more cycle.

    That index starts at 1. It is blended first with the indices pooled over all items, and then with the item's own.
    """
    if len(sales) <= cycle.length:
        return factor
    width, current = int(cycle.length * _NEIGHBOURS), factor.copy()
    own = _indices(sales, factor, cycle.seasons, cycle.length, width, horizon)
    pooled_sharp, pooled_smooth = _pooled(own.sharp, own.votes), _pooled(own.smooth, own.votes)

    def blend_in(candidate: Floats) -> None:
        known = np.where(np.isnan(candidate[: len(sales)]), np.nan, sales)
        one, other = (smoothed(known, each, _ALPHA, restart)[:-1] * each[: len(sales)] for each in (current, candidate))
        weights = combination_weights(known, one, other, restart, max(3 * cycle.length, _MEMORY))
        _blend(current, candidate, weights, horizon)

    if width:
        blend_in(factor * pooled_smooth)
        blend_in(factor * own.smooth)
        if cycle.months is not None:
            by_month = _indices(sales, factor, cycle.months, cycle.length, 0, horizon)
            blend_in(factor * _pooled(by_month.sharp, own.votes))
            blend_in(factor * by_month.sharp)
        blend_in(current * (pooled_sharp / np.where(pooled_smooth > 0, pooled_smooth, np.nan)))
    else:
        blend_in(factor * pooled_sharp)
    blend_in(factor * own.sharp)
    return current


@kernel
def _blend(current: Floats, candidate: Floats, weights: Floats, horizon: int) -> None:
    """Move `current` towards `candidate`, by the weights that were known `horizon` steps earlier."""
    for step in range(len(current)):
        known = min(max(step - horizon, 0), len(weights) - 1)
        for item in range(current.shape[1]):
            if candidate[step, item] >= 0:
                current[step, item] += weights[known, item] * (candidate[step, item] - current[step, item])


def _indices(sales: Floats, base: Floats, seasons: Ints, length: int, width: int, horizon: int) -> _Indices:
    n, out = sales.shape[1], _Indices(*(np.full(base.shape, np.nan) for _ in range(3)))
    sums, window, steps = np.zeros((4, length, n)), np.zeros((3, n)), np.full((2, n), -1)
    _ratios(sales, base, seasons, width, horizon, sums, window, steps[0], steps[1], out)
    return out


@kernel
def _ratios(
    sales: Floats, base: Floats, seasons: Ints, width: int, horizon: int, sums: Floats, window: Floats, start: Ints,
    taken: Ints, out: _Indices,
) -> None:  # fmt: skip
    """Fill in `out`. A step's sales are divided by those of the cycle centred on it, once that cycle has passed."""
    sold, expected, usual, cycles, length = sums[0], sums[1], sums[2], sums[3], sums.shape[1]
    for step in range(horizon + 1, len(base)):
        newest, season = step - horizon - 1, seasons[step]
        for item in range(len(start)):
            if newest < len(sales):
                for other, sign in ((newest, 1.0), (newest - length, -1.0)):
                    if other >= 0 and sales[other, item] >= 0:
                        window[0, item] += sign * sales[other, item]
                        window[1, item] += sign * base[other, item]
                        window[2, item] += sign * (sales[other, item] > 0)
                        if start[item] < 0:
                            start[item] = taken[item] = other
                while 0 <= start[item] <= newest + 1 - length and taken[item] <= newest - length // 2:
                    at, slot = taken[item], seasons[taken[item]]
                    if sales[at, item] >= 0 and window[2, item] > 0 and window[1, item] > 0:
                        sold[slot, item] += sales[at, item]
                        expected[slot, item] += base[at, item] * window[0, item] / window[1, item]
                        usual[slot, item] += window[0, item] / length
                        cycles[slot, item] += (window[2, item] / length) ** 2
                    taken[item] += 1
            out.sharp[step, item] = _index(sold, expected, usual, season, 0, item)
            out.smooth[step, item] = _index(sold, expected, usual, season, width, item)
            out.votes[step, item] = cycles[season, item]


@inlined
def _index(sold: Floats, expected: Floats, usual: Floats, season: int, width: int, item: int) -> float:
    """Sales divided by what the shorter cycles expected, over neighbouring seasons under a triangular kernel.

    That ratio has no bound on a weekday with almost no sales, so it is capped at 1 + sales / a usual step's sales.
    """
    near_sold = near_expected = near_usual = 0.0
    for slot in range(season - width, season + width + 1):
        share = width + 1 - abs(slot - season)
        around = slot - len(sold) if slot >= len(sold) else slot
        near_sold += share * sold[around, item]
        near_expected += share * expected[around, item]
        near_usual += share * usual[around, item]
    return min(near_sold / near_expected, 1 + near_sold / near_usual) if near_expected > 0 else np.nan


def _pooled(indices: Floats, votes: Floats) -> Floats:
    """The index of all items as one column: a weighted mean without the two that pull it furthest up and down.

    It is shrunk towards 1 while the items are few, so that one more item changes little.
    """
    pooled = np.full((len(indices), 1), np.nan)
    for step, (index, vote) in enumerate(zip(indices, votes, strict=True)):
        has_vote = (vote > 0) & (index >= 0)
        others = np.count_nonzero(has_vote) - 2
        if others > 0:
            index, vote = index[has_vote], vote[has_vote]
            pulls = vote * (index - np.median(index))
            vote[[pulls.argmin(), pulls.argmax()]] = 0
            pooled[step] = 1 + min(others / _ENOUGH_ITEMS, 1) * (vote @ index / vote.sum() - 1)
    return pooled
