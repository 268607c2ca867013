"""Exact planning behind the agent interface."""

from typing import Any

import gymnasium as gym

from risk_agents._checks import is_paper, number, one_of, optional_integer
from risk_agents._types import FilePath, Gamma, Label
from risk_agents.agents.base import Agent, Jobs
from risk_agents.interop.protocols import Environment
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP, continuing
from risk_agents.planning.criterion import checked_gamma, only_for_the_average
from risk_agents.planning.episodes import harsh_measure_warning, solve_episodes
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.planning.methods import METHODS
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import solve_continuing
from risk_agents.risk.base import RiskMeasure
from risk_agents.storage.archive import Saved
from risk_agents.storage.parts import get_policy
from risk_agents.training.loop import TrainingJob
from risk_agents.training.sources import SourceKind


class RVIPlanner(Agent):
    """Exact planning on an `MDP`, or on an environment's model, behind the agent interface. It draws no samples.

    It solves the paper's average risk optimality equation (Section 2.3). The paper's method is relative value
    iteration (Section 3.1, Algorithm 1):

        V(x) <- min_a risk(cost + V(x') | x, a) - f(V)

    `method`, `tol`, `max_iter`, `reference`, `per_state` and `discount` go to `solve`, whose default method is faster.
    If the task terminates, `discount` is the `gamma` of its episodes.

    Args:
        risk: Any measure.
        env: The environment or `MDP` that `learn` uses when it is given none.
        seed: Accepted, as by every agent. Planning does not depend on it.
        preset: "paper" makes "rvi" the default method.
        default_action: What `predict` answers in a state that the model lacks.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        verbose: From 1, `learn` prints its progress.
        tensorboard_log: A folder for TensorBoard, as in Stable-Baselines3.

    Attributes:
        bounds: After `learn`, the interval that is proved to hold the least risk.
    """

    _name = "rvi"

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        env: Environment | MDP | None = None,
        seed: int | None = None,
        preset: str | None = None,
        method: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        reference: Label = None,
        default_action: Label = None,
        per_state: bool = False,
        discount: float | None = None,
        gamma: Gamma = None,
        verbose: int = 0,
        tensorboard_log: FilePath | None = None,
    ) -> None:
        super().__init__(
            risk,
            env=env,
            seed=seed,
            default_action=default_action,
            gamma=gamma,
            verbose=verbose,
            tensorboard_log=tensorboard_log,
        )
        usual = "rvi" if is_paper(preset) else "auto"
        self.method = one_of("method", method or usual, METHODS)
        self.tol = None if tol is None else number("tol", tol, 0, ends="()")
        self.reference, self.per_state, self.discount = reference, bool(per_state), discount
        if self.gamma is not None and (discount is not None or per_state or reference is not None):
            raise ValueError(
                "discount, per_state and reference are for the average per step; leave them out with gamma."
            )
        self.max_iter = optional_integer("max_iter", max_iter)
        self.bounds: tuple[float, float] | None = None
        self._solved: GreedyPolicy | None = None
        self._solution: Solution | EpisodeSolution | None = None  # of the latest `learn`; not saved

    def _jobs(self) -> Jobs:
        return {SourceKind.MODEL: self._planning_job}

    def _switch_to_episodes(self) -> None:
        if self.reference is not None:
            raise only_for_the_average("reference")
        super()._switch_to_episodes()
        if self.discount is not None:
            self._criterion = checked_gamma(self.discount)

    def _planning_job(self, source: gym.Env[Any, Any] | MDP, total: int | None) -> TrainingJob:
        """Solve at once, and return a job with nothing left to do."""
        mdp = source if isinstance(source, MDP) else MDP.from_env(source, episodic=self.gamma is not None)
        solution: Solution | EpisodeSolution
        if self.gamma is None:
            mdp = continuing(mdp)
            solution = solve_continuing(mdp, self.risk, **self._settings())
            self._solved = GreedyPolicy(mdp.states, mdp.actions, solution.q_values, solution.average_risk)
            self._progress.history = [(0, n, estimate) for n, estimate in enumerate(solution.history.tolist(), 1)]
        else:
            solution = solve_episodes(mdp, self.risk, self.gamma, **self._settings())
            self._solved = GreedyPolicy(own_states(mdp.states), mdp.actions, solution.q_values, solution.episode_risk)
            self._progress.history = [(0, solution.iterations, solution.episode_risk)]
            self._diagnostics.report(harsh_measure_warning(mdp, self.risk, self.gamma, solution.policy))
        self.bounds, self._solution, self._progress.iterations = solution.bounds, solution, solution.iterations
        return TrainingJob(0, advance=lambda n: False, most_at_once=1, finish=lambda: None)

    def _compute_policy(self) -> GreedyPolicy | None:
        return self._solved

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter}
        if self.gamma is None:
            settings.update(reference=self.reference, per_state=self.per_state, discount=self.discount)
        return settings

    def _store(self, saved: Saved) -> None:
        saved.fields["bounds"] = self.bounds

    def _restore(self, saved: Saved) -> None:
        self._solved = get_policy(saved)
        self.bounds = tuple(saved.fields["bounds"]) if saved.fields["bounds"] else None
