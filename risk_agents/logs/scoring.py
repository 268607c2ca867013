"""A policy's average risk on the counted records, and on other weights of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats
from risk_agents.labels.labels import named
from risk_agents.logs.caveats import thin_support
from risk_agents.logs.estimated_model import EstimatedModel, ThinDataError, estimate, widened
from risk_agents.mdp.model import MDP, outcomes_of, rows_of
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.methods import solve_near
from risk_agents.planning.policies import policy_table
from risk_agents.planning.solution import Solution
from risk_agents.planning.solving import evaluate, start_caveat
from risk_agents.risk.base import RiskMeasure


@dataclass(frozen=True, eq=False)
class CountedPolicy:
    """A policy on a log's model. Where the risk depends on the start, every figure is the worst start's."""

    estimate: EstimatedModel
    risk: RiskMeasure
    share: Floats  # by the model's pairs; NaN in the states where it does as the records do
    start: Floats  # values near its own
    tol: float

    @property
    def average_risk(self) -> float:
        return self._solved[0]

    @cached_property
    def table(self) -> Floats:
        """Its probabilities, by the tally's states and actions."""
        table = np.zeros(self.estimate.used.shape)
        table[self.estimate.used] = self._shares(self.estimate.tally.counts)
        return table

    def reweighted(self, weights: Floats) -> float:
        """Its risk with other weights on the tally's records."""
        return self._solve(self.estimate.model(weights), weights, self._solved[1])[0]

    def after_bad_luck(self, pairs: Bools) -> float:
        """Its risk if each of `pairs` had one more record, as bad a surprise as its action has brought in any state."""
        mdp, counts, values = self.estimate.mdp, self.estimate.tally.counts, self._solved[1]
        weights = counts[self.estimate.rows].astype(float)
        outcomes = _with_bad_records(outcomes_of(mdp), weights, values, pairs[self.estimate.used])
        outcomes = outcomes.with_expected_costs() if self.estimate.expected_costs else outcomes
        unlucky = self._solve(MDP(mdp.states, mdp.actions, outcomes), counts, values)[0]
        return min(unlucky, outcomes_of(mdp).cost_range()[1])

    @cached_property
    def _solved(self) -> tuple[float, Floats]:
        return self._solve(self.estimate.model(), self.estimate.tally.counts, self.start)

    def _solve(self, mdp: MDP, weights: Any, start: Floats) -> tuple[float, Floats]:
        return solve_near(Bellman(mdp, self.risk, self._shares(weights)), start, self.tol)

    def _shares(self, weights: Any) -> Floats:
        if not (as_logged := np.isnan(self.share)).any():
            return self.share
        counts, state = self.estimate.pair_counts(weights), outcomes_of(self.estimate.mdp).state
        return np.where(as_logged, counts / np.bincount(state, counts)[state], self.share)


def _with_bad_records(model: Outcomes, weights: Floats, values: Floats, pairs: Bools) -> Outcomes:
    """Each of `pairs` gains a copy of its worst row, made dearer until it is its action's worst surprise."""
    surprise, costs, ends = model.surprises(values), model.costs(), model.first_row[1:]
    worst = np.lexsort((surprise, model.pair_of_rows()))[ends - 1]
    by_action = np.zeros(model.action.max() + 1)
    np.maximum.at(by_action, model.action, surprise[worst])
    return model._replace(
        first_row=model.first_row + np.arange(len(model.first_row)),
        next_state=np.insert(model.next_state, ends, model.next_state[worst]),
        pair_cost=np.zeros(len(ends)),
        row_cost=np.insert(costs, ends, costs[worst] + by_action[model.action] - surprise[worst]),
    ).with_probs(np.insert(weights, ends, pairs))


def tolerance(mdp: MDP, solution: Solution) -> float:
    """Small beside the costs that the policy pays; those of other actions may be of any size."""
    rows = rows_of(mdp)
    paid = rows.cost[rows.action == solution.policy[rows.state]]
    return 1e-7 * min(float(np.ptp(paid)) or np.inf, abs(solution.average_risk) or float(np.abs(paid).max()))


def score_policy(own: EstimatedModel, risk: RiskMeasure, policy: Any) -> tuple[Solution, CountedPolicy]:
    """On the part of the log that can follow the policy, which may reach beyond the agent's own states."""
    table, is_logged = _policy_over_log(own, policy), _is_logged(policy)
    model = widened(own) if is_logged else _model_that_follows(own, table)
    # A random policy loses the actions that the log cannot follow.
    table = np.where(model.mdp.mask, table[model.known], 0.0)
    table /= table.sum(axis=1, keepdims=True)
    if not is_logged:
        for note in thin_support(model, table > 0).values():
            warn(note)
    solution = evaluate(model.model(), risk, table, per_state=True)
    if message := start_caveat(solution, "This policy's average risk"):
        warn(message)
    share = np.where(is_logged, np.nan, table[model.mdp.mask])
    return solution, CountedPolicy(model, risk, share, solution.values, tolerance(model.mdp, solution))


def _is_logged(policy: Any) -> bool:
    return isinstance(policy, str) and policy == "logged"


def _model_that_follows(own: EstimatedModel, table: Floats) -> EstimatedModel:
    tally = own.tally
    blind = ((table > 0) & (tally.pair_counts == 0)).any(axis=1)
    where = named("state", tally.states.take(np.flatnonzero(blind)))
    never = f"The policy picks an action that was never logged in {where}"
    try:
        model = estimate(tally, 1, own.expected_costs, (table > 0) & ~blind[:, None])
    except ThinDataError:
        lost = "The policy leads to states that it has no action for, or that the log never leaves"
        cause = never if blind.any() else lost
        raise ValueError(f"{cause}, so the log cannot score it.") from None
    if blind[tally.records.next_state[model.redirected()]].any():
        raise ValueError(f"{never}, so the log cannot score it.")
    if blind.any():
        warn(f"{never}; the score holds for the states that do not lead there.")
    return model


def _policy_over_log(own: EstimatedModel, policy: Any) -> Floats:
    counts = own.tally.pair_counts
    if _is_logged(policy):
        return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), float)
    by_label = hasattr(policy, "predict") or hasattr(policy, "keys") or callable(policy)
    rows = np.flatnonzero(counts.any(axis=1) if by_label else own.known)
    table = np.zeros(counts.shape)
    table[rows] = policy_table(policy, own.tally.states.take(rows), own.tally.actions, counts[rows] > 0)
    return table
