"""Losses: non-decreasing functions with l(0) = 0, which define the UBSR and OCE measures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import compiled, inlined, kernel, vectorised
from risk_agents._types import Floats
from risk_agents.risk.user_functions import PROBES, call_address, saturating, to_c_function

LINEAR, EXPONENTIAL, SOFT_QUANTILE, POLYNOMIAL, USER = range(5)


class LossCode(NamedTuple):
    """A loss as data for the kernels. The default is l(x) = x.

    `a` to `d` are the parameters of the loss's class, in order; for EXPONENTIAL, `a` is beta. A USER loss has the
    `address` of a C function instead.
    """

    kind: int = LINEAR
    a: float = 1.0
    b: float = 1.0
    c: float = 0.0
    d: float = 0.0
    address: int = 0


@compiled
def _curved_loss(kind: int, a: float, b: float, c: float, d: float, x: float) -> float:
    if kind == EXPONENTIAL:
        return float(np.expm1(a * x) if a > 0 else -np.expm1(a * x))
    if kind == SOFT_QUANTILE:
        size = abs(x) / b if abs(x) < b else b * (abs(x) - b) + 1.0
        return a * size if x >= 0 else (a - 1.0) * size
    return a * math.pow(x, c) if x >= 0 else -b * math.pow(-x, d)


@inlined
def loss_at(loss: LossCode, x: float) -> float:
    """l(x)."""
    if loss.kind == LINEAR:
        return (loss.a if x > 0 else loss.b) * x
    if loss.kind == USER:
        return float(call_address(loss.address, x))
    return _curved_loss(loss.kind, loss.a, loss.b, loss.c, loss.d, x)


@kernel
def loss_value(loss: LossCode, x: float) -> float:
    """l(x), as a kernel that Python can call."""
    return loss_at(loss, x)


@vectorised
def _expected_root(above: float, below: float, v: Floats, p: Floats, m: float) -> float:
    """`expected_loss` for the paper's polynomial loss, with square roots, which are many times faster than powers."""
    total = 0.0
    for i in range(len(v)):
        total += p[i] * (above if v[i] > m else -below) * math.sqrt(abs(v[i] - m))
    return total


@compiled
def expected_loss(loss: LossCode, v: Floats, p: Floats, m: float) -> float:
    """E[l(v - m)]."""
    if loss.kind == POLYNOMIAL and loss.c == loss.d == 0.5:
        return _expected_root(loss.a, loss.b, v, p, m)
    total = 0.0
    for i in range(len(v)):
        if p[i] > 0:
            total += p[i] * loss_at(loss, v[i] - m)
    return total


class Loss(ABC):
    """A non-decreasing function with l(0) = 0. Call it on a number or an array."""

    @abstractmethod
    def _code(self) -> LossCode: ...

    def __call__(self, x: Any) -> Any:
        code = self._code()
        values = np.vectorize(lambda one: loss_value(code, float(one)), otypes=[float])(x)
        return values if values.ndim else float(values)


@dataclass(frozen=True)
class PiecewiseLinear(Loss):
    """l(x) = gamma1 x above 0 and gamma2 x below. An OCE needs gamma2 <= 1 <= gamma1.

    Args:
        gamma1: The slope above 0; positive.
        gamma2: The slope below 0; at least 0.
    """

    gamma1: float
    gamma2: float

    def __post_init__(self) -> None:
        number("gamma1", self.gamma1, 0, ends="()")
        number("gamma2", self.gamma2, 0)

    def _code(self) -> LossCode:
        return LossCode(LINEAR, float(self.gamma1), float(self.gamma2))


@dataclass(frozen=True)
class SoftQuantile(Loss):
    """Slope 1 / kappa within kappa of 0 and kappa beyond, times alpha above 0 and 1 - alpha below.

    Args:
        alpha: The level, in (0, 1).
        kappa: Positive. As it shrinks, the UBSR of this loss nears the alpha-quantile.
    """

    alpha: float
    kappa: float

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, "()")
        number("kappa", self.kappa, 0, ends="()")

    def _code(self) -> LossCode:
        return LossCode(SOFT_QUANTILE, float(self.alpha), float(self.kappa))


@dataclass(frozen=True)
class PolynomialMixed(Loss):
    """l(x) = k1 x^b1 above 0 and -k2 (-x)^b2 below: the S-shape of prospect theory when b1, b2 < 1.

    Args:
        k1: The weight above 0. All four parameters are positive.
        k2: The weight below 0.
        b1: The power above 0.
        b2: The power below 0.
    """

    k1: float
    k2: float
    b1: float
    b2: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            number(name, value, 0, ends="()")

    def _code(self) -> LossCode:
        return LossCode(POLYNOMIAL, float(self.k1), float(self.k2), float(self.b1), float(self.b2))


class UserLoss(Loss):
    """The user's own function, checked at a few points and compiled on first use."""

    def __init__(self, function: Callable[[float], float]) -> None:
        if not callable(function) or isinstance(function, type):
            raise TypeError(
                f"A loss is a function of one number, or one such as losses.SoftQuantile(0.2, 2); got {function!r}."
            )
        self.function = function
        self.probed = np.array([saturating(function, x) for x in PROBES])
        if np.isnan(self.probed).any():
            raise ValueError(f"The loss gives NaN at {PROBES[np.isnan(self.probed).argmax()]}.")
        at_zero = self.probed[PROBES.index(0.0)]
        if abs(at_zero) > 1e-12:
            raise ValueError(f"A loss must be 0 at 0, but this one gives {at_zero:g}; subtract that.")
        falls = self.probed[1:] < self.probed[:-1]
        if falls.any():
            at = int(falls.argmax())
            raise ValueError(f"A loss must be non-decreasing; this one falls from {PROBES[at]} to {PROBES[at + 1]}.")
        self._c_function: tuple[int, object] | None = None

    def _code(self) -> LossCode:
        if self._c_function is None:
            self._c_function = to_c_function(self.function)
        return LossCode(USER, address=self._c_function[0])

    def __reduce__(self) -> tuple[object, ...]:
        return UserLoss, (self.function,)  # an address means nothing in another process

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserLoss) and self.function == other.function

    def __hash__(self) -> int:
        return hash(self.function)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


def as_loss(loss: Callable[[float], float]) -> Loss:
    return loss if isinstance(loss, Loss) else UserLoss(loss)
