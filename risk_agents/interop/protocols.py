"""Types for what users hand in. Those of optional packages are protocols, so that naming them loads nothing."""

from collections.abc import Mapping, Sequence, Set
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from numpy.typing import ArrayLike, NDArray

# Gymnasium's generic classes, for any type of observation and action.
Space: TypeAlias = gym.Space[Any]
SingleEnv: TypeAlias = gym.Env[Any, Any]
VectorEnv: TypeAlias = gym.vector.VectorEnv[Any, Any, Any]


class SB3VecEnv(Protocol):
    """The part of Stable-Baselines3's `VecEnv` that this package uses on any environment."""

    @property
    def num_envs(self) -> int: ...

    @property
    def observation_space(self) -> Space: ...

    @property
    def action_space(self) -> Space: ...

    @property
    def unwrapped(self) -> Any: ...

    def step_wait(self) -> object: ...

    def has_attr(self, attr_name: str) -> bool: ...

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]: ...


class DataFrame(Protocol):
    """A pandas or Polars frame."""

    @property
    def columns(self) -> object: ...


Environment: TypeAlias = SingleEnv | VectorEnv | SB3VecEnv
RecurrentState: TypeAlias = tuple[NDArray[Any], ...]
ActionMasks: TypeAlias = ArrayLike | Set[Any] | Mapping[str, Any] | Sequence[Any]
