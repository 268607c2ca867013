"""Utility-based shortfall risk, for any rising loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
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

    _specs = {"soft-quantile": losses.SoftQuantile, "polynomial": losses.PolynomialMixed}
    _specs["piecewise-linear"] = losses.PiecewiseLinear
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

    def _shortfall_loss(self) -> LossCode:
        return self.loss._code()


class ShortfallKernel(NamedTuple):
    loss: LossCode

    @kernel
    def risk(self, v: Floats, p: Floats, weights: Floats, order: Ints, hint: float) -> Result:
        """The least m with E[l(v - m)] <= 0: false position (Illinois), with bisection to bound the work."""
        loss = self.loss
        low, high = support(v, p)
        spread, resolution = high - low, 2 * EPSILON * max(abs(low), abs(high))
        at_low, at_high = expected_loss(loss, v, p, low), expected_loss(loss, v, p, high)
        if math.isnan(at_low) or math.isnan(at_high):
            return math.nan, 0.0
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
            at_m = expected_loss(loss, v, p, m)
            if math.isnan(at_m):
                return math.nan, 0.0
            if at_m > 0:
                at_high *= 0.5 if side > 0 else 1.0
                low, at_low, side = m, at_m, 1
            else:
                at_low *= 0.5 if side < 0 else 1.0
                high, at_high, side = m, at_m, -1
        for i in range(len(weights)):
            x = v[i] - high
            h = 1e-6 * abs(x) + 1e-9 * min(spread, 1.0)
            weights[i] = p[i] * (loss_at(loss, x + h) - loss_at(loss, x - h)) / h if p[i] > 0 else 0.0
        normalise(weights, p)
        return high, 0.0
