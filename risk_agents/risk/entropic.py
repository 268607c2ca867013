"""The entropic risk, or exponential utility."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import compiled
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure, normalise, support
from risk_agents.risk.losses import EXPONENTIAL, LossCode
from risk_agents.risk.mean import MeanKernel


@dataclass(frozen=True)
class Entropic(RiskMeasure):
    """The entropic risk, log E[exp(beta v)] / beta: the certainty equivalent of exponential utility.

    Args:
        beta: The aversion to risk, in 1 / cost. 0 is the mean; below 0 seeks risk.
    """

    _specs = {"entropic": None}
    beta: float

    def __post_init__(self) -> None:
        number("beta", self.beta)

    def _kernel(self) -> Kernel:
        return EntropicKernel(float(self.beta)) if self.beta else MeanKernel()

    @property
    def _curvature(self) -> int:
        return int(np.sign(self.beta))

    def _shortfall_loss(self) -> LossCode:
        return LossCode(EXPONENTIAL, float(self.beta)) if self.beta else LossCode()


class EntropicKernel(NamedTuple):
    beta: float

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """log E[exp(beta v)] / beta, taken from the dominant outcome so that nothing overflows."""
        beta = self.beta
        low, high = support(v, p)
        top = high if beta > 0 else low
        is_narrow = abs(beta) * (high - low) < 1.0  # then log(exp(x)) would lose digits that log1p(expm1(x)) keeps
        total = 0.0
        for i in range(len(v)):
            x = min(beta * (v[i] - top), 0.0)
            term = p[i] * (math.expm1(x) if is_narrow else math.exp(x))
            total += term
            if len(weights):
                weights[i] = term + p[i] if is_narrow else term
        normalise(weights, p)
        return top + (math.log1p(total) if is_narrow else math.log(total)) / beta, 0.0
