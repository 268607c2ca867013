"""Exponential smoothing, and the combination of two forecasts. Row t of each result is known before step t."""

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints

_PRIOR = 25.0  # the precision of an item's weight about the shop's: a standard deviation of a fifth
_EMPTY_VOTES = 1.0  # votes for a weight of 0, so that the weight stays there until there is evidence
_ERROR_DECAY, _WARM_UP = 0.98, 3


def smoothed(sales: Floats, factor: Floats, alpha: float, restart: Ints) -> Floats:
    """The level, to be multiplied by `factor`. It is NaN until an item's first sale, and starts anew at `restart`."""
    levels = np.empty((len(sales) + 1, sales.shape[1]))
    _smooth(sales, factor, alpha, restart, np.zeros((2, sales.shape[1])), levels)
    return levels


@kernel
def _smooth(sales: Floats, factor: Floats, alpha: float, restart: Ints, sums: Floats, levels: Floats) -> None:
    """Divide smoothed sales by smoothed factors. The past decays with the factor, so a closed day changes nothing."""
    for step in range(len(levels)):
        for item in range(levels.shape[1]):
            levels[step, item] = sums[0, item] / sums[1, item]
            if step < len(sales) and sales[step, item] >= 0 and factor[step, item] > 0:
                kept = (step != restart[item]) / (1 + alpha * factor[step, item])
                sums[0, item] = kept * sums[0, item] + sales[step, item]
                sums[1, item] = kept * sums[1, item] + factor[step, item]


def combination_weights(sales: Floats, one: Floats, other: Floats, restart: Ints, memory: float) -> Floats:
    """The weight in [0, 1] of the forecast `other` against `one`, by least squares over about `memory` steps.

    Errors are relative to the item's own variance, so the unit does not matter. Each item's weight is shrunk towards
    that of the whole shop, as in a random-effects model.
    """
    weights = np.empty((len(sales) + 1, sales.shape[1]))
    _regress(sales, one, other, restart, 1 - 1 / memory, np.zeros((9, sales.shape[1])), weights)
    return weights


@kernel
def _regress(
    sales: Floats, one: Floats, other: Floats, restart: Ints, decay: float, state: Floats, weights: Floats
) -> None:
    products, squares, slopes, votes, errors = state[0], state[1], state[2], state[3], state[4:]
    for step in range(len(sales)):
        _shrink(products, squares, slopes, votes, weights[step])
        for item in range(len(products)):
            y, x = sales[step, item] - one[step, item], other[step, item] - one[step, item]
            if step == restart[item]:
                for part in range(len(state)):
                    state[part, item] = 0.0
            elif np.isfinite(x * y):
                # The floor keeps a single step from counting for more than the prior.
                precision = 1 / max(_variance(errors, item, sales[step, item], y, y - x), x * x / _PRIOR, 1e-300)
                products[item] = decay * products[item] + x * y * precision
                squares[item] = decay * squares[item] + x * x * precision
    _shrink(products, squares, slopes, votes, weights[-1])


@inlined
def _variance(sums: Floats, item: int, sold: float, one_error: float, other_error: float) -> float:
    """Return the better forecast's error variance before this step, then update it. Infinite until there are sales.

    If it included this step's error, an intermittent item's sales would count for less than its zeros. Errors are
    winsorised, so that a shift in level stands out for some steps.
    """
    steps, sales, sizes = sums[2, item], sums[3, item], sums[4, item]
    is_known = steps > _WARM_UP and sales > 0
    before = min(sums[0, item], sums[1, item]) / steps if is_known else np.inf
    for which, error in enumerate((one_error, other_error)):
        most = max(9 * sums[which, item] / steps, (sizes / sales) ** 2) if is_known else np.inf
        sums[which, item] = _ERROR_DECAY * sums[which, item] + min(error * error, most)
    sums[2, item] = _ERROR_DECAY * steps + 1
    if sold > 0:
        sums[3, item], sums[4, item] = _ERROR_DECAY * sales + 1, _ERROR_DECAY * sizes + sold
    return before


@inlined
def _shrink(products: Floats, squares: Floats, slopes: Floats, votes: Floats, out: Floats) -> None:
    """Write each item's weight to `out`: the shop's weight, plus the item's own shrunken deviation from it.

    An item has at most one vote in the shop's weight. The two that pull it furthest count only for themselves.
    """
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
        rest, n = total, all_votes
        for extreme in (lowest, highest):
            if extreme != item:
                rest, n = rest - slopes[extreme], n - votes[extreme]
        shop = _garrotte(rest / n, 1 / (_PRIOR * n))
        own = _garrotte(slopes[item] - votes[item] * shop, votes[item] / (squares[item] + _PRIOR))
        out[item] = min(max(shop + own, 0.0), 1.0)


@inlined
def _garrotte(estimate: float, variance: float) -> float:
    """Breiman's shrinkage: 0 for an estimate that may be noise, and almost no change for a clear one."""
    return estimate - variance / estimate if estimate * estimate > variance else 0.0
