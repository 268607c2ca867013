"""Turns a `scipy.stats` distribution into finitely many values with the same mean."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Floats, Label

_TAIL = 1e-12
_MOST_VALUES, _MOST_BEYOND = 100_000, 0.01
_BINS, _POINTS_PER_BIN = 100, 1000

_Function = Callable[[Floats | float], Floats]


class _Functions(NamedTuple):
    """The functions that SciPy's old and new distribution classes name differently."""

    quantile: _Function
    upper_quantile: _Function
    survival: _Function

    @classmethod
    def of(cls, given: Any) -> "_Functions":
        is_old = hasattr(given, "ppf")
        return cls(given.ppf, given.isf, given.sf) if is_old else cls(given.icdf, given.iccdf, given.ccdf)


def is_scipy(given: object) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "iccdf")


@np.errstate(all="ignore")  # SciPy stumbles over degenerate parameters
def values_of(given: Any) -> dict[Label, float]:
    """The values that stand for the distribution, with their probabilities."""
    family = getattr(given, "dist", given)
    if hasattr(family, "xk"):  # rv_discrete(values=...), whose values may be any numbers
        return dict(zip((family.xk + given.support()[0] - family.xk.min()).tolist(), family.pk.tolist(), strict=True))
    shift, scale, given = _unshifted(given)
    if scale == 0:
        return {shift: 1.0}
    law = _Functions.of(given)
    median = law.quantile(0.5)
    if np.ndim(median) or math.isnan(median) or not scale > 0:
        raise ValueError(
            "The noise's distribution has parameters that are invalid, or are arrays. "
            "For a certain value give {value: 1}, and for several at once a dict of tuples."
        )
    mean = float(given.mean())
    if not math.isfinite(mean):
        warn("The noise has no finite mean, so the model cuts its tail off. Bound the distribution, or the cost.")
    values, probs = _truncated(given, law, mean) if _is_discrete(given) else _discretised(law, mean)
    values, places = np.unique(shift + scale * values, return_inverse=True)
    return dict(zip(values.tolist(), np.bincount(places, probs).tolist(), strict=True))


def _is_discrete(given: object) -> bool:
    if hasattr(given, "ppf"):
        return hasattr(given, "pmf")
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)  # which SciPy does not export


def _unshifted(given: Any) -> tuple[float, float, Any]:
    """The distribution's `loc` and `scale`, and the distribution without them.

    SciPy gives NaN at a scale of 0, and loses probability under a fractional `loc`.
    """
    if not hasattr(given, "kwds"):
        return 0, 1, given
    n, named = given.dist.numargs, dict(given.kwds)
    named |= dict(zip(("loc", "scale"), given.args[n:], strict=False))
    shift, scale = named.pop("loc", 0), named.pop("scale", 1)
    if np.ndim(shift) or np.ndim(scale) or not (shift or scale != 1):
        return 0, 1, given
    return shift, scale, given.dist(*given.args[:n], **named)


def _truncated(given: Any, law: _Functions, mean: float) -> tuple[Floats, Floats]:
    """The values and probabilities of a discrete distribution.

    A tail of less than `_TAIL` is added to the last value kept. A longer tail becomes one value at its own mean.
    """
    low = max(float(law.quantile(_TAIL)), float(given.support()[0]))
    beyond = float(law.survival(low + _MOST_VALUES))
    if beyond > _MOST_BEYOND:
        raise ValueError(f"The noise has too many values: the limit is {_MOST_VALUES:,}. Give a dict.")
    high = low + _MOST_VALUES if beyond > _TAIL else max(float(law.upper_quantile(_TAIL)), low)
    values = np.arange(low, high + 1)
    probs = np.array(given.pmf(values))
    probs[0] += given.cdf(low - 1)
    if beyond > _TAIL and math.isfinite(mean):
        return np.append(values, max(np.rint((mean - values @ probs) / beyond), values[-1])), np.append(probs, beyond)
    probs[-1] += law.survival(values[-1])
    return values, probs


def _discretised(law: _Functions, mean: float) -> tuple[Floats, Floats]:
    """The values and probabilities of a continuous distribution: the means of equally likely bins."""
    n = _BINS * _POINTS_PER_BIN
    values = law.quantile((np.arange(n) + 0.5) / n).reshape(_BINS, -1).mean(axis=1)
    if math.isfinite(mean):
        values[[0, -1]] = _tail_mean(law.quantile), _tail_mean(law.upper_quantile)
        # The extreme quantiles still miss part of the mean. Move one end bin outwards to make up for it.
        missed = _BINS * mean - values.sum()
        end = -1 if missed > 0 else 0
        values[end] = np.clip(values[end] + missed, *law.quantile(np.array([0.0, 1.0])))
    return values, np.full(_BINS, 1 / _BINS)


def _tail_mean(quantile: _Function) -> float:
    """The mean of the outermost bin, integrated over slices that narrow towards its end."""
    edges = np.geomspace(_TAIL, 1 / _BINS, _POINTS_PER_BIN + 1)
    return float(np.average(quantile((edges[1:] + edges[:-1]) / 2), weights=np.diff(edges)))
