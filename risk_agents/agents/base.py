"""What every agent offers: `learn`, `predict`, `save`, and what it has learned."""

import numbers
from abc import ABC, abstractmethod
from pathlib import PurePath
from typing import Any, Self

import numpy as np

from risk_agents._checks import integer
from risk_agents._types import Bools, FilePath, Floats, Ints, Label
from risk_agents.agents import lesson
from risk_agents.agents.answer import Answer, Predictor, Spaces
from risk_agents.agents.archive import Saved
from risk_agents.agents.callbacks import Callbacks
from risk_agents.agents.doubts import CostsSeen, Doubts
from risk_agents.agents.pipeline import PipelineModel
from risk_agents.experience.log import TransitionLog
from risk_agents.experience.tally import Tally
from risk_agents.interop.spaces import finite_spaces
from risk_agents.mdp.model import MDP
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.tables.labels import Labels


class NotLearnedError(ValueError):
    """The agent was asked for a result before it had one."""


class Agent(PipelineModel, ABC):
    """`default_action` is what `predict` answers in a state that the agent has no advice for."""

    _known_answer: Answer | None
    _known_predictor: Predictor | None

    def __init__(
        self, risk: RiskMeasure, *, env: Any = None, seed: int | None = None, default_action: Label = None
    ) -> None:
        self.risk, self.env, self.default_action = require_measure(risk), env, default_action
        self.seed = None if seed is None else integer("seed", seed, 0)
        self._spaces: Spaces | None = None if env is None or isinstance(env, MDP) else finite_spaces(env)
        self._rng, self._predict_rng = np.random.default_rng(self.seed).spawn(2)
        self._from_log = False
        self._allowed: Bools | None = None  # over the spaces, as far as an environment's masks have been seen
        self._samples = 0  # over the agent's life
        self._uncounted = 0  # of those, before `num_timesteps` was last reset
        self._unannounced = 0  # of those, not yet seen by the callbacks
        self._costs, self._doubts = CostsSeen(), Doubts()
        self._guesses = Doubts()
        self._history: list[tuple[int, int, float]] = []
        self._forget_answer()

    @abstractmethod
    def _prepare(self, source: Any, total: int | None) -> lesson.Lesson:
        """Check the source and set up the work, changing nothing if that fails."""

    @abstractmethod
    def _compute_answer(self) -> Answer | None: ...

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's own keywords."""

    @abstractmethod
    def _store(self, saved: Saved) -> None: ...

    @abstractmethod
    def _restore(self, saved: Saved) -> None: ...

    def learn(
        self,
        env_or_log: Any = None,
        total_timesteps: int | None = None,
        *,
        callback: Any = None,
        progress_bar: bool = False,
        reset_num_timesteps: bool = True,
        log_interval: int | None = 1,
        tb_log_name: str = "run",
    ) -> Self:
        """Learn from at most `total_timesteps` more samples, going on from what the agent knows.

        `learn(50_000)` uses the agent's environment. `reset_num_timesteps` restarts only the counter. Ctrl-C
        raises `KeyboardInterrupt` as usual and leaves the agent whole.
        """
        if isinstance(env_or_log, numbers.Real) and total_timesteps is None:
            env_or_log, total_timesteps = None, integer("total_timesteps", env_or_log)
        source = self.env if env_or_log is None else env_or_log
        if source is None:
            raise ValueError("There is nothing to learn from: call learn(env), or build the agent with env=.")
        total = None if total_timesteps is None else integer("total_timesteps", total_timesteps)
        callbacks = Callbacks(callback)
        is_log = isinstance(source, TransitionLog | Tally)
        if (
            hasattr(source, "columns")
            or isinstance(source, dict | PurePath)
            or (isinstance(source, str) and "." in source)
        ):
            raise TypeError("To learn from a table, pass TransitionLog.read(path) or TransitionLog.from_frame(frame).")
        spaces = getattr(source, "_spaces", None) if is_log or isinstance(source, MDP) else finite_spaces(source)
        if (self._samples or self._allowed is not None) and spaces and self._spaces and spaces != self._spaces:
            raise ValueError(
                f"This agent has learned on {self.observation_space} with {self.action_space}; the new source has "
                f"{spaces[0].to_gymnasium()} with {spaces[1].to_gymnasium()}. Use a new agent."
            )
        if total is not None and total < getattr(source, "num_envs", 1):
            raise ValueError(f"total_timesteps={total} is less than one step of {source.num_envs} environments.")
        work = self._prepare(source, total)
        self._spaces, self._from_log = (
            spaces or (self._spaces if is_log and _fits(source, self._spaces) else None),
            is_log,
        )
        self.env = self.env if is_log else source
        self._allowed = work.rollout.allowed if work.rollout else self._allowed if self._spaces else None
        self._episodes = work.rollout.episodes if work.rollout else ()
        self._uncounted = self._samples if reset_num_timesteps else self._uncounted
        self._forget_answer()
        self._is_learning = True
        try:
            lesson.run(self, work, callbacks, progress_bar, log_interval, tb_log_name)
        finally:
            self._is_learning = False
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The best action for one observation, or an array of them for a batch.

        With `deterministic=False`, an epsilon-greedy agent explores as it does in training.
        """
        epsilon = 0.0 if deterministic else self._epsilon()
        return self._predictor(observation, action_masks, epsilon, self._predict_rng), None

    def save(self, path: FilePath) -> None:
        """Write a zip of JSON and arrays, adding `.zip` to a name without a suffix. The environment is not saved."""
        from risk_agents.agents.storage import save

        save(self, path)

    @classmethod
    def load(cls, path: FilePath, env: Any = None, **own_functions: Any) -> Self:
        """As `risk_agents.load`, for an agent of this class."""
        from risk_agents.agents.storage import load

        if not isinstance(agent := load(path, env, **own_functions), cls):
            raise ValueError(f"{path} holds a {type(agent).__name__}, not a {cls.__name__}; use risk_agents.load.")
        return agent

    @property
    def average_risk(self) -> float:
        """The agent's estimate of the least average risk, in cost per step."""
        if (estimate := self._answer.average_risk) is None:
            raise NotLearnedError("The samples so far support no single average risk; learn from more.")
        return estimate

    @property
    def q_values(self) -> Floats:
        """(S, A) relative risks, lower being better; infinite where an action is not allowed or not known."""
        return self._answer.q_values.copy()

    @property
    def policy(self) -> Ints:
        """For each of `states`, a position in `actions`."""
        return self._answer.policy.copy()

    @property
    def states(self) -> Labels:
        return self._answer.states

    @property
    def actions(self) -> Labels:
        return self._answer.actions

    @property
    def history(self) -> np.recarray[Any, Any]:
        """Records of `timesteps` and `iterations`, over all calls of `learn`, and the `average_risk` by then."""
        fields = [("timesteps", np.int64), ("iterations", np.int64), ("average_risk", float)]
        return np.array(self._history, fields).view(np.recarray)

    @property
    def iterations(self) -> int:
        """Over the agent's life: sweeps for an agent that sweeps, else samples."""
        return self._samples

    @property
    def num_timesteps(self) -> int:
        return self._samples - self._uncounted - self._unannounced

    @property
    def observation_space(self) -> Any:
        return self._spaces[0].to_gymnasium() if self._spaces else None

    @property
    def action_space(self) -> Any:
        return self._spaces[1].to_gymnasium() if self._spaces else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.risk})"

    @property
    def _answer(self) -> Answer:
        self._known_answer = self._known_answer or self._compute_answer()
        if self._known_answer is None:
            raise self._not_learned()
        return self._known_answer

    def _not_learned(self) -> NotLearnedError:
        return NotLearnedError(f"{self} has learned nothing yet; call learn() first.")

    @property
    def _predictor(self) -> Predictor:
        if self._known_predictor is None:
            guesses = self._guesses if self._spaces is not None and not self._from_log else None
            self._known_predictor = Predictor(self._answer, self._spaces, self.default_action, guesses, self._allowed)
        return self._known_predictor

    def _forget_answer(self) -> None:
        self._known_answer = self._known_predictor = None

    def _knows(self, state: Label) -> bool:
        return self._predictor.knows(state)

    def _epsilon(self) -> float:
        return 0.0

    def _running_estimate(self) -> float | None:
        return self._answer.average_risk

    def _note_history(self) -> None:
        is_new = not self._history or self._history[-1][0] < self._samples
        if is_new and (estimate := self._running_estimate()) is not None:
            self._history.append((self._samples, self.iterations, estimate))


def _fits(log: TransitionLog | Tally, spaces: Spaces | None) -> bool:
    """Whether all of a log's labels belong to the spaces."""
    labels = (log.states, log.actions) if isinstance(log, Tally) else (log._state_labels, log._action_labels)
    return spaces is not None and all(
        (space.find_all(each) >= 0).all() for each, space in zip(labels, spaces, strict=True)
    )
