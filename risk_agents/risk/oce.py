"""Optimised certainty equivalents, for any convex loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import compiled
from risk_agents._types import Floats
from risk_agents.risk.base import EPSILON, Kernel, Result, RiskMeasure, normalise, risk_of, support
from risk_agents.risk.cvar import mean_cvar_kernel
from risk_agents.risk.losses import LINEAR, Loss, LossCode, PiecewiseLinear, UserLoss, as_loss, expected_loss, loss_at
from risk_agents.risk.mean import MeanKernel
from risk_agents.risk.user_functions import PROBES

_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, init=False)
class OCE(RiskMeasure):
    """Optimised certainty equivalent: the least value of m + E[loss(v - m)] over all m.

    Args:
        loss: `losses.PiecewiseLinear`, or your own convex function with loss(0) = 0 and loss(x) >= x.

    Raises:
        ValueError: The loss is not convex, or lies below x somewhere.
    """

    _specs = {"oce": PiecewiseLinear}
    _curvature = 1
    loss: Loss

    def __init__(self, loss: Callable[[float], float]) -> None:
        object.__setattr__(self, "loss", as_loss(loss))
        if isinstance(loss, PiecewiseLinear):
            number("gamma1 of an OCE", loss.gamma1, 1)
            number("gamma2 of an OCE", loss.gamma2, 0, 1)
            return
        x = np.array(PROBES)
        y = self.loss.probed if isinstance(self.loss, UserLoss) else self.loss(x)
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        if (np.diff(np.diff(y) / np.diff(x)) < -1e-9).any():
            raise ValueError(f"An OCE loss must be convex, and {self.loss} is not. UBSR takes any rising loss.")
        if (y < x - 1e-9).any():
            raise ValueError(f"An OCE loss needs slope 1 at 0, so that loss(x) >= x; rescale {self.loss}.")

    def _kernel(self) -> Kernel:
        loss = self.loss._code()
        if loss.kind != LINEAR:
            return OCEKernel(loss)
        return mean_cvar_kernel(loss.b, (1 - loss.b) / (loss.a - loss.b) if loss.b < 1 else 1.0)


class OCEKernel(NamedTuple):
    loss: LossCode

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """The least value of m + E[l(v - m)]."""
        loss = self.loss
        low, high = support(v, p)
        if loss_at(loss, low - high) == low - high or loss_at(loss, high - low) == high - low:
            # A loss with slope 1 on one side gives the mean. Its minimum lies at an end, which a search nears slowly.
            mean: Result = risk_of(MeanKernel(), v, p, weights, scratch, hint)
            return mean
        h = 1e-7 * min(high - low, 1.0) + 16 * EPSILON * max(abs(low), abs(high))
        m, value = _by_parabolas(loss, v, p, low, high, hint)
        if math.isnan(value):
            m, value = _by_golden_section(loss, v, p, low, high)
            value = high if value > high else value  # a steep loss overflows a little below the top
        if len(weights):
            # At a kink, mix the slopes on its two sides so that the weights sum to 1.
            lower = (expected_loss(loss, v, p, m + h) - expected_loss(loss, v, p, m + 2 * h)) / h
            upper = (expected_loss(loss, v, p, m - 2 * h) - expected_loss(loss, v, p, m - h)) / h
            mix = min(max((1.0 - lower) / (upper - lower), 0.0), 1.0) if upper > lower else 0.5
            for i in range(len(v)):
                x = v[i] - m
                rise = (1.0 - mix) * (loss_at(loss, x - h) - loss_at(loss, x - 2 * h))
                rise += mix * (loss_at(loss, x + 2 * h) - loss_at(loss, x + h))
                weights[i] = p[i] * max(rise, 0.0) if p[i] > 0 else 0.0
            normalise(weights, p)
        return value, m


@compiled
def _by_parabolas(loss: LossCode, v: Floats, p: Floats, low: float, high: float, m: float) -> Result:
    """The best m and its value, by Newton steps from `m`. They are few if l is smooth; otherwise the value is NaN."""
    h, resolution = 2e-5 * (high - low), 8 * EPSILON * max(abs(low), abs(high))
    m = m if low < m < high else 0.5 * (low + high)
    here = m + expected_loss(loss, v, p, m)
    for _ in range(8):
        above = m + h + expected_loss(loss, v, p, m + h)
        below = m - h + expected_loss(loss, v, p, m - h)
        bend = (above - here) + (below - here)
        if not 100 * resolution < bend < math.inf:
            break
        step = 0.5 * h * (below - above) / bend
        predicted = here - 0.5 * bend * (step / h) ** 2
        m = min(max(m + step, low), high)
        here = m + expected_loss(loss, v, p, m)
        if abs(step) <= h and abs(here - predicted) <= resolution and bend < 1e-3 * h:
            return m, here
    return m, math.nan


@compiled
def _by_golden_section(loss: LossCode, v: Floats, p: Floats, low: float, high: float) -> Result:
    """The best m and its value, by golden-section search. It works for any convex l, also one with kinks."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = left + expected_loss(loss, v, p, left), right + expected_loss(loss, v, p, right)
    for _ in range(80):
        if math.isnan(at_left + at_right):
            return left, math.nan
        if not low < left < right < high:
            break
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = left + expected_loss(loss, v, p, left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = right + expected_loss(loss, v, p, right)
    return left, min(at_left, at_right)
