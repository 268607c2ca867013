"""Exact planning behind the agent interface."""

from typing import Any

from risk_agents._checks import integer, number, one_of
from risk_agents._types import Label
from risk_agents.agents.answer import Answer
from risk_agents.agents.archive import Saved
from risk_agents.agents.base import Agent
from risk_agents.agents.doubts import CostsSeen, tied_policies
from risk_agents.agents.lesson import Lesson
from risk_agents.agents.q_learning import is_paper
from risk_agents.experience.log import TransitionLog
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import MDP
from risk_agents.planning.solving import METHODS, solve
from risk_agents.risk.base import RiskMeasure


class RVIPlanner(Agent):
    """Solves an `MDP`, or an environment's model, as `solve` does. It draws no samples.

    `preset="paper"` makes the method plain relative value iteration.
    """

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        env: Any = None,
        seed: int | None = None,
        preset: str | None = None,
        method: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        reference: Label = None,
        default_action: Label = None,
    ) -> None:
        super().__init__(risk, env=env, seed=seed, default_action=default_action)
        usual = "rvi" if is_paper(preset) else "auto"
        self.method = one_of("method", method or usual, METHODS)
        self.tol = None if tol is None else number("tol", tol, 0, ends="()")
        self.reference = reference
        self.max_iter = None if max_iter is None else integer("max_iter", max_iter)
        self.bounds: tuple[float, float] | None = None
        self._solved: Answer | None = None
        self._proved = False

    @property
    def iterations(self) -> int:
        return len(self._history)

    def _prepare(self, source: Any, total: int | None) -> Lesson:
        if isinstance(source, TransitionLog):
            raise TypeError("RVIPlanner needs a model. To plan from a log, use ModelBasedAgent.")
        mdp = source if isinstance(source, MDP) else MDP.from_env(source)
        solution = solve(mdp, self.risk, **self._settings())
        self._solved = Answer(mdp.states, mdp.actions, solution.q_values, solution.average_risk)
        self.bounds, self._proved = solution.bounds, solution._proved
        self._history = [(0, n, estimate) for n, estimate in enumerate(solution.history.tolist(), 1)]
        costs = CostsSeen(*mdp._outcomes.cost_range(), episodic=source is not mdp and not steps_by_model(source))
        self._doubts.report(tied_policies(costs, len(mdp.actions)))
        return Lesson(0, lambda n: False, 1)

    def _compute_answer(self) -> Answer | None:
        return self._solved

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("method", "tol", "max_iter", "reference")}

    def _store(self, saved: Saved) -> None:
        saved.fields["bounds"] = self.bounds

    def _restore(self, saved: Saved) -> None:
        self._solved, self.bounds = saved.answer(), saved.fields["bounds"] and tuple(saved.fields["bounds"])
