"""What every risk measure shares.

A measure reaches compiled code as its kernel: a named tuple of its parameters, with one compiled method

    risk(v, p, weights, scratch, hint) -> (the risk, the next hint)

for outcomes `v` with probabilities `p` that sum to 1 (zeros allowed). Unless `weights` is empty, it also fills it
with the gradient in `v`: the reweighted probabilities. `scratch` has room for `measure._scratch(len(v))` numbers.
A `hint` is a warm start for the next call on similar outcomes; 0 at first. Callers compile once for each type of
kernel, whatever its parameters.
"""

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numba import literal_unroll
from numpy.typing import ArrayLike

from risk_agents._checks import floats, number
from risk_agents._compile import compiled, inlined, kernel, method_call
from risk_agents._types import Floats
from risk_agents.risk.losses import Loss, LossCode
from risk_agents.risk.probabilities import as_distribution
from risk_agents.risk.user_functions import not_finite, user_kernel

Kernel: TypeAlias = tuple[object, ...]
Result: TypeAlias = tuple[float, float]  # the risk, and the next hint
NO_WEIGHTS = np.empty(0)
EPSILON = float(np.finfo(float).eps)

risk_of = method_call("risk")


class RiskMeasure:
    """The base class of all measures. A measure turns a random cost into its certainty equivalent.

    Call one as `risk(values, probs)`, and mix them as `0.8 * Mean() + 0.2 * CVaR(0.9)`. For a measure of your own,
    subclass this and write `compute`. The built-in ones are immutable, and can be compared, hashed and pickled.
    """

    # The names for `parse_risk`, each with the loss that takes the parameters, or None if the measure does.
    _specs: ClassVar[dict[str, type[Loss] | None]] = {}

    def __new__(cls, *_arguments: object, **_keywords: object) -> Self:
        if all(getattr(cls, name) is getattr(RiskMeasure, name) for name in ("compute", "__call__", "_kernel")):
            raise TypeError(f"{cls.__name__} needs a method compute(self, values, probs).")
        return super().__new__(cls)

    def compute(self, values: Floats, probs: Floats) -> float:
        """The one method that a measure of your own needs. It is checked on examples at its first use.

        It must be monotone and translation invariant: raising a cost never lowers the result, and adding a constant to
        all costs adds that constant.

        Args:
            values: The costs that can occur, in any order.
            probs: Their probabilities: positive, with the sum 1.
        """
        return self(values, probs)

    def _kernel(self) -> Kernel:
        """The measure for compiled code. Unless a subclass has its own, it calls back into `compute`."""
        if "_callback" not in vars(self):
            # Some subclasses are frozen dataclasses.
            object.__setattr__(self, "_callback", user_kernel(self.compute, type(self).__name__))
        measure: Kernel = vars(self)["_callback"][0]
        return measure

    def _scratch(self, n: int) -> int:
        """The size of the scratch array that the kernel needs for n outcomes."""
        return 2 * n + 2

    @property
    def _curvature(self) -> int | None:
        """1 if the measure is known to be convex, -1 if concave, 0 if both, and None if neither is known."""
        return None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_callback"}

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value!r}" for name, value in self.__getstate__().items())
        return f"{type(self).__name__}({parameters})"

    def __mul__(self, weight: float) -> "Mixture":
        return Mixture(((1.0, self),)) * weight

    __rmul__ = __mul__

    def __add__(self, other: "RiskMeasure") -> "Mixture":
        return Mixture(((1.0, self),)) + other

    def _shortfall_loss(self) -> LossCode | None:
        """The loss l with E[l(v - risk)] = 0, if the measure is a UBSR."""
        return None

    def __call__(self, values: ArrayLike, probs: ArrayLike | None = None) -> float:
        """The risk of a random cost, in the unit of `values`.

        Args:
            values: The costs that can occur.
            probs: Their probabilities; by default all equal.

        Raises:
            ValueError: A value is missing or infinite, or `probs` is no distribution.
        """
        return self._risk_and_weights(values, probs)[0]

    def reweight(self, values: ArrayLike, probs: ArrayLike | None = None) -> Floats:
        """The risk-adjusted probability of each value, which is the gradient of the risk in `values`.

        The arguments are those of a call of the measure.
        """
        return self._risk_and_weights(values, probs)[1]

    def _risk_and_weights(self, values: ArrayLike, probs: ArrayLike | None) -> tuple[float, Floats]:
        v = floats("values", values).copy()
        if v.ndim != 1 or not v.size:
            raise ValueError(f"values must be a non-empty list of numbers, got shape {v.shape}.")
        if not np.isfinite(v).all():
            at = int(np.isfinite(v).argmin())
            raise ValueError(f"values must be finite, but values[{at}] is {v[at]}.")
        p = np.full(v.size, 1 / v.size) if probs is None else as_distribution("probs", probs, v.size)
        weights = np.empty(v.size)
        risk = risk_value(self._kernel(), v, p, weights, np.empty(self._scratch(v.size)))
        if not math.isfinite(risk):
            raise not_finite("The risk")
        return risk, weights


@dataclass(frozen=True)
class Mixture(RiskMeasure):
    """A weighted sum of measures, which `*` and `+` make. It can be used once its weights sum to 1."""

    terms: tuple[tuple[float, RiskMeasure], ...]

    def __mul__(self, weight: float) -> "Mixture":
        if not isinstance(weight, numbers.Real):
            return NotImplemented
        return Mixture(tuple((number("A measure's weight", weight, 0) * own, risk) for own, risk in self.terms))

    __rmul__ = __mul__

    def __add__(self, other: RiskMeasure) -> "Mixture":
        if not isinstance(other, RiskMeasure):
            return NotImplemented
        return Mixture(self.terms + (other.terms if isinstance(other, Mixture) else ((1.0, other),)))

    def __radd__(self, other: int) -> "Mixture":
        return self if other == 0 else NotImplemented  # for `sum`

    def _kernel(self) -> Kernel:
        total = sum(weight for weight, _ in self.terms)
        if abs(total - 1) > 1e-9:
            raise ValueError(f"The weights of {self} must sum to 1, but the sum is {total:.10g}.")
        shares = tuple(weight / total for weight, _ in self.terms if weight)
        parts = tuple(risk._kernel() for weight, risk in self.terms if weight)
        return MixtureKernel(shares, parts)

    def _scratch(self, n: int) -> int:
        return n + max(risk._scratch(n) for _, risk in self.terms)

    @property
    def _curvature(self) -> int | None:
        signs = {risk._curvature for _, risk in self.terms} - {0}
        if len(signs) > 1:
            return None
        return signs.pop() if signs else 0

    def __repr__(self) -> str:
        return " + ".join(f"{weight:g} * {risk}" for weight, risk in self.terms)


class MixtureKernel(NamedTuple):
    shares: tuple[float, ...]
    parts: tuple[Kernel, ...]

    @kernel
    def risk(self, v: Floats, p: Floats, weights: Floats, scratch: Floats, hint: float) -> Result:
        """The weighted sum of the parts' risks. A pair stores only one hint, which goes to the last part."""
        own, spare, parts = scratch[: len(weights)], scratch[len(v) :], self.parts
        total, given, k = 0.0, hint, 0
        weights[:] = 0.0
        for part in literal_unroll(parts):
            value, hint = risk_of(part, v, p, own, spare, given if k == len(self.shares) - 1 else 0.0)
            total += self.shares[k] * value
            for i in range(len(weights)):
                weights[i] += self.shares[k] * own[i]
            k += 1  # noqa: SIM113 (Numba cannot unroll `enumerate`)
        return total, hint


def require_measure(risk: object) -> RiskMeasure:
    """Return `risk` if it is a usable measure, and raise otherwise."""
    if not isinstance(risk, RiskMeasure):
        hint = f"parse_risk({risk!r})" if isinstance(risk, str) else "Mean() or Expectile(0.9)"
        raise TypeError(f"risk must be a risk measure such as {hint}, got {risk!r}.")
    if isinstance(risk, Mixture) or type(risk)._kernel is RiskMeasure._kernel:
        risk._kernel()  # checks the weights or the user's `compute` before any learning starts
    return risk


@kernel
def risk_value(measure: Kernel, v: Floats, p: Floats, weights: Floats, scratch: Floats) -> float:
    """The risk from a cold start, for callers that keep no hints."""
    return float(risk_of(measure, v, p, weights, scratch, 0.0)[0])


@inlined
def support(v: Floats, p: Floats) -> tuple[float, float]:
    """The least and the greatest outcome that has a positive probability."""
    low, high = math.inf, -math.inf
    for i in range(len(v)):
        if p[i] > 0:
            low, high = min(low, v[i]), max(high, v[i])
    return low, high


@compiled
def normalise(weights: Floats, p: Floats) -> None:
    """Scale `weights` to sum to 1. If their sum is 0 or infinite, as under a flat or vertical loss, copy `p`."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for i in range(len(weights)):
        weights[i] = weights[i] / total if 0 < total < math.inf else p[i]


@inlined
def mass_at(value: float, v: Floats, p: Floats) -> float:
    """The probability that the outcome equals `value`."""
    total = 0.0
    for i in range(len(v)):
        total += p[i] if v[i] == value else 0.0
    return total


@compiled
def weigh_ties(value: float, v: Floats, p: Floats, weights: Floats) -> None:
    """Put all the weight on the outcomes that equal `value`, in proportion to their probabilities."""
    for i in range(len(weights)):
        weights[i] = p[i] if v[i] == value else 0.0
    normalise(weights, p)


@compiled
def argsort(v: Floats, order: Floats) -> None:
    """Fill `order` with the indices that sort `v`. It is a Shell sort, since NumPy's allocates and rows are short."""
    for i in range(len(v)):
        order[i] = i
    gap = 1
    while gap < len(v) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(v)):
            moving, j = order[i], i
            while j >= gap and v[int(order[j - gap])] > v[int(moving)]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = moving
        gap //= 3
