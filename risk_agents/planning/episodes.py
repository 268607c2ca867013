"""Planning for the risk of an episode (Shen, Tobia, Sommer and Obermayer, 2014):

    V(x) = min_a risk(cost + gamma V(x') | x, a),    with V = 0 at the end

The start is a matter of chance like any other, so an episode's risk is risk(V(start)). At gamma = 1 the equation can
have many solutions, so V is the limit of two discounts close to 1, by Richardson extrapolation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from risk_agents._types import Floats
from risk_agents.mdp.episodes import n_own_states, with_end
from risk_agents.mdp.model import MDP, cost_sizes_of, from_rows, is_episodic, pair_table, rows_of, starts_of
from risk_agents.planning.criterion import ASK_FOR_AVERAGE
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import evaluate_continuing, solve_continuing
from risk_agents.risk.base import RiskMeasure

_NEARLY_ONE = 1 - 1e-6
NEEDS_ENDS = "gamma=1 needs episodes that end"
OTHER_GAMMA = f"Take a gamma below 1, or {ASK_FOR_AVERAGE} for the average risk per step."
NONE_ENDED = f"{NEEDS_ENDS}, but none terminated; a time limit is no end. {OTHER_GAMMA}"


class UnboundedError(ValueError):
    """At gamma = 1, the costs add up without bound."""


def discount_of(gamma: float) -> float:
    return gamma if gamma < 1 else _NEARLY_ONE


def start_risk(risk: RiskMeasure, values: Floats, starts: Floats) -> float:
    """`starts` are weights by state."""
    possible = np.flatnonzero(starts)
    return float(risk(values[possible], starts[possible] / starts.sum()))


def solve_episodes(mdp: MDP, risk: RiskMeasure, gamma: float, **options: Any) -> EpisodeSolution:
    """The least risk of an episode. `options` go to `solve`."""
    ended = _with_an_end(mdp)
    return _in_the_limit(mdp, risk, gamma, lambda discount: solve_continuing(ended, risk, discount=discount, **options))


def evaluate_episodes(mdp: MDP, risk: RiskMeasure, policy: Any, gamma: float) -> EpisodeSolution:
    """A policy's risk of an episode. At gamma = 1, it raises where that has no bound."""
    ended = _with_an_end(mdp)
    return _in_the_limit(mdp, risk, gamma, lambda discount: evaluate_continuing(ended, risk, policy, discount=discount))


def bounded_risk(mdp: MDP, risk: RiskMeasure, policy: PolicyLike | None, gamma: float) -> float | None:
    """The risk of an episode under a policy, by default the optimal one; None where it has no bound."""
    try:
        found = solve_episodes(mdp, risk, gamma) if policy is None else evaluate_episodes(mdp, risk, policy, gamma)
    except UnboundedError:
        return None
    return found.episode_risk


def _with_an_end(mdp: MDP) -> MDP:
    """Even if nothing leads there: its value is known to be 0, which fixes the level of the others."""
    if is_episodic(mdp):
        return mdp
    states, rows = with_end(mdp.states, rows_of(mdp))
    return from_rows(states, mdp.actions, rows)


def _in_the_limit(mdp: MDP, risk: RiskMeasure, gamma: float, at: Callable[[float], Solution]) -> EpisodeSolution:
    n, starts = n_own_states(mdp.states), starts_of(mdp)
    solution = at(discount_of(gamma))
    values, q = solution.values[:n] - solution.values[n], solution.q_values[:n] - solution.values[n]
    bounds = None
    if gamma < 1:
        low, high = (start_risk(risk, column, starts) for column in solution.state_bounds[:n].T)
        bounds = low, high
    else:
        other = at(2 * _NEARLY_ONE - 1).values
        change = values - (other[:n] - other[n])
        # A cost that goes on for ever counts twice as much at the nearer discount.
        paid = pair_table(mdp, cost_sizes_of(mdp))[np.arange(n), solution.policy[:n]].max()
        if (np.abs(change) > 0.1 * (np.abs(values) + paid))[starts > 0].any():
            raise UnboundedError(
                f"{NEEDS_ENDS}, but under {risk} the total cost has no bound here: the policy goes on for ever, or "
                f"the measure gives next to no weight to the way out. {OTHER_GAMMA}"
            )
        values, q = values + change, q + change[:, None]
    return EpisodeSolution(
        start_risk(risk, values, starts), bounds, solution.policy[:n], values, q, solution.iterations, gamma
    )
