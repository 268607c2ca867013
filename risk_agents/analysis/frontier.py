"""How the optimal policy changes as an expectile grows more cautious."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Ints
from risk_agents.mdp.model import MDP
from risk_agents.planning.solution import Solution
from risk_agents.planning.solving import solve_from_any_start, worst_start_risk
from risk_agents.risk.measures import Expectile, Mean

TAUS = tuple(round(0.5 + 0.01 * k, 2) for k in range(50))
_RESOLUTION = 0.001  # in tau, to which a change of policy is narrowed down
_MOST_REFINEMENTS = 80


@dataclass(frozen=True, eq=False)
class FrontierPoint:
    """The optimum at one expectile level.

    Attributes:
        tau: The level.
        average_risk: The least under `Expectile(tau)`.
        mean_cost: That policy's mean cost per step: what caution costs.
        neutral_risk: The risk-neutral policy's average risk under `Expectile(tau)`.
        policy: An action position for each state.
        changed: The positions of the states whose action differs from the point before.
    """

    tau: float
    average_risk: float
    mean_cost: float
    neutral_risk: float
    policy: Ints
    changed: Ints


def frontier(mdp: MDP, taus: Sequence[float], neutral: Ints) -> list[FrontierPoint]:
    """Return a point for each tau whose optimum is proved, and more where bisection narrows down a change.

    `neutral` is the risk-neutral policy. From it on, each state keeps its action for as long as that is optimal.
    """
    points: list[FrontierPoint] = []
    policy = neutral
    for tau, optimum in sorted(_optima(mdp, taus).items()):
        stays = optimum.actions[np.arange(len(policy)), policy]
        policy = np.where(stays, policy, optimum.actions.argmax(axis=1))
        mean = points[-1].mean_cost if points and stays.all() else worst_start_risk(mdp, Mean(), policy)
        changed = np.flatnonzero(~stays) if points else np.empty(0, np.intp)
        neutral_risk = worst_start_risk(mdp, Expectile(tau), neutral)
        points.append(FrontierPoint(tau, optimum.risk, mean, neutral_risk, policy, changed))
    return points


class _Optimum(NamedTuple):
    risk: float
    actions: Bools  # by state, all those that are optimal


def _optima(mdp: MDP, taus: Sequence[float]) -> dict[float, _Optimum]:
    """Solve at each tau, and bisect between neighbours that share no optimal policy."""
    optima: dict[float, _Optimum] = {}

    def solve_at(tau: float) -> bool:
        solution = solve_from_any_start(mdp, Expectile(tau), quiet=True)
        if solution.proved:
            optima[tau] = _Optimum(solution.average_risk, _optimal_actions(solution))
        return solution.proved

    gaps = deque(pairwise([tau for tau in sorted(set(taus)) if solve_at(tau)]))
    most = len(optima) + _MOST_REFINEMENTS
    while gaps and len(optima) < most:
        low, high = gaps.popleft()
        middle = (low + high) / 2
        share_a_policy = (optima[low].actions & optima[high].actions).any(axis=1).all()
        if not share_a_policy and high - low > _RESOLUTION and solve_at(middle):
            gaps += [(low, middle), (middle, high)]
    return optima


def _optimal_actions(solution: Solution) -> Bools:
    """Flag every action that is optimal within the solver's accuracy, so that a tie counts as no change."""
    values, (low, high) = solution.values, solution.bounds
    if solution.depends_on_start:  # then the values lie far apart, and say nothing of the costs' scale
        slack = 1e-13 * np.ptp(values)
    else:
        slack = 1e-6 * np.quantile(np.abs(values - np.median(values)), 0.5, method="lower")
    slack += 100 * (high - low)
    return np.asarray(solution.q_values <= solution.q_values.min(axis=1, keepdims=True) + slack)
