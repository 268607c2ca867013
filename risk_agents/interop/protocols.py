"""Types for what users hand in. Those of optional packages are protocols, so that naming them loads nothing."""

from collections.abc import Mapping, Sequence, Set
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from numpy.typing import ArrayLike, NDArray


class SB3VecEnv(Protocol):
    """Stable-Baselines3's `VecEnv`."""

    def step_wait(self) -> object: ...


class DataFrame(Protocol):
    """A pandas or Polars frame."""

    @property
    def columns(self) -> object: ...


Environment: TypeAlias = gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] | SB3VecEnv
RecurrentState: TypeAlias = tuple[NDArray[Any], ...]
ActionMasks: TypeAlias = ArrayLike | Set[Any] | Mapping[str, Any] | Sequence[Any]
