"""Multiplicative seasonal indices: ratios to the centred moving average, trusted as far as they have foretold sales."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.histories.cycles import Cycle
from risk_agents.applications.histories.smoothing import combination_weights, smoothed

_DECAY = 0.98  # of an index's past, with each cycle
_NEIGHBOURS = 1 / 20  # of a cycle, on each side, that a smooth index takes in
_ALPHA = 0.05  # of the level under which two indices are compared
_MEMORY = 100  # steps of that comparison, or three cycles if those are more
_ENOUGH_ITEMS = 5


class _Indices(NamedTuple):
    """By step and item, as known `horizon` steps before; NaN until a whole cycle has passed."""

    sharp: Floats
    smooth: Floats
    votes: Floats  # in the shop's index: more for an item that sells in most steps, and for more cycles


def seasonalised(sales: Floats, factor: Floats, cycle: Cycle, horizon: int, restart: Ints) -> Floats:
    """`factor`, times the cycle's index. That moves from 1 towards the shop's indices, and then the item's own."""
    n, width = sales.shape[1], int(cycle.length * _NEIGHBOURS)
    if len(sales) <= cycle.length:
        return factor
    own = _Indices(*(np.full(factor.shape, np.nan) for _ in range(3)))
    sums, window = np.zeros((3, cycle.length, n)), np.zeros((4, n))
    _ratios(sales, factor, cycle.seasons, width, horizon, sums, window, np.full(n, -1), np.zeros(n, np.int64), own)
    pooled_sharp, pooled_smooth = _pooled(own.sharp, own.votes), _pooled(own.smooth, own.votes)
    current = factor.copy()

    def move_towards(candidate: Floats) -> None:
        known = np.where(np.isnan(candidate[: len(sales)]), np.nan, sales)
        one, other = (smoothed(known, each, _ALPHA, restart)[:-1] * each[: len(sales)] for each in (current, candidate))
        weights = combination_weights(known, one, other, restart, max(3 * cycle.length, _MEMORY))
        _move(current, candidate, weights, horizon)

    if width:
        move_towards(factor * pooled_smooth)
        move_towards(factor * own.smooth)
        move_towards(
            current
            * np.divide(pooled_sharp, pooled_smooth, np.full_like(pooled_sharp, np.nan), where=pooled_smooth > 0)
        )
    else:
        move_towards(factor * pooled_sharp)
    move_towards(factor * own.sharp)
    return current


@kernel
def _move(current: Floats, candidate: Floats, weights: Floats, horizon: int) -> None:
    for step in range(len(current)):
        known = min(max(step - horizon, 0), len(weights) - 1)
        for item in range(current.shape[1]):
            if candidate[step, item] >= 0:
                current[step, item] += weights[known, item] * (candidate[step, item] - current[step, item])


@kernel
def _ratios(
    sales: Floats, base: Floats, seasons: Ints, width: int, horizon: int, sums: Floats, window: Floats, start: Ints,
    taken: Ints, out: _Indices,
) -> None:  # fmt: skip
    """A step's sales are set against the cycle around it, once that has passed."""
    sold, expected, cycles, length = sums[0], sums[1], sums[2], sums.shape[1]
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
                        mean = base[at, item] * window[0, item] / window[1, item]
                        sold[slot, item] = _DECAY * sold[slot, item] + sales[at, item]
                        expected[slot, item] = _DECAY * expected[slot, item] + mean
                        cycles[slot, item] = _DECAY * cycles[slot, item] + (window[2, item] / length) ** 2
                    taken[item] += 1
            near_sold = near_expected = 0.0
            for offset in range(-width, width + 1):
                slot, share = (
                    season + offset + length * ((season + offset < 0) - (season + offset >= length)),
                    width + 1 - abs(offset),
                )
                near_sold += share * sold[slot, item]
                near_expected += share * expected[slot, item]
            out.sharp[step, item] = (
                sold[season, item] / expected[season, item] if expected[season, item] > 0 else np.nan
            )
            out.smooth[step, item] = near_sold / near_expected if near_expected > 0 else np.nan
            out.votes[step, item] = cycles[season, item]


def _pooled(indices: Floats, votes: Floats) -> Floats:
    """The shop's index, as a column: a mean without the two items that pull it furthest up and down.

    It fades in with the number of items, so that one more changes little.
    """
    pooled = np.full((len(indices), 1), np.nan)
    for step, (index, vote) in enumerate(zip(indices, votes, strict=True)):
        if (others := np.count_nonzero(has_vote := (vote > 0) & (index >= 0)) - 2) > 0:
            index, vote = index[has_vote], vote[has_vote]
            pulls = vote * (index - np.median(index))
            vote[[pulls.argmin(), pulls.argmax()]] = 0
            pooled[step] = 1 + min(others / _ENOUGH_ITEMS, 1) * (vote @ index / vote.sum() - 1)
    return pooled
