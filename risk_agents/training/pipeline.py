"""What Stable-Baselines3's callbacks and scripts ask of a model, beyond `learn`, `predict` and `save`."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents.interop.protocols import Environment
from risk_agents.sampling.rollouts import Rollout


def _sb3(module: str) -> Any:
    """A module of Stable-Baselines3 if the user has loaded it. Importing it here would load torch."""
    return sys.modules.get(f"stable_baselines3.common.{module}")


class PipelineModel:
    env: Any
    _logger: Any = None
    _vec_view: tuple[Any, Any] | None = None  # an environment, and its `VecEnv`
    _is_learning = False
    _episodes: Sequence[Mapping[str, Any]] = ()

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
        if not _sb3("vec_env") or not needs_view or isinstance(self.env, _sb3("vec_env").VecEnv):
            return self.env
        if self._vec_view is None or self._vec_view[0] is not self.env:
            from risk_agents.interop.vec_views import as_vec_env

            self._vec_view = self.env, as_vec_env(self.env)
        return self._vec_view[1]

    def get_vec_normalize_env(self) -> Any:
        """The `VecNormalize` around the environment, or None."""
        return _sb3("vec_env") and _sb3("vec_env").unwrap_vec_normalize(self.env)

    def set_logger(self, logger: Any) -> None:
        """Write to this Stable-Baselines3 `logger` while learning."""
        self._logger = logger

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
            self._logger.record("train/average_risk", estimate)
        if self._episodes:
            self._logger.record("rollout/ep_rew_mean", float(np.mean([each["r"] for each in self._episodes])))
            self._logger.record("rollout/ep_len_mean", float(np.mean([each["l"] for each in self._episodes])))
        self._logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self._logger.dump(self.num_timesteps)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_logger": None, "_vec_view": None, "_is_learning": False}  # these hold open files
