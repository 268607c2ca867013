"""What a rule would have done to recorded lives, and its cost by the renewal-reward theorem, allowing for censoring."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.applications.backtests.backtest import INTERVAL_QUANTILES
from risk_agents.applications.maintenance.lifetimes import fit_weibull
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.rules import Costs, Rule

FAILED, REPLACED, CENSORED = range(3)  # the causes of an end, in the order in which ties of age are broken
_RESAMPLES = 400
_NOTABLE = 0.1  # the share of the mean life from which on extrapolation is mentioned


class Ends(NamedTuple):
    """How each life ends under a rule. It is at risk from `start` to `stop`, and is replaced by the age `limit`."""

    start: Floats
    stop: Floats
    cause: Ints
    limit: Floats


def ends_at_age(lives: Lives, age: float) -> Ends:
    """The ends under replacement at a fixed age."""
    is_replaced = np.where(lives.failed, lives.end > age, lives.end >= age)
    cause = np.where(is_replaced, REPLACED, np.where(lives.failed, FAILED, CENSORED))
    return Ends(_start(lives), np.minimum(lives.end, age), cause, np.full(len(lives), age))


def ends_at_level(lives: Lives, levels: Floats, limit: float) -> Ends:
    """The ends under replacement at the first inspection whose level reaches the limit.

    A late entrant counts from its first inspection, and only if it passes that: otherwise the rule would have replaced
    it earlier.
    """
    due = np.where((levels >= limit) & lives.in_time, np.arange(len(levels)), len(levels))
    first_due = np.minimum.reduceat(due, lives.first)
    row = np.minimum(first_due, lives.last)
    cause = np.where(first_due == row, REPLACED, np.where(lives.failed, FAILED, CENSORED))
    start = np.where(lives.entry > 0, lives.age[lives.first], _start(lives))
    return Ends(start, lives.age[row], cause, np.full(len(lives), math.inf))


def ends_of(rule: Rule, lives: Lives, levels: Floats | None = None) -> Ends:
    """The ends under a rule. `levels` is the rule's index by row, if the caller has it already."""
    if rule.health is None or rule.limit == math.inf:
        return ends_at_age(lives, rule.limit)
    return ends_at_level(lives, rule.levels(lives, levels), rule.limit)


def _start(lives: Lives) -> Floats:
    """The age after which each unit is at risk: just below its entry if it is new, or if its record ends there."""
    return np.where((lives.entry == lives.end) | (lives.entry == 0), np.nextafter(lives.entry, -1), lives.entry)


class ProductLimit:
    """The Aalen-Johansen estimator, for any weights of the units. Past the last age seen, a Weibull fit takes over."""

    def __init__(self, ends: Ends) -> None:
        counted = np.flatnonzero(ends.stop > ends.start)
        self._units = counted[np.lexsort((ends.cause[counted], ends.stop[counted]))]
        start, self.ages, self.cause = ends.start[self._units], ends.stop[self._units], ends.cause[self._units]
        self._by_start, self._start, self._limit = np.argsort(start), start, ends.limit.max()
        self._entered = np.searchsorted(start[self._by_start], self.ages)
        self.events = int((self.cause != CENSORED).sum()) if self.ages.any() else 0

    def survival(self, weights: Floats) -> Floats:
        """The survival curve: 1, and then its value after each end."""
        own = weights[self._units]
        entered = np.append(0, np.cumsum(own[self._by_start]))
        to_come = entered[-1] - entered[self._entered]
        # Lai and Ying (1991): a handful of early entrants must not speak for all who come later.
        at_risk = np.maximum(np.cumsum(own[::-1])[::-1] - to_come, np.minimum(to_come, np.cbrt(entered[-1]))).clip(1)
        return np.append(1, np.cumprod(1 - own * (self.cause != CENSORED) / at_risk))

    def estimates(self, weights: Floats) -> tuple[float, float, float]:
        """The chance that a life ends in failure, its mean length, and the part of that which is extrapolated."""
        survival = self.survival(weights)
        failures, unseen = -np.diff(survival) @ (self.cause == FAILED), survival[-1]
        rest, ending = self._tail if unseen else (0, 0)
        share = failures / (1 - unseen) if unseen < 1 else np.mean(self.cause[self.cause != CENSORED] == FAILED)
        life = survival[:-1] @ np.diff(self.ages, prepend=0)
        return round(failures + unseen * ending * share, 12), life + unseen * rest, unseen * rest

    @cached_property
    def _tail(self) -> tuple[float, float]:
        """The mean residual life at the last age, and the chance that it ends before the limit."""
        fit, last = fit_weibull(self._start, self.ages, self.cause != CENSORED), self.ages[-1:]
        if not fit.shapes[0] > 1:  # a falling hazard would promise very long lives, so take a constant one
            fit = fit._replace(shapes=np.ones(1), scales=last / fit.cumulative_hazard(last))
        ages = fit.age_at(fit.cumulative_hazard(last) - np.log(np.linspace(0.005, 0.995, 100)))
        return float(np.minimum(ages, self._limit).mean() - last[0]), float(np.mean(ages < self._limit))


def cost_rate(costs: Costs, failures: Floats | float, life: Floats | float) -> Floats:
    """The long-run cost for a unit of age, given the chance that a life ends in failure and its mean length."""
    return np.asarray((costs.planned + (costs.failure - costs.planned) * failures) / np.maximum(life, 1e-300))


def cost_of(ends: Ends, costs: Costs) -> float:
    """The cost rate of these ends; infinite if all are censored."""
    estimator = ProductLimit(ends)
    return float(cost_rate(costs, *estimator.estimates(np.ones(len(ends.stop)))[:2])) if estimator.events else math.inf


def _resamples(n: int) -> Iterator[Floats]:
    """For each bootstrap resample, how often each unit is drawn. Every rule gets the same draws."""
    rng = np.random.default_rng(0)
    return (np.bincount(rng.integers(n, size=n), minlength=n).astype(float) for _ in range(_RESAMPLES))


def _interval(low: Floats, high: Floats, estimate: float) -> tuple[float, float]:
    """A percentile interval from separate draws for each end, widened if need be to hold the estimate."""
    lower, upper = float(np.quantile(low, INTERVAL_QUANTILES[0])), float(np.quantile(high, INTERVAL_QUANTILES[1]))
    return min(lower, estimate), max(upper, estimate)


class MaintenanceBacktest:
    """A rule replayed on a fleet, from `Maintenance.backtest`. Intervals are 90%, and allow for censoring.

    Attributes:
        mean: The long-run cost for a unit of age.
        failures: How many of 100 lives end in failure.
        life: The mean age at which a life ends.
    """

    def __init__(self, _ends: Ends, _costs: Costs) -> None:
        self._estimator, self._costs, self._n = ProductLimit(_ends), _costs, len(_ends.stop)
        if not self._estimator.events:
            raise ValueError(
                "No unit failed or came due while under observation, so the records cannot judge the rule."
            )
        share, self.life, self._extrapolated = map(float, self._estimator.estimates(np.ones(self._n)))
        self.mean, self.failures = float(cost_rate(_costs, share, self.life)), 100 * share

    @property
    def mean_interval(self) -> tuple[float, float]:
        """The 90% interval for `mean`."""
        shares, lives = self._bounding_draws
        if self._costs.failure <= self._costs.planned:  # then more failures make the low end
            shares = shares[::-1]
        low, high = cost_rate(self._costs, shares, lives)
        return _interval(low, high, self.mean)

    @property
    def failures_interval(self) -> tuple[float, float]:
        """The 90% interval for `failures`."""
        low, high = 100 * self._bounding_draws[0]
        return _interval(low, high, self.failures)

    @cached_property
    def _draws(self) -> Floats:
        """The three `ProductLimit.estimates`, each by resample."""
        return np.array([self._estimator.estimates(weights) for weights in _resamples(self._n)]).T

    @cached_property
    def _bounding_draws(self) -> tuple[Floats, Floats]:
        """The chances of failure and the mean lives, for the low and for the high end.

        A bootstrap never draws a failure that it has not seen. So, as in a Clopper-Pearson interval, each end gets one
        pseudo-observation against it. What is extrapolated counts twice at one end, and not at all at the other.
        """
        share, life, extrapolated = self._draws
        ever_replaces = REPLACED in self._estimator.cause
        low_share = share * (1 - self._pseudo_weights) if ever_replaces else share
        shares = np.array([low_share, self._with_one_more_failure(share)])
        return shares, np.array([life + extrapolated, life - extrapolated])

    @property
    def _pseudo_weights(self) -> Floats:
        """By resample, the weight of one further life."""
        return np.random.default_rng(0).beta(1, self._estimator.events, _RESAMPLES)

    def _with_one_more_failure(self, shares: Floats) -> Floats:
        return np.asarray(shares + self._pseudo_weights * (1 - shares))

    @property
    def _is_extrapolated(self) -> bool:
        return self._extrapolated > _NOTABLE * self.life

    @property
    def _cost_draws(self) -> Floats:
        return cost_rate(self._costs, *self._draws[:2])

    @cached_property
    def _out_of_bag(self) -> Floats:
        """By resample, the chance of failure and the mean life of the units that it left out."""
        estimates = np.array(
            [self._estimator.estimates((weights == 0).astype(float)) for weights in _resamples(self._n)]
        )
        return estimates.T[:2]

    def __repr__(self) -> str:
        return f"MaintenanceBacktest({self._n:,} units: mean {self.mean:.4g}, {self.failures:.3g} failures in 100)"
