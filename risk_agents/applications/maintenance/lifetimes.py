"""Weibull lifetimes, fitted by maximum likelihood with right censoring and left truncation."""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from risk_agents._types import Bools, Floats

_LOG_SHAPES = (-3.0, 4.0)


class Weibull(NamedTuple):
    """One failure mode, or competing ones: the cumulative hazard is the sum of (age / scale) ** shape."""

    shapes: Floats
    scales: Floats

    def cumulative_hazard(self, age: Floats) -> Floats:
        return np.asarray(sum((age / s) ** k for k, s in zip(*self, strict=True)))

    def chance(self, age: Floats, later: Floats) -> Floats:
        """Of failing between two ages, for a unit that has reached the first."""
        return np.asarray(-np.expm1(self.cumulative_hazard(age) - self.cumulative_hazard(later)))

    def age_at(self, cumulative_hazard: Floats | float) -> Floats:
        """At which the first mode reaches it."""
        return np.asarray(np.min([s * cumulative_hazard ** (1 / k) for k, s in zip(*self, strict=True)], axis=0))


def fit_weibull(entry: Floats, end: Floats, failed: Bools) -> Weibull:
    """Given the shape, the best scale has a closed form, so this maximises the profile likelihood."""
    (start, stop), n = _scaled(entry, end), failed.sum()

    def log_rate(shape: float) -> float:
        return float(np.log(n) - np.log((stop**shape - start**shape).sum() + 1e-300))

    logs = np.log(stop[failed]).sum()
    found = scipy.optimize.minimize_scalar(
        lambda x: -n * (x + log_rate(np.exp(x))) - np.exp(x) * logs, bounds=_LOG_SHAPES, method="bounded"
    )
    shape = np.exp(found.x)
    return Weibull(np.array([shape]), end.max() * np.exp([-log_rate(shape) / shape]))


def fit_lifetimes(entry: Floats, end: Floats, failed: Bools) -> Weibull:
    """A constant hazard, one Weibull mode, or two (a bathtub curve): whichever has the least BIC.

    To miss wear costs far more than to imagine it, so a constant hazard stands only where a shape of 2 is rejected.
    """
    (start, stop), n, one = _scaled(entry, end), failed.sum(), fit_weibull(entry, end, failed)

    def deviance(x: Floats) -> float:
        """`x` has the logarithms of the shapes, then of the scales."""
        shapes, scales = np.exp(x).reshape(2, -1, 1)
        log_hazard = np.log(shapes / scales) + (shapes - 1) * np.log(stop[failed] / scales)
        exposure = ((stop / scales) ** shapes - (start / scales) ** shapes).sum()
        return float(2 * (exposure - scipy.special.logsumexp(log_hazard, axis=0).sum()))

    constant, single = np.log([1, (stop - start).sum() / n]), np.log([one.shapes[0], one.scales[0] / end.max()])
    guess = [min(single[0], 0), max(single[0], 0) + 1, constant[1] + 1, 0]
    bounds = [(-3, 2.3)] * 2 + [(-10, 30)] * 2  # a steeper mode would be a spike at the last failure
    double = scipy.optimize.minimize(deviance, guess, bounds=bounds).x
    fits, ageing = [(2, single), (4, double)], np.log([2, np.sqrt((stop**2 - start**2).sum() / n)])
    if deviance(ageing) > deviance(constant) + 4:
        fits.append((1, constant))
    _, best = min(fits, key=lambda fit: deviance(fit[1]) + fit[0] * np.log(n))
    shapes, scales = np.exp(best).reshape(2, -1)
    return Weibull(shapes, scales * end.max())


def _scaled(entry: Floats, end: Floats) -> tuple[Floats, Floats]:
    """A life of no length has no density, so it counts as half the shortest other one."""
    return entry.clip(0) / end.max(), end.clip(end[end > 0].min() / 2) / end.max()
