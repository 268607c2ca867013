"""Utility-based shortfall risk, for any rising loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_agents._compile import compiled
from risk_agents._types import Floats
from risk_agents.risk import losses
from risk_agents.risk.base import EPSILON, Kernel, Result, RiskMeasure, normalise, support
from risk_agents.risk.expectile import expectile_kernel
from risk_agents.risk.losses import LINEAR, Loss, LossCode, UserLoss, as_loss, expected_loss, loss_at


@dataclass(frozen=True, init=False)
class UBSR(RiskMeasure):
    """Utility-based shortfall risk: the least m with E[loss(v - m)] <= 0.

    Args:
        loss: One of `risk_agents.losses`, or your own function of one number that rises and is 0 at 0.

    Raises:
        ValueError: The loss falls somewhere, is not 0 at 0, or is never positive.
    """

    _specs = {
        "soft-quantile": losses.SoftQuantile,
        "polynomial": losses.PolynomialMixed,
        "piecewise-linear": losses.PiecewiseLinear,
    }
    loss: Loss

    def __init__(self, loss: Callable[[float], float]) -> None:
        object.__setattr__(self, "loss", as_loss(loss))
        if isinstance(self.loss, UserLoss) and self.loss.probed[-1] <= 0:
            raise ValueError("A UBSR loss must be positive above 0, or every cost is acceptable.")

    def _kernel(self) -> Kernel:
        loss = self.loss._code()
        if loss.kind == LINEAR:
            return expectile_kernel(loss.a / (loss.a + loss.b))
        return ShortfallKernel(loss)

    @property
    def _curvature(self) -> int | None:
        if isinstance(self.loss, losses.PiecewiseLinear):
            return int(np.sign(self.loss.gamma1 - self.loss.gamma2))
        return None

    def _shortfall_loss(self) -> LossCode:
        return self.loss._code()


class ShortfallKernel(NamedTuple):
    loss: LossCode

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """The least m with E[l(v - m)] <= 0: secant steps from the last root, with bisection to bound the work."""
        loss = self.loss
        low, high = support(v, p)
        span, resolution = high - low, 2 * EPSILON * max(abs(low), abs(high))
        m = hint if low < hint < high else 0.5 * (low + high)
        before, at_before, width = math.nan, math.nan, span
        for attempt in range(400):
            if high - low <= resolution:
                break
            at_m = expected_loss(loss, v, p, m)
            if math.isnan(at_m):
                return math.nan, 0.0
            low, high = (m, high) if at_m > 0 else (low, m)
            step = at_m * (m - before) / (at_before - at_m) if attempt else math.copysign(1e-4 * span, at_m)
            if abs(step) < 0.9 * resolution:  # far enough to land beyond the root, and so close the bracket
                step = 0.9 * resolution if at_m > 0 else -0.9 * resolution
            before, at_before, m = m, at_m, m + step
            # After the first few steps, every two must halve the bracket.
            is_slow = attempt >= 8 and attempt % 2 == 1 and high - low > 0.5 * width
            if is_slow or not low < m < high:
                m = 0.5 * (low + high)
            if attempt % 2 == 1:
                width = high - low
        for i in range(len(weights)):
            x = v[i] - high
            h = 1e-6 * abs(x) + 1e-9 * min(span, 1.0)
            weights[i] = p[i] * (loss_at(loss, x + h) - loss_at(loss, x - h)) / h if p[i] > 0 else 0.0
        normalise(weights, p)
        return high, high
