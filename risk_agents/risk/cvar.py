"""Conditional value at risk, alone or mixed with the mean."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import inlined, vectorised
from risk_agents._types import Floats
from risk_agents.risk.base import Kernel, Result, RiskMeasure, normalise, support
from risk_agents.risk.mean import MeanKernel


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """Conditional value at risk: the mean of the worst 1 - alpha of outcomes.

    Args:
        alpha: In [0, 1). 0 is the mean, and close to 1 it nears the worst case.
    """

    _specs = {"cvar": None}
    _curvature = 1
    alpha: float

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, "[)")

    def _kernel(self) -> Kernel:
        return mean_cvar_kernel(0.0, 1 - self.alpha)


@dataclass(frozen=True)
class MeanCVaR(RiskMeasure):
    """eta times the mean, plus 1 - eta times CVaR(alpha), so that every outcome keeps some weight.

    Args:
        eta: The mean's weight, in [0, 1].
        alpha: The level of the CVaR, in [0, 1).
    """

    _specs = {"mean-cvar": None}
    _curvature = 1
    eta: float
    alpha: float

    def __post_init__(self) -> None:
        number("eta", self.eta, 0, 1)
        number("alpha", self.alpha, 0, 1, "[)")

    def _kernel(self) -> Kernel:
        return mean_cvar_kernel(self.eta, 1 - self.alpha)


def mean_cvar_kernel(eta: float, tail: float) -> Kernel:
    """The kernel of eta times the mean plus 1 - eta times the mean of the worst `tail` of outcomes."""
    return MeanKernel() if eta == 1 or tail == 1 else MeanCVaRKernel(float(eta), float(tail))


class MeanCVaRKernel(NamedTuple):
    eta: float
    tail: float

    @vectorised
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """eta E[v] + (1 - eta) (q + E[(v - q)+] / tail), where q is the quantile at 1 - tail.

        The search moves the index k until v[k] is that quantile. The hint is k + 1, so that 0 means none.
        """
        eta, tail, k = self.eta, self.tail, int(hint) - 1
        low, high = -math.inf, math.inf
        attempt = 0
        if k < 0:  # without a hint, start at the largest outcome, since a small tail's quantile is near it
            k, top = 0, v[0]
            for i in range(1, len(v)):
                k, top = (i, v[i]) if v[i] > top else (k, top)
        while True:
            q = v[k]
            mean = excess = above = equal = 0.0
            for i in range(len(v)):
                mean += p[i] * v[i]
                excess += p[i] * (v[i] - q if v[i] > q else 0.0)
                above += p[i] if v[i] > q else 0.0
                equal += p[i] if v[i] == q else 0.0
            if above > tail:
                low = q
            elif above + equal < tail:
                high = q
            else:
                break
            # The quantile is mostly a neighbour of the last one. If not, bisect.
            attempt += 1
            target = q
            if attempt > 3:
                least, most = support(v, p)
                target = 0.5 * (max(low, least) + min(high, most))
            following = _nearest_between(v, low, high, target)
            if following < 0:
                break
            k = following
        if len(weights):
            share = min(max((tail - above) / equal, 0.0), 1.0) if equal > 0 else 0.0
            for i in range(len(v)):
                in_tail = 1.0 if v[i] > q else share if v[i] == q else 0.0
                weights[i] = p[i] * (eta + (1.0 - eta) * in_tail / tail)
            normalise(weights, p)
        return eta * mean + (1.0 - eta) * (q + excess / tail), k + 1.0


@inlined
def _nearest_between(v: Floats, low: float, high: float, target: float) -> int:
    """The index of the outcome in (low, high) that is nearest to `target`, or -1 if there is none."""
    nearest, distance = -1, math.inf
    for i in range(len(v)):
        gap = abs(v[i] - target) if (v[i] > low) & (v[i] < high) else math.inf
        nearest = i if gap < distance else nearest
        distance = min(gap, distance)
    return nearest


def tail_mean(samples: Floats, share: float) -> Any:
    """The CVaR of equally likely samples, along the last axis: the mean of their worst `share`."""
    count = share * samples.shape[-1]
    weights = np.clip(count - np.arange(samples.shape[-1]), 0, 1) / count
    return np.sort(samples, axis=-1)[..., ::-1] @ weights
