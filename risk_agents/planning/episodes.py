"""Planning for the risk of an episode (Shen, Tobia, Sommer and Obermayer, 2014):

    V(x) = min_a risk(cost + gamma V(x') | x, a),    with V = 0 at the end

The start is a matter of chance like any other, so an episode's risk is risk(V(start)).
"""

from typing import Any

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.episodes import n_own_states, with_end
from risk_agents.mdp.model import MDP, cost_sizes_of, from_rows, is_episodic, outcomes_of, rows_of, starts_of
from risk_agents.planning.chains import Chain
from risk_agents.planning.criterion import ASK_FOR_AVERAGE
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.shortest_path import ShortestPath
from risk_agents.planning.solution import EpisodeSolution, Solution, warn_unproved
from risk_agents.planning.solving import evaluate_continuing, favouring, share_of, solve_continuing
from risk_agents.planning.undiscounted import solve_undiscounted
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.risk.mean import Mean, is_neutral

NEEDS_ENDS = "gamma=1 needs episodes that end"
OTHER_GAMMA = f"Take a gamma below 1, or {ASK_FOR_AVERAGE} for the average risk per step."
NONE_ENDED = f"{NEEDS_ENDS}, but none terminated; a time limit is no end. {OTHER_GAMMA}"


class UnboundedError(ValueError):
    """The total cost of an episode has no bound, at gamma = 1."""


def start_risk(risk: RiskMeasure, values: Floats, starts: Floats) -> float:
    """The risk of `values` at a random start. `starts` holds a weight for each state, in any scale."""
    possible = np.flatnonzero(starts)
    return float(risk(values[possible], starts[possible] / starts.sum()))


def solve_episodes(mdp: MDP, risk: RiskMeasure, gamma: float, **options: Any) -> EpisodeSolution:
    """The least risk of an episode. `options` go to `solve`. At gamma = 1, it raises where that has no bound."""
    ended = _with_an_end(mdp)
    if gamma < 1:
        return _discounted(mdp, risk, gamma, solve_continuing(ended, risk, discount=gamma, **options))
    return _undiscounted(mdp, ShortestPath(ended, require_measure(risk)), None, **options)


def evaluate_episodes(mdp: MDP, risk: RiskMeasure, policy: PolicyLike, gamma: float) -> EpisodeSolution:
    """A policy's risk of an episode. At gamma = 1, it raises where that has no bound."""
    ended = _with_an_end(mdp)
    if gamma < 1:
        return _discounted(mdp, risk, gamma, evaluate_continuing(ended, risk, policy, discount=gamma))
    return _undiscounted(mdp, ShortestPath(ended, require_measure(risk)), share_of(ended, policy))


def bounded_risk(mdp: MDP, risk: RiskMeasure, policy: PolicyLike | None, gamma: float) -> float | None:
    """The risk of an episode under a policy, by default the optimal one; None where it has no bound."""
    try:
        found = solve_episodes(mdp, risk, gamma) if policy is None else evaluate_episodes(mdp, risk, policy, gamma)
    except UnboundedError:
        return None
    return found.episode_risk


def _with_an_end(mdp: MDP) -> MDP:
    """The model with the state END, even if nothing leads there. Its value of 0 fixes the level of the others."""
    if is_episodic(mdp):
        return mdp
    states, rows = with_end(mdp.states, rows_of(mdp))
    return from_rows(states, mdp.actions, rows)


def _discounted(mdp: MDP, risk: RiskMeasure, gamma: float, solution: Solution) -> EpisodeSolution:
    """Turn the discounted solution of the model with an end into one over the user's states."""
    n, starts = n_own_states(mdp.states), starts_of(mdp)
    at_end = solution.values[n]  # 0, but for the solver's error
    values = solution.values[:n] - at_end
    # The shift may round two entries of Q into a tie.
    q = favouring(solution.q_values[:n] - at_end, solution.q_values[:n].argmin(axis=1), None)
    low, high = (start_risk(risk, column, starts) for column in solution.state_bounds[:n].T)
    episode_risk = start_risk(risk, values, starts)
    return EpisodeSolution(episode_risk, (low, high), solution.policy[:n], values, q, solution.iterations, gamma)


def _undiscounted(mdp: MDP, path: ShortestPath, share: Floats | None, **options: Any) -> EpisodeSolution:
    """The optimum at gamma = 1, or the values of the policy `share`, with their bounds."""
    n, starts, risk = n_own_states(mdp.states), starts_of(mdp), path.risk
    found = solve_undiscounted(path, share, **options)
    unbounded = found.is_unbounded[:n] & (starts > 0)
    if unbounded.any():
        raise UnboundedError(
            f"{NEEDS_ENDS}, but under {risk} the total cost from state {mdp.states[unbounded.argmax()]!r} has no bound "
            "or no limit: the policy goes on for ever, or the measure gives next to no weight to the way out. "
            + OTHER_GAMMA
        )

    def at_start(bounds: Floats) -> float:
        return start_risk(risk, bounds[:n], starts) if np.isfinite(bounds).all() else float(bounds[0])

    low = at_start(path.bound(found.optimum, -1, improves=share is None))
    high = at_start(path.bound(found.taken, 1, improves=False))
    tolerance = max(1e-4 * np.abs(found.values[:n][starts > 0]).max(), 1e-9 * cost_sizes_of(mdp).max())
    if not high - low <= tolerance:
        warn_unproved("The risk of an episode", low, high, "Take a gamma below 1.")
    values = np.where(found.is_unbounded, np.copysign(np.inf, found.values), found.values)[:n]
    policy, q = found.policy[:n], found.q_values[:n]
    return EpisodeSolution(start_risk(risk, values, starts), (low, high), policy, values, q, found.iterations, 1.0)


def never_ends_from(mdp: MDP, policy: Ints) -> Bools:
    """For each of the user's states, whether it is a start from which the policy cannot get to the end."""
    ended, n = _with_an_end(mdp), n_own_states(mdp.states)
    model = outcomes_of(ended)
    is_taken = model.action == np.pad(policy[:n], (0, len(ended.states) - n))[model.state]
    chain = Chain.of(model, is_taken.astype(float), model.prob)
    return ~chain.reaches(np.arange(len(chain)) == n)[:n] & (starts_of(mdp) > 0)


def harsh_measure_warning(mdp: MDP, risk: RiskMeasure, gamma: float, best_policy: Ints) -> dict[str, str]:
    """A warning, by its key, if the best policy under `risk` never ends an episode that the risk-neutral one ends."""
    if is_neutral(risk):
        return {}
    stuck = never_ends_from(mdp, best_policy)
    if not stuck.any():
        return {}
    try:
        with collecting_warnings():
            stuck &= ~never_ends_from(mdp, solve_episodes(mdp, Mean(), gamma).policy)
    except UnboundedError:
        return {}
    if not stuck.any():
        return {}
    return {
        "harsh": f"{risk} is too harsh for this task: its best policy never ends an episode that starts in "
        f"state {mdp.states[stuck.argmax()]!r}, though the risk-neutral one does. Take a milder measure, or "
        "aim at the risk of the total with TotalRisk or solve_total."
    }
