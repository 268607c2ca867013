"""Entropic value at risk: the worst mean within a ball of relative entropy."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from risk_agents._checks import number
from risk_agents._compile import compiled
from risk_agents._types import Floats
from risk_agents.risk.base import EPSILON, Kernel, Result, RiskMeasure, mass_at, normalise, support, weigh_ties
from risk_agents.risk.mean import MeanKernel


@dataclass(frozen=True)
class EVaR(RiskMeasure):
    """Entropic value at risk: the worst mean over all q with KL(q, p) <= -log(1 - alpha). It is at least CVaR(alpha).

    Args:
        alpha: In [0, 1). 0 is the mean.
    """

    _specs = {"evar": None}
    _curvature = 1
    alpha: float

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, "[)")

    def _kernel(self) -> Kernel:
        return EVaRKernel(-math.log1p(-self.alpha)) if self.alpha else MeanKernel()


class EVaRKernel(NamedTuple):
    radius: float

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """The least (log E[exp(b v)] + radius) / b over b > 0: Newton steps to the b whose tilt has that entropy."""
        low, top = support(v, p)
        if low == top or math.log(mass_at(top, v, p)) + self.radius >= 0:
            weigh_ties(top, v, p, weights)
            return top, hint
        span, below, above, is_last = top - low, 0.0, math.inf, False
        per_span = 1.0 / max(span, 1e-300)
        b = hint if hint > 0 else 4 * math.sqrt(self.radius)  # in units of 1 / span
        for _ in range(200):
            total = less_one = first = second = 0.0
            for i in range(len(v)):
                x = min((v[i] - top) * per_span, 0.0)
                if b < 0.5:
                    rise = math.expm1(b * x)
                    scratch[i] = p[i] * (rise + 1.0)
                else:
                    tilt = math.exp(b * x)
                    rise = tilt - 1.0
                    scratch[i] = p[i] * tilt
                total += scratch[i]
                less_one += p[i] * rise  # total - 1, without cancellation
                first += scratch[i] * x
                second += scratch[i] * x * x
            mean = first / total
            log_total = math.log1p(less_one) if total > 0.5 else math.log(total)
            excess = b * mean - log_total - self.radius  # the tilt's relative entropy, beyond the radius
            slope = b * (second / total - mean * mean)  # the derivative of that in b
            value = top + span * (log_total + self.radius) / b
            if len(weights) == 0 and abs(excess) * max(b, 1.0) < 1e-5 * b * slope:  # a parabola is exact to rounding
                return min(value - 0.5 * span * excess * excess / (b * b * slope), top), b - excess / slope
            is_near = excess * excess <= EPSILON * b * b * slope  # the value's error is of second order
            # Between two nearly tied tops the slope is all rounding, and a further step could make b negative.
            if is_last or (is_near and (len(weights) == 0 or 2 * abs(excess) >= b * slope)):
                break
            if is_near:  # the weights' error is of first order, so they need one more step
                b, is_last = b - excess / slope, True
                continue
            below, above = (below, b) if excess > 0 else (b, above)
            b = b - excess / slope if slope > 0 else math.inf
            if not below < b < min(above, 4 * below if below > 0 else math.inf):
                b = 4 * below if above > 4 * below > 0 else 0.5 * (below + above)
        for i in range(len(weights)):
            weights[i] = scratch[i]
        normalise(weights, p)
        return min(value, top), b
