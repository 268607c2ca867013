"""A model's values and policy at gamma = 1. A discounted solution only proposes where `ShortestPath` starts."""

from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.episodes import n_own_states
from risk_agents.mdp.model import MDP, outcomes_of, pair_table
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.planning.shortest_path import Point, ShortestPath
from risk_agents.planning.solution import ConvergenceError
from risk_agents.planning.solving import evaluate_shares, favouring, solve_continuing
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean, is_neutral

_NEARLY_ONE = 1 - 1e-6  # the discount that proposes starting values
_TIED = 1e-12  # the fraction of a value within which actions tie


class Undiscounted(NamedTuple):
    """The solution at gamma = 1. Its arrays go by state, and include the end."""

    values: Floats  # finite also where `is_unbounded`, and there huge
    is_unbounded: Bools
    policy: Ints
    q_values: Floats
    iterations: int
    optimum: Point
    taken: Point  # the optimum, with its ties broken


def solve_undiscounted(
    path: ShortestPath, share: Floats | None = None, start: Floats | None = None, **options: Any
) -> Undiscounted:
    """The optimum, or the values of the policy `share`.

    Without values to `start` from, a discounted solve finds some, with the `options` of `solve`.
    """
    model, sweeps = path.model, 0
    if start is None:
        start, sweeps = _proposal(path.mdp, path.risk, share, **options)
    point = path.solve(start - start[n_own_states(path.mdp.states)], share)
    if not point.is_settled:
        message = f"Under {path.risk}, policy iteration did not settle at gamma=1. Take a gamma below 1."
        raise ConvergenceError(message, (-np.inf, np.inf))
    taken = point if share is not None else _with_ties_broken(path, point)
    values, is_unbounded = path.values(point), path.unbounded(point)
    policy = model.action[model.least_pairs(-taken.share)].astype(int)
    q = values[model.state] + point.advantages
    q = np.where(path.pairs_that_reach(point, is_unbounded), np.copysign(FORBIDDING, q), q)
    table = favouring(pair_table(path.mdp, q), policy, share)
    return Undiscounted(values, is_unbounded, policy, table, sweeps + path.steps, point, taken)


def _proposal(mdp: MDP, risk: RiskMeasure, share: Floats | None, **options: Any) -> tuple[Floats, int]:
    """Values to start from, and the iterations that they took."""
    with collecting_warnings():
        try:
            if share is None:
                found = solve_continuing(mdp, risk, discount=_NEARLY_ONE, **options)
            else:
                found = evaluate_shares(mdp, risk, share, discount=_NEARLY_ONE)
        except ConvergenceError:
            if options.get("max_iter"):
                raise
            return np.zeros(len(mdp.states)), 0
    return found.values, found.iterations


def _with_ties_broken(path: ShortestPath, optimum: Point) -> Point:
    """Of the actions that tie, take those with the least mean total; and of those, the quickest to end.

    Without a discount, tied actions can add up to a loop that is worse than any of them. So the result is evaluated,
    and a state in which it is worse keeps the optimum's action.
    """
    is_tied = _ties(path, optimum)
    pairs = np.flatnonzero(is_tied)
    if len(pairs) == len(optimum.values):
        return optimum
    tied = MDP(path.mdp.states, path.mdp.actions, path.model.only(is_tied))
    if not is_neutral(path.risk):
        neutral = ShortestPath(tied, Mean())
        is_tied = _ties(neutral, neutral.solve(optimum.values))
        pairs, tied = pairs[is_tied], MDP(tied.states, tied.actions, neutral.model.only(is_tied))

    share = path.share_of(pairs[_quickest_pairs(tied)])
    while (share != optimum.share).any():
        found = path.solve(optimum.values, share)
        is_worse = path.values(found) > path.values(optimum) + 100 * _TIED * np.abs(optimum.values)
        if not is_worse.any():
            return found
        undone = np.where(is_worse[path.model.state], optimum.share, share)
        share = optimum.share if (undone == share).all() else undone
    return optimum


def _quickest_pairs(mdp: MDP) -> Bools:
    """The pairs of the policy that takes the fewest steps, on average, to a state that cannot be left."""
    model = outcomes_of(mdp)
    moves_on = np.add.reduceat(model.next_state != model.state[model.pair_of_rows()], model.first_row[:-1]) > 0
    is_end = np.bincount(model.state, moves_on) == 0
    step_costs = np.where(is_end[model.state], 0.0, 1.0)
    timed = MDP(mdp.states, mdp.actions, model._replace(pair_cost=step_costs, row_cost=np.empty(0)))
    with collecting_warnings():
        policy = solve_continuing(timed, Mean(), discount=_NEARLY_ONE).policy
    return np.asarray(model.action == policy[model.state])


def _ties(path: ShortestPath, point: Point) -> Bools:
    """For each pair, whether it is as good as the policy's own, up to rounding."""
    slack = 4 * point.noise + _TIED * np.abs(point.values)[path.model.state]
    return np.asarray((point.advantages <= slack) | (point.share > 0))
