"""The mean: E[v]."""

from dataclasses import dataclass
from typing import NamedTuple

from risk_agents._compile import vectorised
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure
from risk_agents.risk.losses import LossCode


@dataclass(frozen=True)
class Mean(RiskMeasure):
    """The expected cost: the risk-neutral measure."""

    _specs = {"mean": None}
    _curvature = 0

    def _kernel(self) -> Kernel:
        return MeanKernel()

    def _shortfall_loss(self) -> LossCode:
        return LossCode()


class MeanKernel(NamedTuple):
    @vectorised
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        total = 0.0
        for i in range(len(v)):
            total += p[i] * v[i]
        for i in range(len(weights)):
            weights[i] = p[i]
        return total, 0.0


def is_neutral(risk: RiskMeasure) -> bool:
    """Whether the measure is the mean, as `Expectile(0.5)` and `CVaR(0)` also are."""
    return isinstance(risk._kernel(), MeanKernel)
