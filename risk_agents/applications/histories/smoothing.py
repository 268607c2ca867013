"""Exponential smoothing, and the combination of two forecasts. Row t of each result is known before step t."""

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints

_PRIOR = 25.0  # the precision of an item's weight about the shop's: a standard deviation of a fifth
_EMPTY_VOTES = 1.0  # for a weight of 0, which thus holds until there is evidence
_ERROR_DECAY = 0.95


def smoothed(sales: Floats, factor: Floats, alpha: float, restart: Ints) -> Floats:
    """The level, to be multiplied by the seasonal `factor`. It is NaN until a sale, and restarts where told."""
    levels = np.empty((len(sales) + 1, sales.shape[1]))
    _smooth(sales, factor, alpha, restart, np.zeros((2, sales.shape[1])), levels)
    return levels


@kernel
def _smooth(sales: Floats, factor: Floats, alpha: float, restart: Ints, sums: Floats, levels: Floats) -> None:
    """Smoothed sales over smoothed factors. The past fades by the factor, so a closed day says nothing."""
    for step in range(len(levels)):
        for item in range(levels.shape[1]):
            levels[step, item] = sums[0, item] / sums[1, item]
            if step < len(sales) and sales[step, item] >= 0 and factor[step, item] > 0:
                kept = (step != restart[item]) / (1 + alpha * factor[step, item])
                sums[0, item] = kept * sums[0, item] + sales[step, item]
                sums[1, item] = kept * sums[1, item] + factor[step, item]


def combination_weights(sales: Floats, one: Floats, other: Floats, restart: Ints, memory: float) -> Floats:
    """The weight in [0, 1] of `other` beside `one`, by least squares on an item's last `memory` steps or so.

    Errors count relative to the item's own, so no unit matters. Its weight is shrunk towards the shop's, as in a
    random-effects model.
    """
    weights = np.empty((len(sales) + 1, sales.shape[1]))
    _regress(sales, one, other, restart, 1 - 1 / memory, np.zeros((7, sales.shape[1])), weights)
    return weights


@kernel
def _regress(
    sales: Floats, one: Floats, other: Floats, restart: Ints, decay: float, state: Floats, weights: Floats
) -> None:
    products, squares, one_errors, other_errors, count = state[0], state[1], state[2], state[3], state[4]
    for step in range(len(sales)):
        _shrink(products, squares, state[5], state[6], weights[step])
        for item in range(len(count)):
            y, x = sales[step, item] - one[step, item], other[step, item] - one[step, item]
            if step == restart[item]:
                products[item] = squares[item] = one_errors[item] = other_errors[item] = count[item] = 0.0
            elif np.isfinite(x * y):
                count[item] = _ERROR_DECAY * count[item] + 1
                one_errors[item] += (y * y - one_errors[item]) / count[item]
                other_errors[item] += ((y - x) ** 2 - other_errors[item]) / count[item]
                # The floor keeps a single step from counting for more than the prior.
                precision = 1 / max(min(one_errors[item], other_errors[item]), x * x / _PRIOR, 1e-300)
                products[item] = decay * products[item] + x * y * precision
                squares[item] = decay * squares[item] + x * x * precision
    _shrink(products, squares, state[5], state[6], weights[-1])


@inlined
def _shrink(products: Floats, squares: Floats, slopes: Floats, votes: Floats, out: Floats) -> None:
    """An item has at most one vote in the shop's weight. The two that pull it furthest count only for themselves."""
    total, all_votes = 0.0, _EMPTY_VOTES
    for item in range(len(out)):
        votes[item] = squares[item] / (squares[item] + _PRIOR)
        slopes[item] = products[item] / (squares[item] + _PRIOR)  # times its vote
        total, all_votes = total + slopes[item], all_votes + votes[item]
    mean, lowest, highest = total / all_votes, 0, 0
    for item in range(len(out)):
        pull = slopes[item] - mean * votes[item]
        lowest = item if pull < slopes[lowest] - mean * votes[lowest] else lowest
        highest = item if pull >= slopes[highest] - mean * votes[highest] else highest
    for item in range(len(out)):
        low, high = item != lowest, item != highest
        rest = total - low * slopes[lowest] - high * slopes[highest]
        shop = rest / (all_votes - low * votes[lowest] - high * votes[highest])
        out[item] = min(max(slopes[item] + (1 - votes[item]) * shop, 0.0), 1.0)
