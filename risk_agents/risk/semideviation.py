"""The mean, plus a share of the mean excess over it."""

from dataclasses import dataclass
from typing import NamedTuple

from risk_agents._checks import number
from risk_agents._compile import vectorised
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure
from risk_agents.risk.mean import MeanKernel


@dataclass(frozen=True)
class MeanSemideviation(RiskMeasure):
    """E[v] + kappa E[(v - E[v])+]: a mild caution, under which every outcome keeps some weight.

    Args:
        kappa: In [0, 1]. 0 is the mean.
    """

    _specs = {"mean-semideviation": None}
    _curvature = 1
    kappa: float

    def __post_init__(self) -> None:
        number("kappa", self.kappa, 0, 1)

    def _kernel(self) -> Kernel:
        return SemideviationKernel(float(self.kappa)) if self.kappa else MeanKernel()


class SemideviationKernel(NamedTuple):
    kappa: float

    @vectorised
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        mean = excess = above = 0.0
        for i in range(len(v)):
            mean += p[i] * v[i]
        for i in range(len(v)):
            excess += p[i] * max(v[i] - mean, 0.0)
            above += p[i] * (v[i] > mean)
        for i in range(len(weights)):
            weights[i] = p[i] * (1.0 + self.kappa * ((v[i] > mean) - above))
        return mean + self.kappa * excess, 0.0
