"""What every agent offers: `learn`, `predict`, `save`, and what it has learned."""

import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np

from risk_agents._checks import integer, optional_integer
from risk_agents._types import Bools, FilePath, Floats, Gamma, Ints, Label
from risk_agents.agents.qtable.steps import StepSize
from risk_agents.interop.protocols import ActionMasks, Environment, RecurrentState
from risk_agents.interop.spaces import finite_spaces
from risk_agents.labels.labels import Labels
from risk_agents.logs.episodes import gamma_of_log
from risk_agents.logs.log import TransitionLog
from risk_agents.mdp.model import MDP, is_episodic, never_ends
from risk_agents.planning.criterion import DEFAULT_GAMMA, checked_gamma, discount_in, gamma_of_env
from risk_agents.planning.episodes import NEEDS_ENDS, OTHER_GAMMA
from risk_agents.planning.greedy_policy import GreedyPolicy, Predictor
from risk_agents.planning.solution import NO_AVERAGE_RISK, NO_EPISODE_RISK
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.sampling.exploration import Exploration
from risk_agents.storage import parts
from risk_agents.storage.archive import Saved, reading
from risk_agents.storage.measures import get_measure, put_measure
from risk_agents.training.callbacks import Callback, Callbacks
from risk_agents.training.diagnostics import CostsSeen, Diagnostics
from risk_agents.training.loop import Progress, TrainingJob, train
from risk_agents.training.pipeline import PipelineModel, estimate_name
from risk_agents.training.sources import Domain, Source, SourceKind

# For each kind of source that an agent takes: (the source, the most samples or None) -> the job.
Jobs = dict[SourceKind, Callable[[Any, int | None], TrainingJob]]

_CLASSES: dict[str, type["Agent"]] = {}
_SETTINGS = ("seed", "default_action", "verbose", "tensorboard_log")
_OWN_FUNCTIONS = ("risk", "loss", "spectrum", "step_size", "exploration")
_ADVICE_BY_SOURCE = {
    SourceKind.LOG: "To learn from a log, use ModelBasedAgent, AsyncUBSRQLearning or AsyncOCEQLearning.",
    SourceKind.MODEL: "It learns from samples: wrap the model in risk_envs.TabularEnv, or use RVIPlanner.",
}


class NotLearnedError(ValueError):
    """The agent was asked for a result before it had one."""


class Agent(PipelineModel, ABC):
    """The base class of all agents, which follow Stable-Baselines3's `learn`, `predict`, `save` and `load`.

    Args:
        risk: The measure, which is applied at every step.
        env: The environment that `learn` uses when it is given none.
        seed: The same seed and calls give the same result.
        default_action: What `predict` answers in a state that the agent has no advice for.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        verbose: From 1, `learn` prints its progress.
        tensorboard_log: A folder for TensorBoard, as in Stable-Baselines3.

    Attributes:
        risk: The measure.

    Raises:
        TypeError: `risk` is no measure, or the spaces of `env` are not finite.
    """

    _name: ClassVar[str]  # in saved files and on the command line

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls):
            _CLASSES.setdefault(cls._name, cls)

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        env: Environment | MDP | None = None,
        seed: int | None = None,
        default_action: Label = None,
        gamma: Gamma = None,
        verbose: int = 0,
        tensorboard_log: FilePath | None = None,
    ) -> None:
        self.risk, self.env, self.default_action = require_measure(risk), env, default_action
        self._given_gamma = checked_gamma(gamma)
        self._criterion = self._given_gamma  # None while the task has not shown which it is
        self.verbose = integer("verbose", int(verbose), 0)
        self.tensorboard_log = None if tensorboard_log is None else os.fspath(tensorboard_log)
        self.seed = optional_integer("seed", seed, 0)
        self._rng, self._predict_rng = np.random.default_rng(self.seed).spawn(2)
        self._domain = Domain(None if env is None or isinstance(env, MDP) else finite_spaces(env))
        self._progress, self._costs = Progress(), CostsSeen()
        self._diagnostics, self._predict_diagnostics = Diagnostics(), Diagnostics()
        self._cached: tuple[int, Predictor] | None = None  # with the revision of the progress that it is for

    @abstractmethod
    def _jobs(self) -> Jobs:
        """For each kind of source that the agent takes, the function that sets up the work.

        Such a function checks its source first, and changes nothing if that fails.
        """

    @abstractmethod
    def _compute_policy(self) -> GreedyPolicy | None:
        """What has been learned; None if nothing has."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The keywords that the subclass's constructor adds, with their values."""

    @abstractmethod
    def _store(self, saved: Saved) -> None:
        """Add the subclass's state to a file that is being written."""

    @abstractmethod
    def _restore(self, saved: Saved) -> None:
        """Take back what `_store` added."""

    def learn(
        self,
        env_or_log: Environment | TransitionLog | MDP | int | None = None,
        total_timesteps: int | Callback | Sequence[Callback] | None = None,
        *in_order: Any,
        callback: Callback | Sequence[Callback] | None = None,
        progress_bar: bool = False,
        reset_num_timesteps: bool = True,
        log_interval: int | None = 1,
        tb_log_name: str = "run",
    ) -> Self:
        """Learn, going on from what the agent knows, and return the agent. Ctrl-C leaves it usable.

        Args:
            env_or_log: An environment, a `TransitionLog` or an `MDP`, as far as the agent takes them. By default the
                agent's own environment, so that `learn(50_000)` works.
            total_timesteps: The most samples to use. The default grows with the number of states and actions.
            in_order: The keywords below, in Stable-Baselines3's order, so that `learn(50_000, callback)` works.
            callback: A Stable-Baselines3 callback, a function of (locals, globals), or a list of them.
            progress_bar: Whether to show a progress bar.
            reset_num_timesteps: Whether `num_timesteps` starts from 0. Nothing else is reset.
            log_interval: The number of entries of `history` between two writes of the logger; None for only one, at
                the end.
            tb_log_name: The name of the run, which callbacks receive.

        Raises:
            TypeError: The agent cannot use this kind of source.
            ValueError: The spaces differ from those learned on, or the source gives a faulty step. Or a log has
                terminated rows, and no `gamma` says what they mean.
        """
        given: object = env_or_log
        steps: Any = total_timesteps
        if isinstance(given, numbers.Real) and not isinstance(steps, numbers.Real):
            # Stable-Baselines3's form, learn(steps, callback, ...): each argument stands one place further left.
            in_order = (callback if steps is None else steps, *in_order)
            given, steps = None, given
        total = optional_integer("total_timesteps", steps)
        keywords: tuple[Any, ...] = callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
        if len(in_order) > len(keywords):
            raise TypeError(f"learn takes at most {len(keywords)} arguments after the steps; got {len(in_order)}.")
        callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar = in_order + keywords[len(in_order) :]

        callbacks = Callbacks(callback)
        self._configure_logger(tb_log_name, reset_num_timesteps)
        job = self._start_job(self.env if given is None else given, total)
        if reset_num_timesteps:
            self._progress.uncounted = self._progress.samples
        run_locals = {"total_timesteps": self.num_timesteps + job.total, "tb_log_name": tb_log_name}
        title = type(self).__name__ if progress_bar else None
        with self._learning(job.rollout), callbacks.attached(self, run_locals):
            train(job, self._progress, callbacks, self._running_estimate, self.dump_logs, log_interval, title)
        return self

    def _start_job(self, given: Any, total: int | None) -> TrainingJob:
        """Check the source, settle the criterion, and set up the work of one `learn`."""
        jobs = self._jobs()
        source = Source.of(given, jobs)
        if source.kind not in jobs:
            raise TypeError(f"{type(self).__name__} cannot use a {source.kind.value}. {_ADVICE_BY_SOURCE[source.kind]}")
        if self._progress.samples or self._domain.allowed is not None:
            self._domain.require_same_spaces(source)
        if total is not None and total < getattr(given, "num_envs", 1):
            raise ValueError(f"total_timesteps={total} is less than one step of {given.num_envs} environments.")
        self._follow_task(source)
        is_sampled = source.kind is not SourceKind.MODEL and isinstance(given, gym.Env)
        if self.gamma == 1 and is_sampled and never_ends(given):
            raise ValueError(f"{NEEDS_ENDS}, and this environment never terminates. {OTHER_GAMMA}")
        job = jobs[source.kind](given, total)
        self._domain, self._cached = self._domain.after(source, job.rollout), None
        if source.kind is not SourceKind.LOG:
            self.env = given
        return job

    def _follow_task(self, source: Source) -> None:
        """Take the criterion that the source calls for, as far as that can be told before learning from it."""
        if not self._progress.samples:  # nothing learned depends on the earlier criterion
            self._criterion = self._given_gamma
        if self._criterion is not None:
            return
        found: Gamma
        if source.kind is SourceKind.LOG:
            found = gamma_of_log(source.data)
        elif isinstance(source.data, MDP):
            found = DEFAULT_GAMMA if is_episodic(source.data) else None
        else:
            found = gamma_of_env(source.data)
        if found == DEFAULT_GAMMA:
            self._switch_to_episodes()
        else:
            self._criterion = found

    def _switch_to_episodes(self) -> None:
        """Take the episodic criterion, since the task terminates. The history of estimates per step is dropped."""
        self._criterion, self._cached = DEFAULT_GAMMA, None
        self._progress.history.clear()

    def predict(
        self,
        observation: Label,
        state: RecurrentState | None = None,
        episode_start: Bools | None = None,
        deterministic: bool = True,
        action_masks: ActionMasks | None = None,
    ) -> tuple[Label, None]:
        """The greedy action as `(action, None)`, as in Stable-Baselines3. A batch gets an array of actions.

        Args:
            observation: One observation or label, or a batch of them.
            state: Ignored; Stable-Baselines3's tools pass it.
            episode_start: Ignored too.
            deterministic: If False, an epsilon-greedy agent explores as it does in training.
            action_masks: The allowed actions, as flags or as a set; for each observation or for all.

        Raises:
            ValueError: The agent has learned nothing, or has no advice for the state and no `default_action`.
        """
        epsilon = 0.0 if deterministic else self._epsilon()
        return self._predictor(observation, action_masks, epsilon, self._predict_rng), None

    def save(self, path: FilePath) -> None:
        """Write the agent, without its environment, as a zip of JSON and arrays. A bare name gets the suffix `.zip`.

        Raises:
            TypeError: A label is of a type that cannot be stored.
        """
        if not hasattr(self, "_name"):
            raise TypeError(f"Only the built-in agents and their subclasses can be saved, not {type(self).__name__}.")
        rngs = [self._rng.bit_generator.state, self._predict_rng.bit_generator.state]
        saved = Saved(path, {"agent": self._name, "rngs": rngs, "costs": asdict(self._costs)})
        put_measure(saved, self.risk)
        settings = {name: getattr(self, name) for name in _SETTINGS} | {"gamma": self._criterion}
        parts.put_settings(saved, settings | self._settings())
        parts.put_domain(saved, self._domain)
        parts.put_progress(saved, self._progress)
        with suppress(NotLearnedError):
            parts.put_policy(saved, self._greedy)
        self._store(saved)
        saved.write()

    @classmethod
    def load(cls, path: FilePath, env: Environment | MDP | None = None, **own_functions: Any) -> Self:
        """Load an agent, as the function `risk_agents.load` does and with its keywords.

        A file of another algorithm raises `ValueError`. A subclass of your own is constructed with the measure alone,
        and then given the saved settings and what was learned.
        """
        if unknown := own_functions.keys() - _OWN_FUNCTIONS:
            raise TypeError(f"load takes no keyword {min(unknown)!r}; it takes {', '.join(_OWN_FUNCTIONS)}.")
        with reading(path) as saved:
            kind = _CLASSES[saved.fields["agent"]]
            if not (issubclass(kind, cls) or issubclass(cls, kind)):
                raise ValueError(f"{path} holds a {kind.__name__}, not a {cls.__name__}; use risk_agents.load.")
            settings = parts.get_settings(saved, own_functions)
            measure = get_measure(saved, own_functions)
            agent = kind.__new__(kind) if issubclass(kind, cls) else cls(measure)
            kind.__init__(agent, measure, env=env, **settings)
            agent._load_from(saved)
        return agent

    def _load_from(self, saved: Saved) -> None:
        self._domain, self._progress = parts.get_domain(saved, self._domain.spaces), parts.get_progress(saved)
        self._rng.bit_generator.state, self._predict_rng.bit_generator.state = saved.fields["rngs"]
        self._costs = CostsSeen(**saved.fields["costs"])
        self._restore(saved)
        if (policy := parts.get_policy(saved)) is not None:
            self._cache_predictor(policy)

    @property
    def gamma(self) -> float | None:
        """The discount of an episode, whether it was given or the task called for it. None for the average."""
        return discount_in(self._criterion)

    @property
    def average_risk(self) -> float:
        """The agent's estimate of the least average risk, in cost per step. With a `gamma`, it raises `ValueError`."""
        if self.gamma is not None:
            raise ValueError(NO_AVERAGE_RISK)
        return self._estimate

    @property
    def episode_risk(self) -> float:
        """The agent's estimate of the least risk of an episode, from the start. A random start counts as risk."""
        if self.gamma is None:
            raise ValueError(NO_EPISODE_RISK)
        return self._estimate

    @property
    def _estimate(self) -> float:
        """The estimate of the risk, under whichever criterion the agent has."""
        if (estimate := self._greedy.estimate) is None:
            raise NotLearnedError("The samples so far support no estimate of the risk; learn from more.")
        return estimate

    @property
    def q_values(self) -> Floats:
        """(S, A) by `states` and `actions`; lower is better. Infinite where an action is not allowed or not known."""
        return self._greedy.q_values.copy()

    @property
    def policy(self) -> Ints:
        """The greedy policy: for each of `states`, a position in `actions`."""
        return self._greedy.policy.copy()

    @property
    def states(self) -> Labels:
        """The labels of the rows of `q_values`."""
        return self._greedy.states

    @property
    def actions(self) -> Labels:
        """The labels of the columns of `q_values`."""
        return self._greedy.actions

    @property
    def bins(self) -> dict[str, list[float]]:
        """The edges of each column that was binned in the agent's log."""
        return self._domain.binning.edges if self._domain.binning else {}

    @property
    def history(self) -> np.recarray[Any, Any]:
        """The learning curve over all calls of `learn`: a record array of `timesteps`, `iterations`, `average_risk`.

        With `gamma`, the last is `episode_risk`.
        """
        fields = [("timesteps", np.int64), ("iterations", np.int64), (estimate_name(self.gamma), float)]
        return np.array(self._progress.history, fields).view(np.recarray)

    @property
    def iterations(self) -> int:
        """The number of sweeps over the agent's life, or of samples for an agent that does not sweep."""
        return self._progress.iterations

    @property
    def num_timesteps(self) -> int:
        """The samples since the counter was last reset."""
        return self._progress.timesteps

    @property
    def observation_space(self) -> gym.Space[Any] | None:
        """The Gymnasium space; None for an agent that has only seen labels."""
        return self._domain.spaces.observations.to_gymnasium() if self._domain.spaces else None

    @property
    def action_space(self) -> gym.Space[Any] | None:
        """The Gymnasium space; None for an agent that has only seen labels."""
        return self._domain.spaces.actions.to_gymnasium() if self._domain.spaces else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.risk})"

    @property
    def _predictor(self) -> Predictor:
        """The predictor of the current policy. It is rebuilt after learning, or a change of `default_action`."""
        if self._cached is not None and self._cached[0] == self._progress.revision:
            predictor = self._cached[1]
            return predictor if predictor.default is self.default_action else self._cache_predictor(predictor.greedy)
        if (policy := self._compute_policy()) is None:
            raise self._not_learned()
        return self._cache_predictor(policy)

    def _cache_predictor(self, policy: GreedyPolicy) -> Predictor:
        domain = self._domain
        on_guess = self._predict_diagnostics.report if domain.spaces and not domain.from_log else None
        predictor = Predictor(policy, domain.spaces, self.default_action, on_guess, domain.allowed, domain.binning)
        self._cached = self._progress.revision, predictor
        return predictor

    @property
    def _greedy(self) -> GreedyPolicy:
        return self._predictor.greedy

    def _not_learned(self) -> NotLearnedError:
        return NotLearnedError(f"{self} has learned nothing yet; call learn() first.")

    def _knows(self, state: Label) -> bool:
        return self._predictor.knows(state)

    def _epsilon(self) -> float:
        """The chance of a random action in `predict(deterministic=False)`."""
        return 0.0

    def _running_estimate(self) -> float | None:
        """The estimate for the history. A subclass may find it without building the policy."""
        return self._greedy.estimate


def load(
    path: FilePath,
    env: Environment | MDP | None = None,
    *,
    risk: RiskMeasure | None = None,
    loss: Callable[[float], float] | None = None,
    spectrum: Callable[[float], float] | None = None,
    step_size: StepSize | None = None,
    exploration: Exploration | None = None,
) -> Agent:
    """The agent that `save` wrote. A file holds no code, so pass any functions of your own again.

    Args:
        path: The file; `.zip` may be left off.
        env: The environment to go on learning in. Its spaces must be those of the saved agent.
        risk: The whole measure, if it was your own.
        loss: Your own loss of a `UBSR` or an `OCE`.
        spectrum: Your own spectrum of a `Spectral`.
        step_size: Your own schedule.
        exploration: Your own behaviour policy.

    Returns:
        An agent of the saved class, which learns on exactly as it would have.

    Raises:
        ValueError: The file is damaged, foreign or too new; or a function is missing, or has other values.
    """
    return Agent.load(path, env, risk=risk, loss=loss, spectrum=spectrum, step_size=step_size, exploration=exploration)
