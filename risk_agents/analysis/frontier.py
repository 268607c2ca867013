"""How the optimal policy changes as an expectile grows more cautious."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from risk_agents._types import Bools, Ints
from risk_agents.mdp.model import MDP
from risk_agents.planning.solving import solve_from_any_start, worst_start_risk
from risk_agents.risk.measures import Expectile, Mean

TAUS = tuple(round(0.5 + 0.01 * k, 2) for k in range(50))
_RESOLUTION = 0.001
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
    """A point for each tau whose optimum is proved, and more where bisection narrows down a change."""
    optimal: dict[float, tuple[float, Bools]] = {}

    def add(tau: float) -> bool:
        solution = solve_from_any_start(mdp, Expectile(tau), quiet=True)
        if not solution.proved:
            return False
        # Actions that tie within the solver's accuracy are all optimal, so that a tie is no change.
        values, (low, high) = solution.values, solution.bounds
        # Where the average depends on the start, the values lie far apart and say nothing of the costs' scale.
        spread = np.quantile(np.abs(values - np.median(values)), 0.5, method="lower")
        slack = (1e-13 * np.ptp(values) if solution.depends_on_start else 1e-6 * spread) + 100 * (high - low)
        least = solution.q_values.min(axis=1, keepdims=True)
        optimal[tau] = solution.average_risk, solution.q_values <= least + slack
        return True

    gaps = deque(pairwise([tau for tau in sorted(set(taus)) if add(tau)]))
    most = len(optimal) + _MOST_REFINEMENTS
    while gaps and len(optimal) < most:
        low, high = gaps.popleft()
        shared = (optimal[low][1] & optimal[high][1]).any(axis=1).all()
        if not shared and high - low > _RESOLUTION and add(middle := (low + high) / 2):
            gaps += [(low, middle), (middle, high)]

    points: list[FrontierPoint] = []
    policy = neutral
    for tau, (risk, best) in sorted(optimal.items()):
        stays = best[np.arange(len(policy)), policy]
        policy = np.where(stays, policy, best.argmax(axis=1))
        mean = points[-1].mean_cost if points and stays.all() else worst_start_risk(mdp, Mean(), policy)
        changed = np.flatnonzero(~stays & bool(points))
        points.append(FrontierPoint(tau, risk, mean, worst_start_risk(mdp, Expectile(tau), neutral), policy, changed))
    return points
