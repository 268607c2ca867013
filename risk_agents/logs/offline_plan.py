"""Certainty-equivalent planning with pessimism, and the same procedure without each fold, to cross-validate it.

The pessimism is a count-based penalty. While planning, each pair costs more by

    strength * dispersion * (1 / sqrt(its records) - 1 / sqrt(the most records of any action in its state)).

So a state's usual action pays nothing, evenly logged ones pay next to nothing, and all penalties fade as records grow.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Floats, Ints
from risk_agents.logs.cross_validation import N_FOLDS, CrossValidation, Folds, pseudo_value
from risk_agents.logs.empirical_model import DEFAULT_MIN_COUNT, EmpiricalModel, widened
from risk_agents.logs.evaluation import Criterion, EvaluatedPolicy, evaluate_on_log
from risk_agents.mdp.episodes import n_own_states
from risk_agents.mdp.model import MDP, outcomes_of
from risk_agents.mdp.outcomes import FORBIDDING, Outcomes
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.episodes import evaluate_episodes
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import evaluate_continuing
from risk_agents.planning.undiscounted import Undiscounted
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of

HeldOut = frozenset[int]  # the folds that a plan may not see
_ALL_RECORDS: HeldOut = frozenset()
# What "auto" picks from. None is weaker, since a pair whose few records were all lucky looks good in every fold.
_STRENGTHS = (2.0, 4.0, 8.0)
_OUT_OF_SCALE = 1000  # a dispersion above this many times the median size of costs is not pooled


class OfflinePlan:
    """The policy for a log, and its estimates, each computed when it is first asked for.

    `strength` is that of the pessimism. With None, cross-validation picks it.
    """

    def __init__(self, empirical: EmpiricalModel, risk: RiskMeasure, strength: float | None, seed: int) -> None:
        self.empirical, self._risk, self._folds = empirical, risk, Folds(empirical.counts, seed)
        self._strengths = _STRENGTHS if strength is None else (strength,)
        self._criterion = Criterion(risk, empirical.gamma)
        self._optimum = self._criterion.optimum(empirical.model())
        self._plans: dict[HeldOut, list[EvaluatedPolicy]] = {}
        self._policies: dict[bytes, EvaluatedPolicy] = {}

    @cached_property
    def strength(self) -> float:
        return self._strengths[self._pick_strength(_ALL_RECORDS)]

    @cached_property
    def solution(self) -> Solution | EpisodeSolution:
        """The policy's risk on the empirical model."""
        if (gamma := self.empirical.gamma) is not None:
            return evaluate_episodes(self.empirical.users_model(), self._risk, self.policy[:-1], gamma)
        if isinstance(self._optimum, Solution) and not self.n_changed:
            return self._optimum
        with collecting_warnings():
            return evaluate_continuing(self.empirical.model(), self._risk, self.policy, per_state=True)

    @property
    def estimate(self) -> float:
        """The in-sample estimate of the policy's risk."""
        return self.solution.average_risk if isinstance(self.solution, Solution) else self.solution.episode_risk

    @property
    def q_values(self) -> Floats:
        """The Q-values that chose the policy, which include the penalties."""
        return self._pessimistic.q_values

    @property
    def policy(self) -> Ints:
        """The action for each of the model's states."""
        return self._pessimistic.policy

    @property
    def optimal_policy(self) -> Ints:
        """The optimal policy without pessimism."""
        return self._optimum.policy

    @cached_property
    def _pessimistic(self) -> Solution | Undiscounted:
        if not self.strength:
            return self._optimum
        penalties = self.strength * self._unit_penalties(_ALL_RECORDS, self._optimum.values)
        return self._criterion.optimum(_penalised(self.empirical.model(), penalties))

    @property
    def n_changed(self) -> int:
        """The number of states in which pessimism changed the action."""
        return int((self.policy != self.optimal_policy).sum())

    @cached_property
    def held_out(self) -> CrossValidation:
        """The cross-validation of the whole procedure, including the choice of strength."""
        held_out = [frozenset([fold]) for fold in range(N_FOLDS)]
        by_fold = [self._plans_without(each)[self._pick_strength(each)] for each in held_out]
        return CrossValidation(self._folds, self._evaluated(self.policy), by_fold)

    def cross_validate(self, policy: PolicyLike) -> CrossValidation:
        """Off-policy evaluation of a given policy.

        The plan's own policy is recognised in any form and gets `held_out`, since it was fitted to these records.
        """
        given, advised = evaluate_on_log(self.empirical, self._risk, policy)[1], self.empirical.advised
        is_own = np.array_equal(given.table[advised], self._evaluated(self.policy).table[advised])
        return self.held_out if is_own else CrossValidation(self._folds, given)

    def _pick_strength(self, without: HeldOut) -> int:
        """The index of the best strength, by nested cross-validation over the remaining folds."""
        if len(self._strengths) == 1 or len(set(self._plans_without(without))) == 1:
            return len(self._strengths) // 2
        scores = []
        for fold in sorted(set(range(N_FOLDS)) - without):
            plans = self._plans_without(without | {fold})
            distinct = {policy: pseudo_value(policy, self._folds, fold, without) for policy in set(plans)}
            scores.append([distinct[policy] for policy in plans])
        return _best_strength(np.array(scores))

    def _plans_without(self, without: HeldOut) -> list[EvaluatedPolicy]:
        """Plan without these folds, once for each strength."""
        if without not in self._plans:
            model = self.empirical.model(self._folds.without(without))
            policy, values = self._criterion.plan_near(model, self._optimum.values, self._tol)
            penalties, plans = self._unit_penalties(without, values), []
            for strength in self._strengths:
                if strength:
                    pessimistic = _penalised(model, strength * penalties)
                    policy, values = self._criterion.plan_near(pessimistic, values, self._tol)
                plans.append(self._evaluated(policy))
            self._plans[without] = plans
        return self._plans[without]

    def _unit_penalties(self, without: HeldOut, values: Floats) -> Floats:
        """The penalties at strength 1. They use the logged costs, whose noise averaged costs would hide."""
        weights = self._folds.without(without)
        model = replace(self.empirical, expected_costs=False).model(weights)
        return _penalties_at_strength_1(
            model, self._risk, self._criterion.discounted(values), self.empirical.pair_counts(weights)
        )

    def _evaluated(self, policy: Ints) -> EvaluatedPolicy:
        """The policy with the behaviour policy in all other states, so that leaving out a dear state is no gain."""
        if (key := policy.tobytes()) not in self._policies:
            known, wide = self.empirical.known, self._widened
            table, start = np.full(wide.used.shape, np.nan), np.full(len(known), self._optimum.values.mean())
            table[known], start[known] = policy[:, None] == np.arange(len(wide.mdp.actions)), self._optimum.values
            table[self.empirical.as_logged] = np.nan
            self._policies[key] = EvaluatedPolicy(wide, self._criterion, table[wide.used], start[wide.known], self._tol)
        return self._policies[key]

    @cached_property
    def _widened(self) -> EmpiricalModel:
        return widened(self.empirical)

    @cached_property
    def _tol(self) -> float:
        return self._criterion.tolerance(self.empirical.mdp, self._optimum)


def optimism_warning(optimum: OfflinePlan) -> dict[str, str]:
    """A message if cross-validation takes away over a quarter of the unpenalised optimum's in-sample gain."""
    with collecting_warnings():
        held_out, logged = optimum.held_out, optimum.cross_validate("logged")
    gain = logged.policy.estimate - held_out.policy.estimate
    if logged is held_out or held_out.optimism <= gain / 4 + 100 * held_out.policy.tol:
        return {}
    name = name_of(held_out.policy.criterion.risk)
    return {
        "optimism": f"The in-sample estimate is optimistic under {name}: the risk is "
        f"{held_out.policy.estimate:.4g} in-sample, but {held_out.estimate:.4g} by cross-validation, where "
        f"the logged behaviour has {logged.estimate:.4g}. ModelBasedAgent, the default of `fit`, is pessimistic "
        "where records are few."
    }


def _penalties_at_strength_1(mdp: MDP, risk: RiskMeasure, values: Floats, counts: Floats) -> Floats:
    """The penalty of each of the model's pairs. `counts` has their numbers of records."""
    model = outcomes_of(mdp)
    most = np.maximum.reduceat(counts, model.first_pair[:-1])[model.state]
    pooling = counts * (model.state < n_own_states(mdp.states))
    return np.asarray(_pooled(model, _dispersions(mdp, risk, values), pooling) * (counts**-0.5 - most**-0.5))


def _dispersions(mdp: MDP, risk: RiskMeasure, values: Floats) -> Floats:
    """By pair: the standard deviation of the TD errors, plus their risk premium, since few records hide a tail."""
    model = outcomes_of(mdp)
    td_errors = model.td_errors(values)
    deviations = np.hypot.reduceat(np.sqrt(model.prob) * td_errors, model.first_row[:-1])
    centred = MDP(mdp.states, mdp.actions, model._replace(pair_cost=np.zeros(len(deviations)), row_cost=td_errors))
    return np.asarray(deviations + np.abs(Bellman(centred, risk).advantages(np.zeros(len(values)))))


def _pooled(model: Outcomes, dispersions: Floats, counts: Floats) -> Floats:
    """Give each pair its action's dispersion, pooled over all states, since a lucky pair also looks steady.

    That is shrunk towards the whole log's dispersion. A pair that meets a big-M cost or a dead end keeps its own, which
    would swamp the others.
    """
    sizes = dispersions + model.cost_sizes()
    if not sizes.any():
        return dispersions
    ordinary = dispersions <= _OUT_OF_SCALE * np.quantile(sizes[sizes > 0], 0.5, method="lower")
    weights = counts * ordinary
    totals = np.bincount(model.action, weights * dispersions) + DEFAULT_MIN_COUNT * np.average(
        dispersions, weights=weights
    )
    by_action = totals / (np.bincount(model.action, weights) + DEFAULT_MIN_COUNT)
    return np.where(ordinary, by_action[model.action], dispersions)


def _penalised(mdp: MDP, penalties: Floats) -> MDP:
    return MDP(mdp.states, mdp.actions, outcomes_of(mdp).with_penalties(penalties))


def _best_strength(scores: Floats) -> int:
    """The middle strength's index, unless another beats it by two standard errors. `scores` go by fold and strength."""
    middle = scores.shape[1] // 2
    scores = np.minimum(scores, FORBIDDING)
    gains = scores[:, [middle]] - scores
    gains /= np.abs(gains).max() or 1.0  # a big-M cost's square would overflow
    sure = gains.mean(axis=0) - 2 * gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    return int(sure.argmax()) if sure.max() > 0 else middle
