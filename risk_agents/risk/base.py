"""What every risk measure shares.

A measure reaches compiled code as its kernel: a named tuple of its parameters, with one compiled method

    risk(v, p, weights, order, hint) -> (the risk, the next hint)

for outcomes `v` with probabilities `p` that sum to 1 (zeros allowed). Unless `weights` is empty, it also fills it
with the gradient in `v`: the reweighted probabilities. `order` is scratch space as long as `v`. A `hint` starts at 0,
and speeds up the next call on similar outcomes. Callers compile once for each type of kernel, whatever its parameters.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats
from risk_agents._compile import inlined, kernel, method_call
from risk_agents._types import Floats, Ints
from risk_agents.risk.losses import LossCode
from risk_agents.risk.probabilities import as_distribution
from risk_agents.risk.user_functions import not_finite

Kernel: TypeAlias = Any
Result: TypeAlias = tuple[float, float]
NO_WEIGHTS = np.empty(0)
EPSILON = float(np.finfo(float).eps)

risk_of = method_call("risk")


class RiskMeasure(ABC):
    """The base class of all measures. A measure turns a random cost into the sure cost that is as bad.

    Measures are immutable, and can be compared, hashed and pickled. Call one as `risk(values, probs)`.
    """

    # The names for `parse_risk`, each with the loss that takes the parameters, or None if the measure does.
    _specs: ClassVar[dict[str, Any]] = {}

    @abstractmethod
    def _kernel(self) -> Kernel: ...

    def _shortfall_loss(self) -> LossCode | None:
        """The loss l with E[l(v - risk)] = 0, if the measure is a UBSR."""
        return None

    def __call__(self, values: ArrayLike, probs: ArrayLike | None = None) -> float:
        """The risk of a random cost.

        Args:
            values: The costs that can occur.
            probs: Their probabilities; by default all equal.

        Returns:
            The risk, in the unit of `values`.

        Raises:
            ValueError: A value is missing or infinite, or `probs` is no distribution.
        """
        return self._apply(values, probs)[0]

    def reweight(self, values: ArrayLike, probs: ArrayLike | None = None) -> Floats:
        """The probabilities that the measure acts on: its gradient in `values`.

        Args:
            values: The costs that can occur.
            probs: Their probabilities; by default all equal.

        Returns:
            One probability for each value.

        Raises:
            ValueError: A value is missing or infinite, or `probs` is no distribution.
        """
        return self._apply(values, probs)[1]

    def _apply(self, values: ArrayLike, probs: ArrayLike | None) -> tuple[float, Floats]:
        v = floats("values", values).copy()
        if v.ndim != 1 or not v.size:
            raise ValueError(f"values must be a non-empty list of numbers, got shape {v.shape}.")
        if not np.isfinite(v).all():
            at = int(np.isfinite(v).argmin())
            raise ValueError(f"values must be finite, but values[{at}] is {v[at]}.")
        p = np.full(v.size, 1 / v.size) if probs is None else as_distribution("probs", probs, v.size)
        weights = np.empty(v.size)
        risk = risk_value(self._kernel(), v, p, weights, np.empty(v.size, np.int32))
        if not math.isfinite(risk):
            raise not_finite("The risk")
        return risk, weights


def require_measure(risk: object) -> RiskMeasure:
    if not isinstance(risk, RiskMeasure):
        hint = f"parse_risk({risk!r})" if isinstance(risk, str) else "Mean() or Expectile(0.9)"
        raise TypeError(f"risk must be a risk measure such as {hint}, got {risk!r}.")
    return risk


@kernel
def risk_value(measure: Kernel, v: Floats, p: Floats, weights: Floats, order: Ints) -> float:
    """The risk from a cold start, for callers that keep no hints."""
    return float(risk_of(measure, v, p, weights, order, 0.0)[0])


@inlined
def support(v: Floats, p: Floats) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for i in range(len(v)):
        if p[i] > 0:
            low, high = min(low, v[i]), max(high, v[i])
    return low, high


@kernel
def normalise(weights: Floats, p: Floats) -> None:
    """Scale to sum 1. Where a loss is flat or vertical, any distribution is as good as `p`."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for i in range(len(weights)):
        weights[i] = weights[i] / total if 0 < total < math.inf else p[i]
