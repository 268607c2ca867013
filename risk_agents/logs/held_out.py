"""What to expect of a policy, from records that did not choose it.

A fold has too few records for a model of its own: a risk counted from few records is too low. So a fold is judged by
how far it moves the figure. With g the risk of a policy that was planned without one of K folds, that fold's score is

    g(faded) + K / (1 - FAINT) * (g(all) - g(faded)),

where the faded records count the fold at the weight FAINT. To first order this depends on that fold alone. At a weight
of 0 it is the jackknife's pseudo-value, which removes the leading bias of a risk from few records; but a state whose
one way out lay in the fold would then hold the chain for ever. It needs nothing of a measure but its value.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from risk_agents._types import Floats
from risk_agents.logs.folds import N_FOLDS, Folds
from risk_agents.logs.scoring import CountedPolicy
from risk_agents.mdp.model import outcomes_of

FAINT = 0.2


def fold_score(policy: CountedPolicy, folds: Folds, fold: int, unseen: Collection[int] = ()) -> float:
    """The `unseen` folds take no part."""
    weights, others = folds.without(unseen), folds.without([*unseen, fold])
    whole = policy.reweighted(weights) if unseen else policy.average_risk
    faded = policy.reweighted(others + FAINT * (weights - others))
    return faded + (N_FOLDS - len(unseen)) / (1 - FAINT) * (whole - faded)


class HeldOut:
    """The figure for `policy`. In `by_fold` is what takes its place without each fold; a given rule stays itself."""

    def __init__(self, folds: Folds, policy: CountedPolicy, by_fold: Sequence[CountedPolicy] | None = None) -> None:
        self.policy, self._folds, self._by_fold = policy, folds, by_fold or [policy] * N_FOLDS
        self._shifts: dict[int, Floats] = {}

    @cached_property
    def average_risk(self) -> float:
        scores = [fold_score(policy, self._folds, fold) for fold, policy in enumerate(self._by_fold)]
        return float(np.clip(np.mean(scores), *outcomes_of(self.policy.estimate.mdp).cost_range()))

    @property
    def optimism(self) -> float:
        """How much lower the policy's figure is on the records that chose it."""
        return max(self.average_risk - self.policy.average_risk, 0.0)

    @property
    def choice_error(self) -> float:
        """The jackknife's standard error of which policy comes out, as all the records rate it."""
        risks = np.array([policy.average_risk for policy in self._by_fold])
        return math.sqrt(1 - 1 / N_FOLDS) * math.hypot(*(risks - risks.mean()))

    def shifts(self, n_resamples: int) -> Floats:
        """How far reweighting one held-out fold moves `average_risk`. Figures on the same folds get the same draws."""
        if n_resamples not in self._shifts:
            draws = ((self._by_fold[fold], weights) for fold, weights in self._folds.resamples(n_resamples))
            self._shifts[n_resamples] = np.array(
                [each.reweighted(weights) - each.average_risk for each, weights in draws]
            )
        return self._shifts[n_resamples]
