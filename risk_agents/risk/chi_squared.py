"""The worst mean within a chi-squared ball."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from risk_agents._checks import number
from risk_agents._compile import compiled
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure, mass_at, normalise, support, weigh_ties
from risk_agents.risk.mean import MeanKernel


@dataclass(frozen=True)
class ChiSquared(RiskMeasure):
    """The worst mean over all q with sum (q - p)^2 / p <= radius: a distributionally robust expectation.

    Args:
        radius: At least 0. A small one gives the mean plus sqrt(radius) standard deviations.
    """

    _specs = {"chi-squared": None}
    _curvature = 1
    radius: float

    def __post_init__(self) -> None:
        number("radius", self.radius, 0)

    def _kernel(self) -> Kernel:
        return ChiSquaredKernel(float(self.radius)) if self.radius else MeanKernel()


class ChiSquaredKernel(NamedTuple):
    radius: float

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """The worst q is in proportion to p (v - floor)+. The floor rises until no more outcomes drop below it."""
        low, top = support(v, p)
        if low == top or (1 + self.radius) * mass_at(top, v, p) >= 1:
            weigh_ties(top, v, p, weights)
            return top, 0.0
        span, floor, value, dropped = top - low, -math.inf, 0.0, -1.0
        for i in range(len(v)):  # scaled to [-1, 0], so that squares cannot overflow
            scratch[i] = (v[i] - top) / span if p[i] > 0 else 0.0
        for _ in range(len(v) + 1):
            mass = outside = mean = variance = 0.0
            for i in range(len(v)):
                kept = scratch[i] > floor
                mass += p[i] * kept
                outside += p[i] * (not kept)
                mean += p[i] * kept * scratch[i]
            room = self.radius * mass - outside
            if outside == dropped or room <= 0:
                break
            mean, dropped = mean / mass, outside
            for i in range(len(v)):
                variance += p[i] / mass * (scratch[i] > floor) * (scratch[i] - mean) ** 2
            value = mean + math.sqrt(variance * room)
            floor = max(floor, mean - math.sqrt(variance / room))
        for i in range(len(weights)):
            weights[i] = p[i] * max(scratch[i] - floor, 0.0)
        normalise(weights, p)
        return top + span * value, 0.0
