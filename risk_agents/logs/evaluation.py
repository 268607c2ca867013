"""Model-based off-policy evaluation: a policy's risk on the empirical model, and on reweightings of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risk_agents._checks import collecting_warnings, warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.logs.caveats import thin_support
from risk_agents.logs.empirical_model import EmpiricalModel, ThinDataError, restricted_to, widened
from risk_agents.mdp.model import MDP, outcomes_of, rows_of
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.episodes import evaluate_episodes
from risk_agents.planning.methods import solve_near
from risk_agents.planning.policies import PolicyLike, policy_table
from risk_agents.planning.shortest_path import ShortestPath
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import (
    evaluate_continuing,
    favouring,
    greedy,
    solve_continuing,
    solve_from_any_start,
    start_caveat,
)
from risk_agents.planning.undiscounted import Undiscounted, solve_undiscounted
from risk_agents.risk.base import RiskMeasure


@dataclass(frozen=True)
class Criterion:
    """Solves and evaluates on a log's model: by the average risk, or with `gamma` by the risk of an episode.

    With `gamma`, the model's last two states are the end and the start of an episode.
    """

    risk: RiskMeasure
    gamma: float | None

    def optimum(self, mdp: MDP) -> Solution | Undiscounted:
        """Solve the model to full precision."""
        if self.gamma is None:
            return solve_from_any_start(mdp, self.risk, quiet=True)
        if self.gamma == 1:
            return solve_undiscounted(ShortestPath(mdp, self.risk))
        with collecting_warnings():
            solution = solve_continuing(mdp, self.risk, discount=self.gamma)
        end = solution.values[-2]
        q = favouring(solution.q_values - end, solution.policy, None)
        return replace(solution, values=solution.values - end, q_values=q)

    def plan_near(self, mdp: MDP, start: Floats, tol: float) -> tuple[Ints, Floats]:
        """The best policy and its values, from a warm start."""
        if self.gamma == 1:
            found = solve_undiscounted(ShortestPath(mdp, self.risk), start=start)
            return found.policy, found.values
        bellman = Bellman(mdp, self.risk, None, self.gamma or 1.0)
        values = self._relative_to_end(solve_near(bellman, start, tol)[1])
        return greedy(bellman, values, "auto", tol)[1], values

    def evaluate_near(self, mdp: MDP, share: Floats, start: Floats, tol: float) -> tuple[float, Floats]:
        """A policy's risk and values, from a warm start. `share` is its probability of each of the model's pairs.

        An average that depends on the start is the worst start's. A total without a bound is infinite.
        """
        if self.gamma == 1:
            found = solve_undiscounted(ShortestPath(mdp, self.risk), share, start)
            risk = found.values[-1]
            return math.copysign(math.inf, risk) if found.is_unbounded[-1] else float(risk), found.values
        average, values = solve_near(Bellman(mdp, self.risk, share, self.gamma or 1.0), start, tol)
        values = self._relative_to_end(values)
        if self.gamma is None:
            return average, values
        starts, probs, _ = outcomes_of(mdp).of_pair(len(values) - 1, 0)
        return self.risk(values[starts], probs), values

    def _relative_to_end(self, values: Floats) -> Floats:
        return values if self.gamma is None else values - values[-2]

    def discounted(self, values: Floats) -> Floats:
        """The values as they count in the outcome of the step before."""
        return values if self.gamma is None else self.gamma * values

    def limits(self, mdp: MDP) -> tuple[float, float]:
        """The least and the greatest risk that any policy can have."""
        return outcomes_of(mdp).cost_range() if self.gamma is None else (-np.inf, np.inf)

    def tolerance(self, mdp: MDP, solution: Solution | EpisodeSolution | Undiscounted) -> float:
        """A tolerance that is small beside the costs that the policy pays. Other actions' costs may be of any size."""
        rows = rows_of(mdp)
        rows = rows.take(rows.state < len(solution.policy))
        paid = rows.cost[rows.action == solution.policy[rows.state]]
        if self.gamma is not None or not isinstance(solution, Solution):
            return 1e-9 * float(np.abs(paid).max())  # a step's error adds up over an episode
        return 1e-7 * min(float(np.ptp(paid)) or np.inf, abs(solution.average_risk) or float(np.abs(paid).max()))


@dataclass(frozen=True, eq=False)
class EvaluatedPolicy:
    """A policy on the empirical model. Where its risk depends on the start, each estimate is for the worst start."""

    empirical: EmpiricalModel
    criterion: Criterion
    share: Floats  # by the model's pairs; NaN in the states where it follows the behaviour policy
    start: Floats  # a warm start for its values
    tol: float

    @property
    def estimate(self) -> float:
        """The in-sample estimate of its risk."""
        return self._solved[0]

    @cached_property
    def table(self) -> Floats:
        """Its probabilities, by the counts' states and actions."""
        table = np.zeros(self.empirical.used.shape)
        table[self.empirical.used] = self._shares(self.empirical.counts.by_record)
        return table

    def reweighted(self, weights: Floats) -> float:
        """Its risk with other weights on the distinct records."""
        return self._solve(self.empirical.model(weights), weights, self._solved[1])[0]

    def with_pseudo_observations(self, pairs: Bools) -> float:
        """Its risk if each of `pairs` had a pseudo-observation with its action's worst TD error in any state."""
        mdp, by_record, values = self.empirical.mdp, self.empirical.counts.by_record, self._solved[1]
        weights = by_record[self.empirical.rows].astype(float)
        pairs = (pairs & self.empirical.is_own[:, None])[self.empirical.used]
        outcomes = _with_pseudo_observations(outcomes_of(mdp), weights, self.criterion.discounted(values), pairs)
        outcomes = outcomes.with_expected_costs() if self.empirical.expected_costs else outcomes
        worse = self._solve(MDP(mdp.states, mdp.actions, outcomes), by_record, values)[0]
        return min(worse, self.criterion.limits(mdp)[1])

    @cached_property
    def _solved(self) -> tuple[float, Floats]:
        return self._solve(self.empirical.model(), self.empirical.counts.by_record, self.start)

    def _solve(self, mdp: MDP, weights: Floats | Ints, start: Floats) -> tuple[float, Floats]:
        return self.criterion.evaluate_near(mdp, self._shares(weights), start, self.tol)

    def _shares(self, weights: Floats | Ints) -> Floats:
        """Its probability of each pair, with the behaviour policy estimated under these weights."""
        as_logged = np.isnan(self.share)
        if not as_logged.any():
            return self.share
        counts, state = self.empirical.pair_counts(weights), outcomes_of(self.empirical.mdp).state
        return np.where(as_logged, counts / np.bincount(state, counts)[state], self.share)


def _with_pseudo_observations(model: Outcomes, weights: Floats, values: Floats, pairs: Bools) -> Outcomes:
    """Give each of `pairs` a copy of its worst row, with the cost raised to its action's worst TD error."""
    td_error, costs, ends = model.td_errors(values), model.costs(), model.first_row[1:]
    worst = np.lexsort((td_error, model.pair_of_rows()))[ends - 1]
    by_action = np.zeros(model.action.max() + 1)
    np.maximum.at(by_action, model.action, td_error[worst])
    return model._replace(
        first_row=model.first_row + np.arange(len(model.first_row)),
        next_state=np.insert(model.next_state, ends, model.next_state[worst]),
        pair_cost=np.zeros(len(ends)),
        row_cost=np.insert(costs, ends, costs[worst] + by_action[model.action] - td_error[worst]),
    ).with_probs(np.insert(weights, ends, pairs))


def evaluate_on_log(
    empirical: EmpiricalModel, risk: RiskMeasure, policy: PolicyLike
) -> tuple[Solution | EpisodeSolution, EvaluatedPolicy]:
    """Evaluate a policy on the part of the log that can follow it, which may reach beyond the agent's own states.

    The policy "logged" is the behaviour policy.
    """
    table, is_logged = _policy_over_log(empirical, policy), _is_logged(policy)
    model, caveats = (widened(empirical), []) if is_logged else _model_that_follows(empirical, table)
    # A random policy loses the actions that the log cannot follow.
    table = np.where(model.mdp.mask, table[model.known], 0.0)
    table /= table.sum(axis=1, keepdims=True)
    if not is_logged:
        caveats += thin_support(model, table > 0).values()
    if caveats:
        warn(" ".join(caveats))
    criterion, share = Criterion(risk, empirical.gamma), np.where(is_logged, np.nan, table[model.mdp.mask])
    solution: Solution | EpisodeSolution
    if empirical.gamma is None:
        solution = evaluate_continuing(model.model(), risk, table, per_state=True)
        if message := start_caveat(solution, "This policy's average risk"):
            warn(message)
        values = solution.values
    else:
        solution = evaluate_episodes(model.users_model(), risk, table[:-1], empirical.gamma)
        values = np.append(solution.values, [0.0, solution.episode_risk])
    return solution, EvaluatedPolicy(model, criterion, share, values, criterion.tolerance(model.mdp, solution))


def _is_logged(policy: PolicyLike) -> bool:
    return isinstance(policy, str) and policy == "logged"


def _model_that_follows(empirical: EmpiricalModel, table: Floats) -> tuple[EmpiricalModel, list[str]]:
    """The model of the pairs that the policy takes, with a caveat if it also takes some that were never logged."""
    counts = empirical.counts
    is_unlogged = ((table > 0) & (counts.by_pair == 0)).any(axis=1)
    never = f"The policy picks an action that was never logged in {counts.name_states(is_unlogged)}"
    try:
        model = restricted_to(empirical, (table > 0) & ~is_unlogged[:, None])
    except ThinDataError:
        lost = "The policy leads to states that it has no action for, or that the log never leaves"
        cause = never if is_unlogged.any() else lost
        raise ValueError(f"{cause}, so the log cannot score it.") from None
    if is_unlogged[counts.records.next_state[model.redirected()]].any():
        raise ValueError(f"{never}, so the log cannot score it.")
    if is_unlogged.any():
        return model, [f"{never}; the score holds for the states that do not lead there."]
    return model, []


def _policy_over_log(empirical: EmpiricalModel, policy: PolicyLike) -> Floats:
    """The policy's probabilities by the counts' states and actions.

    Where the log supports no advice and the policy gives none, the behaviour policy goes on.
    """
    visits = empirical.counts.by_pair
    logged = np.asarray(visits / np.maximum(visits.sum(axis=1, keepdims=True), 1), float)
    if _is_logged(policy):
        return logged
    rows, given = visits.any(axis=1), getattr(policy, "policy", policy)
    if not (hasattr(policy, "predict") or hasattr(policy, "keys") or callable(policy)):
        # An array may cover the advised states, or all known ones.
        is_by_advice = np.asarray(given).shape[:1] == (empirical.advised.sum(),)
        rows = empirical.known & ~(empirical.as_logged & is_by_advice)
    table = np.zeros(visits.shape)
    table[rows] = policy_table(
        policy, empirical.counts.states.take(np.flatnonzero(rows)), empirical.counts.actions, visits[rows] > 0
    )
    return np.where((empirical.as_logged & ~table.any(axis=1))[:, None], logged, table)
