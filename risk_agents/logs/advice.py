"""The policy for some counted records, and the same procedure again without each fold, to judge it by."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Floats, Ints
from risk_agents.logs.estimated_model import EstimatedModel, widened
from risk_agents.logs.folds import N_FOLDS, Folds
from risk_agents.logs.held_out import HeldOut, fold_score
from risk_agents.logs.pessimism import STRENGTHS, charged, pick_strength, unit_charges
from risk_agents.logs.scoring import CountedPolicy, score_policy, tolerance
from risk_agents.mdp.model import MDP, pair_table
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.methods import solve_near
from risk_agents.planning.solution import Solution
from risk_agents.planning.solving import evaluate, solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of

Without = frozenset[int]  # the folds that a step may not see
_NONE: Without = frozenset()


class Advice:
    """`strength` is that of the pessimism; with None, held-out records pick it. Results are found when first asked."""

    def __init__(self, estimate: EstimatedModel, risk: RiskMeasure, strength: float | None, seed: int) -> None:
        self.estimate, self._risk, self._folds = estimate, risk, Folds(estimate.tally, seed)
        self._strengths = STRENGTHS if strength is None else (strength,)
        self._optimum = solve_from_any_start(estimate.model(), risk, quiet=True)
        self._plans: dict[Without, list[CountedPolicy]] = {}
        self._policies: dict[bytes, CountedPolicy] = {}

    @cached_property
    def strength(self) -> float:
        return self._strengths[self._pick(_NONE)]

    @cached_property
    def solution(self) -> Solution:
        """The policy's risk on the counted model, with the Q-values that chose it: charges and all."""
        if not self.strength:
            return self._optimum
        model, charges = self.estimate.model(), self._unit_charges(_NONE, self._optimum.values)
        cautious = solve_from_any_start(charged(model, self.strength * charges), self._risk, quiet=True)
        plain = self._optimum
        if self._departs(cautious.policy):
            with collecting_warnings():
                plain = evaluate(model, self._risk, cautious.policy, per_state=True)
        return replace(plain, policy=cautious.policy, q_values=cautious.q_values)

    @property
    def n_changed(self) -> int:
        """The states in which pessimism changed the action."""
        return self._departs(self.solution.policy)

    @cached_property
    def held_out(self) -> HeldOut:
        by_fold = [self._plans_without(out)[self._pick(out)] for out in (_NONE | {fold} for fold in range(N_FOLDS))]
        return HeldOut(self._folds, self._counted(self.solution.policy), by_fold)

    def judge(self, policy: Any) -> HeldOut:
        """The figure for a given policy. The advice stays the advice, in whatever form it is handed back."""
        given, known = score_policy(self.estimate, self._risk, policy)[1], self.estimate.known
        is_advice = np.array_equal(given.table[known], self._counted(self.solution.policy).table[known])
        return self.held_out if is_advice else HeldOut(self._folds, given)

    def _departs(self, policy: Ints) -> int:
        return int((policy != self._optimum.policy).sum())

    def _pick(self, without: Without) -> int:
        """Of the strengths, by holding out each remaining fold in turn."""
        if len(self._strengths) == 1 or len(set(self._plans_without(without))) == 1:
            return len(self._strengths) // 2
        scores = []
        for fold in sorted(set(range(N_FOLDS)) - without):
            plans = self._plans_without(without | {fold})
            distinct = {policy: fold_score(policy, self._folds, fold, without) for policy in set(plans)}
            scores.append([distinct[policy] for policy in plans])
        return pick_strength(np.array(scores))

    def _plans_without(self, without: Without) -> list[CountedPolicy]:
        """A policy for each strength."""
        if without not in self._plans:
            model = self.estimate.model(self._folds.without(without))
            policy, values = self._plan(model, self._optimum.values)
            charges, plans = self._unit_charges(without, values), []
            for strength in self._strengths:
                if strength:
                    policy, values = self._plan(charged(model, strength * charges), values)
                plans.append(self._counted(policy))
            self._plans[without] = plans
        return self._plans[without]

    def _plan(self, model: MDP, start: Floats) -> tuple[Ints, Floats]:
        bellman = Bellman(model, self._risk)
        values = solve_near(bellman, start, self._tol)[1]
        return pair_table(model, bellman.advantages(values)).argmin(axis=1), values

    def _unit_charges(self, without: Without, values: Floats) -> Floats:
        """From the costs as logged: even where they are averaged, their noise is what makes few records unsure."""
        weights = self._folds.without(without)
        model = replace(self.estimate, expected_costs=False).model(weights)
        return unit_charges(model, self._risk, values, self.estimate.pair_counts(weights))

    def _counted(self, policy: Ints) -> CountedPolicy:
        """Where there is no advice, the logged behaviour goes on: leaving out a dear state is no gain."""
        if (key := policy.tobytes()) not in self._policies:
            known, wide = self.estimate.known, self._wide
            table, start = np.full(wide.used.shape, np.nan), np.full(len(known), self._optimum.values.mean())
            table[known], start[known] = policy[:, None] == np.arange(len(wide.mdp.actions)), self._optimum.values
            self._policies[key] = CountedPolicy(wide, self._risk, table[wide.used], start[wide.known], self._tol)
        return self._policies[key]

    @cached_property
    def _wide(self) -> EstimatedModel:
        return widened(self.estimate)

    @cached_property
    def _tol(self) -> float:
        return tolerance(self.estimate.mdp, self._optimum)


def flattery(optimum: Advice) -> dict[str, str]:
    """A doubt, if held-out records take away over a quarter of the gain that a log shows for its plain optimum."""
    with collecting_warnings():
        figure, logged = optimum.held_out, optimum.judge("logged")
    gain = logged.policy.average_risk - figure.policy.average_risk
    if logged is figure or figure.optimism <= gain / 4 + 100 * figure.policy.tol:
        return {}
    return {
        "flattery": f"The log flatters its optimum under {name_of(figure.policy.risk)}: the risk is "
        f"{figure.policy.average_risk:.4g} on the records that chose it, but {figure.average_risk:.4g} on held-out "
        f"ones, where the logged behaviour has {logged.average_risk:.4g}. ModelBasedAgent, the default of `fit`, is "
        "cautious where records are few."
    }
