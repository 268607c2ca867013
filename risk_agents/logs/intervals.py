"""Scoring policies on a log, with error bars."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._checks import integer, number, warn
from risk_agents._types import Floats
from risk_agents.logs.caveats import thin_support
from risk_agents.logs.estimated_model import EstimatedModel, ThinDataError, estimate
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.methods import average_risk_from
from risk_agents.planning.policies import policy_table
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.planning.solving import evaluate
from risk_agents.risk.base import RiskMeasure
from risk_agents.tables.labels import named


@dataclass(frozen=True)
class Evaluation:
    """A log's optimum, or with `share` a policy's risk on it."""

    estimate: EstimatedModel
    solution: Solution
    share: Floats | None = None

    @cached_property
    def _tol(self) -> float:
        """Small beside the costs that the policy pays; those of other actions may be of any size."""
        rows = self.estimate.mdp._rows()
        paid = rows.cost[rows.action == self.solution.policy[rows.state]]
        return 1e-6 * min(float(np.ptp(paid)) or np.inf, abs(self.solution.average_risk) or float(np.abs(paid).max()))

    def reweighted(self, risk: RiskMeasure, weights: Floats) -> float:
        bellman = Bellman(self.estimate.model(weights), risk, self.share)
        try:
            return average_risk_from(bellman, self.solution.values, self._tol)
        except ConvergenceError as error:
            if self.solution.depends_on_start:
                return error.bounds[1]
            # Of a risk that depends on the start, the end that widens the interval.
            return max(error.bounds, key=lambda end: abs(end - self.solution.average_risk))


def score_policy(own: EstimatedModel, risk: RiskMeasure, policy: Any) -> Evaluation:
    """On the part of the log that can follow the policy, which may reach beyond the agent's own states."""
    tally = own.tally
    table = _policy_over_log(own, policy)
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
    # A random policy loses the actions that the log cannot follow.
    table = np.where(model.mdp.mask, table[model.known], 0.0)
    table /= table.sum(axis=1, keepdims=True)
    if not isinstance(policy, str):
        for note in thin_support(model, table > 0).values():
            warn(note)
    solution = evaluate(model.model(), risk, table, per_state=True)
    if solution.depends_on_start:
        warn("This policy's average risk depends on the starting state; the figure given is the worst start's.")
    return Evaluation(model, solution, table[model.mdp.mask])


def _policy_over_log(own: EstimatedModel, policy: Any) -> Floats:
    counts = own.tally.pair_counts
    if isinstance(policy, str) and policy == "logged":
        return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), float)
    by_label = hasattr(policy, "predict") or hasattr(policy, "keys") or callable(policy)
    rows = np.flatnonzero(counts.any(axis=1) if by_label else own.known)
    table = np.zeros(counts.shape)
    table[rows] = policy_table(policy, own.tally.states.take(rows), own.tally.actions, counts[rows] > 0)
    return table


def interval(
    risk: RiskMeasure, scored: Evaluation, minus: Evaluation | None, level: float, n_resamples: int, seed: int
) -> tuple[float, float]:
    """A Bayesian bootstrap, which reweights each pair's records but drops none, so the model keeps its shape.

    The interval spans both the resampled values and their mirror image about the estimate. The first follows
    skew; the second undoes the optimism of a minimum over noisy actions.
    """
    tail = (1 - number("level", level, 0, 1, "()")) / 2
    rng = np.random.default_rng(seed)
    signed = [(1, scored), (-1, minus)] if minus else [(1, scored)]
    draws = []
    for _ in range(integer("n_resamples", n_resamples, 20)):
        weights = rng.standard_gamma(scored.estimate.tally.counts)
        draws.append(sum(sign * each.reweighted(risk, weights) for sign, each in signed))
    centre = sum(sign * each.solution.average_risk for sign, each in signed)
    reach = float(np.abs(np.quantile(draws, [tail, 1 - tail]) - centre).max())
    return centre - reach, centre + reach
