"""Value at risk: a quantile."""

from dataclasses import dataclass
from typing import NamedTuple

from risk_agents._checks import number
from risk_agents._compile import compiled
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure, argsort, weigh_ties

_SLACK = 1e-12  # 0.1 + 0.7 falls short of 0.8, but only by rounding


@dataclass(frozen=True)
class VaR(RiskMeasure):
    """Value at risk: the least m with P(v <= m) >= alpha. It is blind to how bad the outcomes above m are.

    Args:
        alpha: In (0, 1]. 0.5 is the median, and 1 the worst case.
    """

    _specs = {"var": None}
    alpha: float

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, "(]")

    def _kernel(self) -> Kernel:
        return VaRKernel(1.0 - self.alpha)


class VaRKernel(NamedTuple):
    tail: float

    @compiled
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """Go down from the largest outcome, until more than `tail` of the probability lies at or above it."""
        argsort(v, scratch)
        above = value = 0.0
        for rank in range(len(v) - 1, -1, -1):
            i = int(scratch[rank])
            if p[i] > 0:
                value, above = v[i], above + p[i]
                if above > self.tail + min(_SLACK, self.tail):
                    break
        weigh_ties(value, v, p, weights)
        return value, 0.0
