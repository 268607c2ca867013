"""What Stable-Baselines3's callbacks and scripts ask of a model, beyond `learn`, `predict` and `save`."""

import importlib.util
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents.interop.protocols import Environment
from risk_agents.sampling.rollouts import Rollout


def _sb3(module: str) -> Any:
    """Return a module of Stable-Baselines3 if the user has loaded it, and else None. Importing it would load torch."""
    return sys.modules.get(f"stable_baselines3.common.{module}")


def estimate_name(gamma: float | None) -> str:
    """Return the name of the estimate under this criterion, as attributes, logs and JSON have it."""
    return "average_risk" if gamma is None else "episode_risk"


class _PrintingLogger:
    """Stands in for Stable-Baselines3's logger under `verbose`, where that is not installed."""

    def record(self, key: str, value: float, exclude: str | None = None) -> None:
        print(f"{key}: {value:g}", end="  ")

    def dump(self, step: int) -> None:
        print()


class PipelineModel:
    """The part of an agent that makes it look like a Stable-Baselines3 model: its environment and its logger."""

    env: Any
    verbose: int
    tensorboard_log: str | None
    _has_own_logger = False
    _logger: Any = None
    _vec_view: tuple[object, object] | None = None  # an environment, and its `VecEnv`
    _is_learning = False
    _episodes: Sequence[Mapping[str, Any]] = ()

    def _configure_logger(self, tb_log_name: str, reset_num_timesteps: bool) -> None:
        """Make a logger as Stable-Baselines3 does at each `learn`, unless the user has set one."""
        if self._has_own_logger or not (self.verbose or self.tensorboard_log):
            return
        if importlib.util.find_spec("stable_baselines3"):
            from stable_baselines3.common.utils import configure_logger

            self._logger = configure_logger(self.verbose, self.tensorboard_log, tb_log_name, reset_num_timesteps)
        elif self.tensorboard_log:
            raise ImportError("tensorboard_log needs Stable-Baselines3: install risk-agents with its sb3 extra.")
        else:
            self._logger = _PrintingLogger()

    @contextmanager
    def _learning(self, rollout: Rollout | None) -> Iterator[None]:
        self._episodes, self._is_learning = rollout.episodes if rollout else (), True
        try:
            yield
        finally:
            self._is_learning = False

    def set_env(self, env: Environment) -> None:
        """Make `env` the environment that `learn` uses when it is given none."""
        self.env = env

    def get_env(self) -> Any:
        """The environment; as a `VecEnv` when Stable-Baselines3 is in use, since its tools expect one."""
        needs_view = isinstance(self.env, gym.Env | gym.vector.VectorEnv) or self._is_learning
        vec_env = _sb3("vec_env")
        if vec_env is None or not needs_view or isinstance(self.env, vec_env.VecEnv):
            return self.env
        if self._vec_view is None or self._vec_view[0] is not self.env:
            from risk_agents.interop.vec_views import as_vec_env

            self._vec_view = self.env, as_vec_env(self.env)
        return self._vec_view[1]

    def get_vec_normalize_env(self) -> Any:
        """The `VecNormalize` around the environment, or None."""
        vec_env = _sb3("vec_env")
        return None if vec_env is None else vec_env.unwrap_vec_normalize(self.env)

    def set_logger(self, logger: Any) -> None:
        """Write to this Stable-Baselines3 `logger` while learning."""
        self._logger, self._has_own_logger = logger, True

    @property
    def logger(self) -> Any:
        """The logger that was set; else a silent one when Stable-Baselines3 is in use, and None when not."""
        if self._logger is None and _sb3("logger"):
            self._logger = _sb3("logger").Logger(None, [])
        return self._logger

    def dump_logs(self: Any) -> None:
        """Write the estimate and the episode statistics to the logger now."""
        if self._logger is None:
            return
        if (estimate := self._running_estimate()) is not None:
            self._logger.record(f"train/{estimate_name(self.gamma)}", estimate)
        if self._episodes:
            self._logger.record("rollout/ep_rew_mean", float(np.mean([each["r"] for each in self._episodes])))
            self._logger.record("rollout/ep_len_mean", float(np.mean([each["l"] for each in self._episodes])))
        self._logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self._logger.dump(self.num_timesteps)

    def __getstate__(self) -> dict[str, object]:
        # The logger and the `VecEnv` may hold open files.
        return vars(self) | {"_logger": None, "_has_own_logger": False, "_vec_view": None, "_is_learning": False}
