"""One figure for a log's model under either criterion: the average risk, or with `gamma` the risk of an episode."""

from dataclasses import dataclass, replace

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Floats
from risk_agents.mdp.model import MDP, outcomes_of, rows_of
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.episodes import discount_of
from risk_agents.planning.methods import solve_near
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import solve_continuing, solve_from_any_start
from risk_agents.risk.base import RiskMeasure


@dataclass(frozen=True)
class Criterion:
    """With `gamma`, a model's last two states are the end and the start of an episode."""

    risk: RiskMeasure
    gamma: float | None

    def bellman(self, mdp: MDP, share: Floats | None = None) -> Bellman:
        return Bellman(mdp, self.risk, share, 1.0 if self.gamma is None else discount_of(self.gamma))

    def optimum(self, mdp: MDP) -> Solution:
        if self.gamma is None:
            return solve_from_any_start(mdp, self.risk, quiet=True)
        with collecting_warnings():
            solution = solve_continuing(mdp, self.risk, discount=discount_of(self.gamma))
        end = solution.values[-2]
        return replace(solution, values=solution.values - end, q_values=solution.q_values - end)

    def solve_near(self, bellman: Bellman, start: Floats, tol: float) -> tuple[float, Floats]:
        """The figure and the values, from a warm start. An average that depends on the start is the worst start's."""
        average, values = solve_near(bellman, start, tol)
        if self.gamma is None:
            return average, values
        values = values - values[-2]
        starts, probs, _ = bellman.model.of_pair(len(values) - 1, 0)
        return self.risk(values[starts], probs), values

    def ahead(self, values: Floats) -> Floats:
        """What the next state's value counts in a step's outcome."""
        return values if self.gamma is None else self.gamma * values

    def limits(self, mdp: MDP) -> tuple[float, float]:
        """What the figure cannot lie beyond."""
        return outcomes_of(mdp).cost_range() if self.gamma is None else (-np.inf, np.inf)

    def tolerance(self, mdp: MDP, solution: Solution | EpisodeSolution) -> float:
        """Small beside the costs that the policy pays; those of other actions may be of any size."""
        rows = rows_of(mdp)
        rows = rows.take(rows.state < len(solution.policy))
        paid = rows.cost[rows.action == solution.policy[rows.state]]
        if self.gamma is not None:
            return 1e-9 * float(np.abs(paid).max())  # a step's error adds up over an episode
        return 1e-7 * min(float(np.ptp(paid)) or np.inf, abs(solution.average_risk) or float(np.abs(paid).max()))
