"""One kernel for each family of measures.

A kernel takes outcomes `v` with probabilities `p` that sum to 1 (zeros allowed) and returns their risk.
Unless `weights` is empty, it also fills it with the gradient in `v`: the reweighted probabilities.
Kernels that search take and return a `hint`, which speeds up the next call on similar outcomes.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel, vectorised
from risk_agents._types import Floats, Ints
from risk_agents.risk.losses import LossCode, loss_at
from risk_agents.risk.spectra import spectrum_integral

MEAN, EXPECTILE, MEAN_CVAR, EXTREME, ENTROPIC, SHORTFALL, CERTAINTY_EQUIVALENT, SPECTRAL = range(8)
NO_WEIGHTS = np.empty(0)
EPSILON = float(np.finfo(float).eps)
_GOLDEN = (math.sqrt(5) - 1) / 2


class RiskCode(NamedTuple):
    """A measure as data, so that one compiled kernel serves every parameter."""

    family: int
    a: float = 0.0
    b: float = 0.0
    loss: LossCode = LossCode()
    table: Floats = np.empty((0, 0))


@inlined
def _support(v: Floats, p: Floats) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for i in range(len(v)):
        if p[i] > 0:
            low, high = min(low, v[i]), max(high, v[i])
    return low, high


@kernel
def _normalise(weights: Floats, p: Floats) -> None:
    """Scale to sum 1. Where a loss is flat or vertical, any distribution is as good as `p`."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for i in range(len(weights)):
        weights[i] = weights[i] / total if 0 < total < math.inf else p[i]


@vectorised
def _mean(v: Floats, p: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(v)):
        total += p[i] * v[i]
    for i in range(len(weights)):
        weights[i] = p[i]
    return total


@vectorised
def _expectile(tau: float, v: Floats, p: Floats, weights: Floats, m: float) -> float:
    """The mean with outcomes above m weighted tau and the rest 1 - tau; exact once the split repeats."""
    for attempt in range(len(v) + 2):
        total = mass = 0.0
        above = 0
        for i in range(len(v)):
            weight = p[i] * (tau if v[i] > m else 1.0 - tau)
            total += weight * v[i]
            mass += weight
            above += v[i] > m
        previous, m = m, total / mass
        for i in range(len(v)):
            above -= v[i] > m
        # After the first step m moves one way only; a step back is rounding at a tie.
        if above == 0 or (attempt > 0 and (m - previous) * (tau - 0.5) <= 0):
            break
    if len(weights):
        for i in range(len(v)):
            weights[i] = p[i] * (tau if v[i] > m else 1.0 - tau)
        _normalise(weights, p)
    return m


@inlined
def _nearest_between(v: Floats, low: float, high: float, target: float) -> int:
    nearest, distance = -1, math.inf
    for i in range(len(v)):
        gap = abs(v[i] - target) if (v[i] > low) & (v[i] < high) else math.inf
        nearest = i if gap < distance else nearest
        distance = min(gap, distance)
    return nearest


@vectorised
def _mean_cvar(eta: float, tail: float, v: Floats, p: Floats, weights: Floats, k: int) -> tuple[float, int]:
    """eta E[v] + (1 - eta) (q + E[(v - q)+] / tail), where outcome k is moved to the quantile q."""
    low, high = -math.inf, math.inf
    attempt = 0
    if k < 0:  # cold: a small tail's quantile is near the top
        k, top = 0, v[0]
        for i in range(1, len(v)):
            k, top = (i, v[i]) if v[i] > top else (k, top)
    while True:
        q = v[k]
        mean = excess = above = equal = 0.0
        for i in range(len(v)):
            mean += p[i] * v[i]
            excess += p[i] * (v[i] - q if v[i] > q else 0.0)
            above += p[i] if v[i] > q else 0.0
            equal += p[i] if v[i] == q else 0.0
        if above > tail:
            low = q
        elif above + equal < tail:
            high = q
        else:
            break
        # The quantile is mostly a neighbour of the last one. If not, bisect.
        attempt += 1
        target = q
        if attempt > 3:
            least, most = _support(v, p)
            target = 0.5 * (max(low, least) + min(high, most))
        following = _nearest_between(v, low, high, target)
        if following < 0:
            break
        k = following
    if len(weights):
        share = min(max((tail - above) / equal, 0.0), 1.0) if equal > 0 else 0.0
        for i in range(len(v)):
            in_tail = 1.0 if v[i] > q else share if v[i] == q else 0.0
            weights[i] = p[i] * (eta + (1.0 - eta) * in_tail / tail)
        _normalise(weights, p)
    return eta * mean + (1.0 - eta) * (q + excess / tail), k


@kernel
def _extreme(worst: bool, v: Floats, p: Floats, weights: Floats) -> float:
    low, high = _support(v, p)
    value = high if worst else low
    for i in range(len(weights)):
        weights[i] = p[i] if v[i] == value else 0.0
    _normalise(weights, p)
    return value


@kernel
def _entropic(beta: float, v: Floats, p: Floats, weights: Floats) -> float:
    """log E[exp(beta v)] / beta, taken from the dominant outcome so that nothing overflows."""
    low, high = _support(v, p)
    top = high if beta > 0 else low
    gentle = abs(beta) * (high - low) < 1.0  # log(exp()) would lose the digits that matter
    total = 0.0
    for i in range(len(v)):
        x = min(beta * (v[i] - top), 0.0)
        term = p[i] * (math.expm1(x) if gentle else math.exp(x))
        total += term
        if len(weights):
            weights[i] = term + p[i] if gentle else term
    _normalise(weights, p)
    return top + (math.log1p(total) if gentle else math.log(total)) / beta


@kernel
def _expected_loss(loss: LossCode, v: Floats, p: Floats, m: float) -> float:
    total = 0.0
    for i in range(len(v)):
        if p[i] > 0:
            total += p[i] * loss_at(loss, v[i] - m)
    return total


@kernel
def _shortfall(loss: LossCode, v: Floats, p: Floats, weights: Floats) -> float:
    """The least m with E[l(v - m)] <= 0: false position (Illinois), with bisection to bound the work."""
    low, high = _support(v, p)
    spread, resolution = high - low, 2 * EPSILON * max(abs(low), abs(high))
    at_low, at_high = _expected_loss(loss, v, p, low), _expected_loss(loss, v, p, high)
    if math.isnan(at_low) or math.isnan(at_high):
        return math.nan
    if at_low <= 0:
        high = low
    side = 0
    for attempt in range(240):
        if high - low <= resolution:
            break
        m = low + (high - low) * at_low / (at_low - at_high)
        if attempt % 4 == 3 or not low <= m <= high:
            m = 0.5 * (low + high)
        m = min(max(m, low + 0.5 * resolution), high - 0.5 * resolution)
        at_m = _expected_loss(loss, v, p, m)
        if math.isnan(at_m):
            return math.nan
        if at_m > 0:
            low, at_low, at_high, side = m, at_m, at_high * (0.5 if side > 0 else 1.0), 1
        else:
            high, at_high, at_low, side = m, at_m, at_low * (0.5 if side < 0 else 1.0), -1
    for i in range(len(weights)):
        x = v[i] - high
        h = 1e-6 * abs(x) + 1e-9 * min(spread, 1.0)
        weights[i] = p[i] * (loss_at(loss, x + h) - loss_at(loss, x - h)) / h if p[i] > 0 else 0.0
    _normalise(weights, p)
    return high


@kernel
def _certainty_equivalent(loss: LossCode, v: Floats, p: Floats, weights: Floats) -> float:
    """The least value of m + E[l(v - m)], by golden section: l is convex but may have kinks."""
    low, high = _support(v, p)
    h = 1e-7 * min(high - low, 1.0) + 16 * EPSILON * max(abs(low), abs(high))
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = left + _expected_loss(loss, v, p, left), right + _expected_loss(loss, v, p, right)
    for _ in range(80):
        if math.isnan(at_left + at_right):
            return math.nan
        if not low < left < right < high:
            break
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = left + _expected_loss(loss, v, p, left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = right + _expected_loss(loss, v, p, right)
    if len(weights):
        # At a kink, mix the slopes on its two sides so that the weights sum to 1.
        lower = (_expected_loss(loss, v, p, left + h) - _expected_loss(loss, v, p, left + 2 * h)) / h
        upper = (_expected_loss(loss, v, p, left - 2 * h) - _expected_loss(loss, v, p, left - h)) / h
        mix = min(max((1.0 - lower) / (upper - lower), 0.0), 1.0) if upper > lower else 0.5
        for i in range(len(v)):
            x = v[i] - left
            rise = (1.0 - mix) * (loss_at(loss, x - h) - loss_at(loss, x - 2 * h))
            rise += mix * (loss_at(loss, x + 2 * h) - loss_at(loss, x + h))
            weights[i] = p[i] * max(rise, 0.0) if p[i] > 0 else 0.0
        _normalise(weights, p)
    return min(at_left, at_right)


@kernel
def _argsort(v: Floats, order: Ints) -> None:
    """Shell sort: NumPy's sort allocates, and rows are mostly short."""
    for i in range(len(v)):
        order[i] = i
    gap = 1
    while gap < len(v) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(v)):
            moving, j = order[i], i
            while j >= gap and v[order[j - gap]] > v[moving]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = moving
        gap //= 3


@kernel
def _spectral(table: Floats, v: Floats, p: Floats, weights: Floats, order: Ints) -> float:
    """Each outcome, in rising order, weighs the spectrum's integral over its share of [0, 1]."""
    _argsort(v, order)
    last = len(v) - 1
    while last > 0 and p[order[last]] == 0:
        last -= 1
    level = covered = total = 0.0
    for rank in range(len(v)):
        i = order[rank]
        level += p[i]
        reached = 1.0 if rank >= last else min(max(spectrum_integral(table, level), covered), 1.0)
        total += (reached - covered) * v[i]
        if len(weights):
            weights[i] = reached - covered
        covered = reached
    return total


@inlined
def risk_of(code: RiskCode, v: Floats, p: Floats, weights: Floats, order: Ints, hint: float) -> tuple[float, float]:
    """The risk and the next hint. Start hints at 0; `order` is scratch space as long as `v`."""
    if code.family == MEAN:
        return _mean(v, p, weights), 0.0
    if code.family == EXPECTILE:
        value = _expectile(code.a, v, p, weights, hint)
        return value, value
    if code.family == MEAN_CVAR:
        value, quantile = _mean_cvar(code.a, code.b, v, p, weights, int(hint) - 1)
        return value, quantile + 1.0
    if code.family == EXTREME:
        return _extreme(code.a > 0, v, p, weights), 0.0
    if code.family == ENTROPIC:
        return _entropic(code.a, v, p, weights), 0.0
    if code.family == SHORTFALL:
        return _shortfall(code.loss, v, p, weights), 0.0
    if code.family == CERTAINTY_EQUIVALENT:
        return _certainty_equivalent(code.loss, v, p, weights), 0.0
    return _spectral(code.table, v, p, weights, order), 0.0


@kernel
def risk_value(code: RiskCode, v: Floats, p: Floats, weights: Floats, order: Ints) -> float:
    """`risk_of` from a cold start, as one shared copy for callers that keep no hints."""
    return risk_of(code, v, p, weights, order, 0.0)[0]
