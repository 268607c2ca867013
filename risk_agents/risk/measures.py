"""Risk measures of a random cost. Each is a small immutable class that names its kernel."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats, number
from risk_agents._types import Floats
from risk_agents.risk import kernels
from risk_agents.risk.kernels import RiskCode
from risk_agents.risk.losses import EXPONENTIAL, LINEAR, Loss, LossCode, PiecewiseLinear, UserLoss, as_loss
from risk_agents.risk.probabilities import as_distribution
from risk_agents.risk.spectra import tabulate
from risk_agents.risk.user_functions import PROBES, not_finite


class RiskMeasure(ABC):
    """`risk(values, probs=None)` is the sure cost that is as bad as the random one."""

    @abstractmethod
    def _code(self) -> RiskCode: ...

    def _shortfall_loss(self) -> LossCode | None:
        """The loss l with E[l(v - risk)] = 0, if the measure is a UBSR."""
        return None

    def __call__(self, values: ArrayLike, probs: ArrayLike | None = None) -> float:
        return self._apply(values, probs)[0]

    def reweight(self, values: ArrayLike, probs: ArrayLike | None = None) -> Floats:
        """The probabilities that the measure acts on: its gradient in `values`."""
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
        risk = kernels.risk_value(self._code(), v, p, weights, np.empty(v.size, np.int32))
        if not math.isfinite(risk):
            raise not_finite("The risk")
        return risk, weights


def require_measure(risk: object) -> RiskMeasure:
    if not isinstance(risk, RiskMeasure):
        hint = f"parse_risk({risk!r})" if isinstance(risk, str) else "Mean() or Expectile(0.9)"
        raise TypeError(f"risk must be a risk measure such as {hint}, got {risk!r}.")
    return risk


def _expectile_code(tau: float) -> RiskCode:
    if tau in (0, 1):
        return RiskCode(kernels.EXTREME, float(tau))
    return RiskCode(kernels.MEAN) if tau == 0.5 else RiskCode(kernels.EXPECTILE, float(tau))


def _mean_cvar_code(eta: float, tail: float) -> RiskCode:
    if eta == 1 or tail == 1:
        return RiskCode(kernels.MEAN)
    return RiskCode(kernels.MEAN_CVAR, float(eta), float(tail))


@dataclass(frozen=True)
class Mean(RiskMeasure):
    """The expected cost: no attitude to risk."""

    def _code(self) -> RiskCode:
        return RiskCode(kernels.MEAN)

    def _shortfall_loss(self) -> LossCode:
        return LossCode()


@dataclass(frozen=True)
class Expectile(RiskMeasure):
    """The m with tau E[(v - m)+] = (1 - tau) E[(m - v)+]: best case at 0, mean at 0.5, worst case at 1."""

    tau: float

    def __post_init__(self) -> None:
        number("tau", self.tau, 0, 1)

    def _code(self) -> RiskCode:
        return _expectile_code(self.tau)

    def _shortfall_loss(self) -> LossCode:
        return LossCode(LINEAR, float(self.tau), 1.0 - float(self.tau))


@dataclass(frozen=True)
class Entropic(RiskMeasure):
    """log E[exp(beta v)] / beta. It seeks risk for beta < 0, and is the mean at 0."""

    beta: float

    def __post_init__(self) -> None:
        number("beta", self.beta)

    def _code(self) -> RiskCode:
        return RiskCode(kernels.ENTROPIC, float(self.beta)) if self.beta else RiskCode(kernels.MEAN)

    def _shortfall_loss(self) -> LossCode:
        return LossCode(EXPONENTIAL, float(self.beta)) if self.beta else LossCode()


@dataclass(frozen=True, init=False)
class UBSR(RiskMeasure):
    """Utility-based shortfall risk: the least m with E[loss(v - m)] <= 0."""

    loss: Loss

    def __init__(self, loss: Callable[[float], float]) -> None:
        object.__setattr__(self, "loss", as_loss(loss))
        if isinstance(self.loss, UserLoss) and self.loss.probed[-1] <= 0:
            raise ValueError("A UBSR loss must be positive above 0, or every cost is acceptable.")

    def _code(self) -> RiskCode:
        loss = self.loss._code()
        if loss.kind == LINEAR:
            return _expectile_code(loss.a / (loss.a + loss.b))
        return RiskCode(kernels.SHORTFALL, loss=loss)

    def _shortfall_loss(self) -> LossCode:
        return self.loss._code()


@dataclass(frozen=True, init=False)
class OCE(RiskMeasure):
    """Optimised certainty equivalent: the least m + E[loss(v - m)], for a convex loss(x) >= x."""

    loss: Loss

    def __init__(self, loss: Callable[[float], float]) -> None:
        object.__setattr__(self, "loss", as_loss(loss))
        if isinstance(loss, PiecewiseLinear):
            number("gamma1 of an OCE", loss.gamma1, 1)
            number("gamma2 of an OCE", loss.gamma2, 0, 1)
            return
        x = np.array(PROBES)
        y = self.loss.probed if isinstance(self.loss, UserLoss) else self.loss(x)
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        if (np.diff(np.diff(y) / np.diff(x)) < -1e-9).any():
            raise ValueError(f"An OCE loss must be convex, and {self.loss} is not. UBSR takes any rising loss.")
        if (y < x - 1e-9).any():
            raise ValueError(f"An OCE loss needs slope 1 at 0, so that loss(x) >= x; rescale {self.loss}.")

    def _code(self) -> RiskCode:
        loss = self.loss._code()
        if loss.kind != LINEAR:
            return RiskCode(kernels.CERTAINTY_EQUIVALENT, loss=loss)
        return _mean_cvar_code(loss.b, (1 - loss.b) / (loss.a - loss.b) if loss.b < 1 else 1.0)


@dataclass(frozen=True)
class Spectral(RiskMeasure):
    """The quantiles of the cost, weighted by `spectrum`: a density on [0, 1], where 1 is the worst."""

    spectrum: Callable[[float], float]
    _table: Floats = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if not callable(self.spectrum):
            raise TypeError(f"A spectrum is a function on [0, 1], got {self.spectrum!r}.")
        object.__setattr__(self, "_table", tabulate(self.spectrum))

    def _code(self) -> RiskCode:
        return RiskCode(kernels.SPECTRAL, table=self._table)

    def __repr__(self) -> str:
        return f"Spectral(spectrum={getattr(self.spectrum, '__name__', self.spectrum)})"


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The mean of the worst 1 - alpha of outcomes: the mean at 0, near the worst case close to 1."""

    alpha: float

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, "[)")

    def _code(self) -> RiskCode:
        return _mean_cvar_code(0.0, 1 - self.alpha)


@dataclass(frozen=True)
class MeanCVaR(RiskMeasure):
    """eta times the mean, plus 1 - eta times CVaR(alpha)."""

    eta: float
    alpha: float

    def __post_init__(self) -> None:
        number("eta", self.eta, 0, 1)
        number("alpha", self.alpha, 0, 1, "[)")

    def _code(self) -> RiskCode:
        return _mean_cvar_code(self.eta, 1 - self.alpha)
