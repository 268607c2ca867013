"""Off-policy evaluation by K-fold cross-validation, with confidence intervals.

The folds are drawn from the transition counts, each is scored by its jackknife pseudo-value, and the intervals come
from the Bayesian bootstrap.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from statistics import NormalDist

import numpy as np

from risk_agents._checks import integer, number, warn
from risk_agents._types import Floats, Ints
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.evaluation import EvaluatedPolicy
from risk_agents.mdp.outcomes import run_starts
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of

N_FOLDS = 5
_FADED_WEIGHT = 0.2
_UNSEEN_ERRORS = 2  # the effect of bad pseudo-observations counts as this many standard errors


class Folds:
    """A random split of a log's records into folds, stratified by pair: a pair's folds differ in size by at most 1.

    A subset of the records is given as weights on the distinct ones, so no record is read twice.
    """

    def __init__(self, counts: TransitionCounts, seed: int) -> None:
        self._counts, self._seed = counts.by_record, seed
        self._starts = run_starts(counts.records.state, counts.records.action)

    def without(self, held_out: Iterable[int]) -> Floats:
        """The weights of the other folds. A pair that would have no record keeps all, so the model keeps its shape."""
        left = self._counts - sum(self._by_fold[fold] for fold in held_out)
        has_some = np.repeat(np.add.reduceat(left, self._starts) > 0, np.diff(self._starts, append=len(left)))
        return np.where(has_some, left, self._counts).astype(float)

    def resamples(self, n: int) -> Iterator[tuple[int, Floats]]:
        """Yield the folds in turn, each with weights that resample it alone. A Bayesian bootstrap drops no record."""
        rng = np.random.default_rng([self._seed, 1])
        for fold in (turn % N_FOLDS for turn in range(n)):
            yield fold, self._counts - self._by_fold[fold] + rng.standard_gamma(self._by_fold[fold])

    @cached_property
    def _by_fold(self) -> list[Ints]:
        rng, totals = np.random.default_rng(self._seed), np.add.reduceat(self._counts, self._starts)
        first_turn = rng.integers(N_FOLDS, size=len(totals))
        folds, left = [], self._counts
        for fold in range(N_FOLDS - 1):
            folds.append(_hypergeometric(left, self._starts, (totals + (first_turn + fold) % N_FOLDS) // N_FOLDS, rng))
            left = left - folds[-1]
        return [*folds, left]


def _hypergeometric(counts: Ints, starts: Ints, wanted: Ints, rng: np.random.Generator) -> Ints:
    """Draw `wanted` records from each run of `counts` without replacement, by halving each run down to single rows."""
    before, drawn = np.concatenate([[0], np.cumsum(counts)]), np.zeros_like(counts)
    low, high = starts, np.append(starts[1:], len(counts))
    while len(low):
        single = high - low == 1
        drawn[low[single]] = wanted[single]
        low, high, wanted = (each[~single & (wanted > 0)] for each in (low, high, wanted))
        middle = (low + high) // 2
        first = rng.hypergeometric(before[middle] - before[low], before[high] - before[middle], wanted)
        low, high, wanted = np.append(low, middle), np.append(middle, high), np.append(first, wanted - first)
    return drawn


def pseudo_value(policy: EvaluatedPolicy, folds: Folds, fold: int, unseen: Collection[int] = ()) -> float:
    """Score a policy on one fold by that fold's jackknife pseudo-value. The `unseen` folds take no part.

    A fold has too few records for a model of its own, since a plug-in risk from few records is biased low. So it is
    scored by its influence. With g the risk of a policy that was planned without one of K folds, the pseudo-value is

        g(faded) + K / (1 - w) * (g(all) - g(faded)),

    where the faded records count the fold at the weight w. To first order this depends on that fold alone. At w = 0 it
    is the usual grouped jackknife, which removes the leading bias; but a state whose only exit lay in the fold would
    then be absorbing. It needs nothing of a measure but its value.
    """
    weights, others = folds.without(unseen), folds.without([*unseen, fold])
    whole = policy.reweighted(weights) if unseen else policy.estimate
    faded = policy.reweighted(others + _FADED_WEIGHT * (weights - others))
    if math.isinf(whole) or math.isinf(faded):  # at gamma = 1, these records show no bound
        return math.inf
    return faded + (N_FOLDS - len(unseen)) / (1 - _FADED_WEIGHT) * (whole - faded)


class CrossValidation:
    """The held-out estimate of a policy's risk.

    `by_fold` has the policy that was planned without each fold. A policy that was given, not planned, needs none.
    """

    def __init__(self, folds: Folds, policy: EvaluatedPolicy, by_fold: Sequence[EvaluatedPolicy] | None = None) -> None:
        self.policy, self._folds, self._by_fold = policy, folds, by_fold or [policy] * N_FOLDS
        self._deviations: dict[int, Floats] = {}

    @cached_property
    def estimate(self) -> float:
        """The mean of the folds' pseudo-values, within the range that a risk can have."""
        scores = [pseudo_value(policy, self._folds, fold) for fold, policy in enumerate(self._by_fold)]
        return float(np.clip(np.mean(scores), *self.policy.criterion.limits(self.policy.empirical.mdp)))

    @property
    def optimism(self) -> float:
        """How much lower the in-sample estimate is."""
        return max(self.estimate - self.policy.estimate, 0.0)

    @property
    def selection_error(self) -> float:
        """The jackknife standard error that comes from which policy is selected, each rated on all records."""
        risks = np.array([policy.estimate for policy in self._by_fold])
        if np.isinf(risks).any():
            return math.inf
        return math.sqrt(1 - 1 / N_FOLDS) * math.hypot(*(risks - risks.mean()))

    def deviations(self, n_resamples: int) -> Floats:
        """Bootstrap deviations of the estimate, one fold at a time. Equal folds get common random numbers."""
        if n_resamples not in self._deviations:
            draws = ((self._by_fold[fold], weights) for fold, weights in self._folds.resamples(n_resamples))
            self._deviations[n_resamples] = np.array(
                [each.reweighted(weights) - each.estimate for each, weights in draws]
            )
        return self._deviations[n_resamples]


def risk_interval(held_out: CrossValidation, level: float, n_resamples: int) -> tuple[float, float]:
    """A confidence interval for a policy's risk.

    Both sides allow for the noise of the held-out records, and of which policy was selected. The bootstrap cannot show
    an outcome that a pair never had, so the side that it would hurt also allows for one bad pseudo-observation in each
    pair. The other side reaches at least to the in-sample estimate.
    """
    z, policy = _checked_quantile(level, n_resamples), held_out.policy
    if not _allows_interval(policy.criterion.risk):
        return -math.inf, math.inf
    error = _standard_error(held_out.deviations(int(n_resamples)), held_out.selection_error)
    rise = policy.with_pseudo_observations(policy.table > 0) - policy.estimate
    down, up = max(z * error, held_out.optimism), z * math.hypot(error, rise / _UNSEEN_ERRORS)
    return _around(held_out.estimate, down, up)


def gain_interval(
    plan: CrossValidation, baseline: CrossValidation, level: float, n_resamples: int
) -> tuple[float, float]:
    """Like `risk_interval`, for the baseline's risk less the plan's. The bootstrap is paired."""
    z, ours, theirs = _checked_quantile(level, n_resamples), plan.policy, baseline.policy
    if plan is baseline:
        return 0.0, 0.0
    if not _allows_interval(ours.criterion.risk):
        return -math.inf, math.inf
    error = _standard_error(
        baseline.deviations(int(n_resamples)) - plan.deviations(int(n_resamples)), plan.selection_error
    )
    in_sample_gain, planned = theirs.estimate - ours.estimate, ours.table > 0
    fall = in_sample_gain - (theirs.with_pseudo_observations(planned) - ours.with_pseudo_observations(planned))
    rise = theirs.with_pseudo_observations(~planned) - theirs.estimate
    down, up = (z * math.hypot(error, max(move, 0.0) / _UNSEEN_ERRORS) for move in (fall, rise))
    gain = baseline.estimate - plan.estimate
    return _around(gain, down, max(up, plan.optimism))


def _around(estimate: float, down: float, up: float) -> tuple[float, float]:
    """The interval; or the whole line if a total has no bound in some fold or resample, as it may at gamma = 1."""
    return (estimate - down, estimate + up) if math.isfinite(estimate + down) else (-math.inf, math.inf)


def _checked_quantile(level: float, n_resamples: int) -> float:
    """The normal quantile for a two-sided interval, after checking the user's arguments."""
    integer("n_resamples", n_resamples, 20)
    return -NormalDist().inv_cdf((1 - number("level", level, 0, 1, "()")) / 2)


def _standard_error(deviations: Floats, selection_error: float) -> float:
    """Combine the variances of all folds and of the selection."""
    return math.hypot(*(deviations * math.sqrt(N_FOLDS / len(deviations))), selection_error)


def _allows_interval(risk: RiskMeasure) -> bool:
    # At two scales, since a measure with a unit, such as the entropic, acts like the worst case on huge costs.
    jumps = _jumps(risk, 1.0) and _jumps(risk, 1e-9)
    if jumps:
        warn(
            f"No sound interval exists for {name_of(risk)}: it can jump when a probability changes by less than "
            "any log can show. CVaR and the expectile do not."
        )
    return not jumps


def _jumps(risk: RiskMeasure, cost: float) -> bool:
    """Whether a trillionth more chance of a cost can add a quarter of it, as for a quantile or the worst case."""
    chances, risks = [0.0, 1.0], [0.0, cost]
    for _ in range(40):
        chance = sum(chances) / 2
        middle = risk([0.0, cost], [1 - chance, chance])
        flatter = int(middle - risks[0] > risks[1] - middle)
        chances[flatter], risks[flatter] = chance, middle
    return risks[1] - risks[0] > cost / 4
