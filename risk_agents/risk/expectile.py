"""Expectiles, and their two limits: the best and the worst case."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import compiled, vectorised
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure, normalise, support, weigh_ties
from risk_agents.risk.losses import LINEAR, LossCode
from risk_agents.risk.mean import MeanKernel


@dataclass(frozen=True)
class Expectile(RiskMeasure):
    """The m with tau E[(v - m)+] = (1 - tau) E[(m - v)+]: a mean that weighs the costs above it more.

    Args:
        tau: In [0, 1]. 0.5 is the mean, and 1 the worst case; below 0.5 seeks risk.
    """

    _specs = {"expectile": None}
    tau: float

    def __post_init__(self) -> None:
        number("tau", self.tau, 0, 1)

    def _kernel(self) -> Kernel:
        return expectile_kernel(self.tau)

    @property
    def _curvature(self) -> int:
        return int(np.sign(self.tau - 0.5))

    def _shortfall_loss(self) -> LossCode:
        return LossCode(LINEAR, float(self.tau), 1.0 - float(self.tau))


def expectile_kernel(tau: float) -> Kernel:
    """The kernel of an expectile. The best case, the mean and the worst case have faster ones of their own."""
    if tau in (0, 1):
        return ExtremeKernel(bool(tau))
    return MeanKernel() if tau == 0.5 else ExpectileKernel(float(tau))


class ExpectileKernel(NamedTuple):
    tau: float

    @vectorised
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """The mean with outcomes above m weighted tau and the rest 1 - tau; exact once the split repeats."""
        tau, m = self.tau, hint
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
            normalise(weights, p)
        return m, m


class ExtremeKernel(NamedTuple):
    worst: bool

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        low, high = support(v, p)
        value = high if self.worst else low
        weigh_ties(value, v, p, weights)
        return value, 0.0
