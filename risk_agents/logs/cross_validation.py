"""Off-policy evaluation by K-fold cross-validation, with jackknife pseudo-values."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from risk_agents._types import Floats
from risk_agents.logs.evaluation import EvaluatedPolicy
from risk_agents.logs.folds import N_FOLDS, Folds

_FADED_WEIGHT = 0.2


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
