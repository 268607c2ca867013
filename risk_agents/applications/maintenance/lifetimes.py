"""Weibull lifetimes, fitted by maximum likelihood with right censoring and left truncation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from risk_agents._types import Bools, Floats

_LOG_SHAPES = (-3.0, 4.0)


class Weibull(NamedTuple):
    """One failure mode, or competing ones: the cumulative hazard is the sum of (age / scale) ** shape."""

    shapes: Floats
    scales: Floats
    location: float = 0.0  # a failure-free period, after which the age counts

    def cumulative_hazard(self, age: Floats) -> Floats:
        age = np.maximum(age - self.location, 0)
        return np.asarray(sum((age / s) ** k for k, s in zip(self.shapes, self.scales, strict=True)))

    def chance(self, age: Floats, later: Floats) -> Floats:
        """The chance of failing between two ages, for a unit that has reached the first."""
        return np.asarray(-np.expm1(self.cumulative_hazard(age) - self.cumulative_hazard(later)))

    def age_at(self, cumulative_hazard: Floats | float) -> Floats:
        """The least age at which some mode reaches this cumulative hazard."""
        ages = [s * cumulative_hazard ** (1 / k) for k, s in zip(self.shapes, self.scales, strict=True)]
        return np.asarray(self.location + np.min(ages, axis=0))


def fit_weibull(entry: Floats, end: Floats, failed: Bools) -> Weibull:
    """Fit one mode. Given the shape, the best scale has a closed form, so this maximises the profile likelihood."""
    start, stop = _scaled(entry, end)
    n = failed.sum()

    def log_rate(shape: float) -> float:
        return float(np.log(n) - np.log((stop**shape - start**shape).sum() + 1e-300))

    logs = np.log(stop[failed]).sum()
    found = scipy.optimize.minimize_scalar(
        lambda x: -n * (x + log_rate(np.exp(x))) - np.exp(x) * logs, bounds=_LOG_SHAPES, method="bounded"
    )
    shape = np.exp(found.x)
    return Weibull(np.array([shape]), end.max() * np.exp([-log_rate(shape) / shape]))


def fit_lifetimes(entry: Floats, end: Floats, failed: Bools) -> Weibull:
    """The best by BIC of a constant hazard, one mode, one after a failure-free period, and two (a bathtub curve)."""
    start, stop = _scaled(entry, end)
    n, unit = failed.sum(), end.max()

    def deviance(fit: Weibull) -> float:
        shapes, scales = fit.shapes[:, None], fit.scales[:, None]
        log_hazard = np.log(shapes / scales) + (shapes - 1) * np.log((stop[failed] - fit.location) / scales)
        exposure = (fit.cumulative_hazard(stop) - fit.cumulative_hazard(start)).sum()
        return float(2 * (exposure - scipy.special.logsumexp(log_hazard, axis=0).sum()))

    def from_logs(x: Floats) -> Weibull:
        return Weibull(*np.exp(x).reshape(2, -1))

    single, constant = fit_weibull(start, stop, failed), from_logs(np.log([1, (stop - start).sum() / n]))
    shape = np.log(single.shapes[0])
    guess = [min(shape, 0), max(shape, 0) + 1, np.log(constant.scales[0]) + 1, 0]
    bounds = [(-3, 2.3)] * 2 + [(-10, 30)] * 2  # a steeper mode would be a spike at the last failure
    double = from_logs(scipy.optimize.minimize(lambda x: deviance(from_logs(x)), guess, bounds=bounds).x)
    fits = [(1, constant), (2, single), (4, double), *((3, fit) for fit in _after_a_free_period(start, stop, failed))]
    bics = [deviance(fit) + n_parameters * np.log(n) for n_parameters, fit in fits]
    _, best = fits[bics.index(min(bics))]
    return Weibull(best.shapes, best.scales * unit, float(best.location * unit))


def _after_a_free_period(start: Floats, stop: Floats, failed: Bools) -> Iterator[Weibull]:
    """Fits with ever shorter failure-free periods, from one that ends just before the first failure.

    The likelihood has no bound at that failure, so the longest period keeps the distance that the first few failures
    have from each other.
    """
    first = np.unique(stop[failed])[:4]
    distance = np.diff(first).mean() if len(first) > 1 else np.inf
    while (location := first[0] - distance) > 0:
        is_later = stop > location
        fit = fit_weibull(start[is_later] - location, stop[is_later] - location, failed[is_later])
        yield fit._replace(location=location)
        distance *= 2


def _scaled(entry: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The ages as shares of the oldest. A life of no length has no density, so it counts as half the shortest other."""
    return entry.clip(0) / end.max(), end.clip(end[end > 0].min() / 2) / end.max()
