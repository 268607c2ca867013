"""What counts as a probability distribution."""

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats
from risk_agents._types import Bools, Floats

_ROUNDING = 2e-7  # what 1 - p - q can leave below zero, in single precision too


def as_probabilities(name: str, probs: ArrayLike) -> Floats:
    """The probabilities as floats. A rounding error below zero becomes 0."""
    p = floats(name, probs)
    return p if p.min(initial=0.0) >= 0 else np.where((p < 0) & (p > -_ROUNDING), 0.0, p)


def sums_to_one(totals: ArrayLike, n_terms: ArrayLike) -> Bools:
    """Whether each total is 1. It allows for terms rounded to three decimals, but never for over half a percent."""
    slack = np.minimum(0.0005 * np.asarray(n_terms), 0.005) + 1e-12
    return np.asarray(np.abs(np.asarray(totals) - 1) <= slack)


def as_distribution(name: str, probs: ArrayLike, size: int | None = None) -> Floats:
    """A checked and renormalised copy of `probs`."""
    p = as_probabilities(name, probs).copy()
    if p.ndim != 1 or (size is not None and p.size != size):
        raise ValueError(f"{name} must be a list of {size or 'some'} probabilities, got shape {p.shape}.")
    if not (p >= 0).all():
        at = int((p >= 0).argmin())
        raise ValueError(f"{name}[{at}] is {p[at]}; a probability cannot be negative or NaN.")
    if not sums_to_one(p.sum(), np.count_nonzero(p)):
        raise ValueError(f"{name} must sum to 1, but the sum is {p.sum():.6g}.")
    p /= p.sum()
    return p
