"""One view of an environment, a Gymnasium vector in any autoreset mode, or a Stable-Baselines3 `VecEnv`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import ArrayLike

from risk_agents.interop.masks import MaskReader, mask_getter, mask_in, mask_key, mask_readers
from risk_agents.interop.normalisers import unnormalised, vec_normalize_of
from risk_agents.interop.protocols import Environment, SingleEnv, Space
from risk_agents.interop.spaces import FiniteSpace, scalar_reward, spaces_of
from risk_agents.interop.wrappers import call_each, has_attribute, n_sub_environments

Infos = Sequence[Mapping[str, Any]]
T = TypeVar("T")
_MOST_MASKS = 10_000  # distinct masks whose allowed actions are cached


class Step(NamedTuple):
    """One step. Every field but the first has an entry for each sub-environment."""

    taken: Sequence[int]  # the sub-environments that took it; the others were only reset
    starts: list[bool]  # whether it is the first of an episode
    observations: list[Any]
    actions: list[Any]
    rewards: list[float]
    next_observations: list[Any]  # where it led, before any reset
    terminated: list[bool]
    truncated: list[bool]
    infos: Infos


class EnvView(ABC):
    """Steps any kind of environment through lists that have an entry for each sub-environment.

    Each episode gets exactly one reset. The lists are replaced, never changed, so a caller may keep them.

    Attributes:
        observations: The observations to act on.
        starts: Whether each is the first of an episode.
        ended: Whether the sub-environment awaits its reset. It then takes no action, and its observation is stale.
        corrections: Functions that each step passes through, to undo what wrappers have done to it.
    """

    observations: list[Any]
    starts: list[bool]
    ended: list[bool]
    _infos: Infos  # those that came with the observations

    def __init__(self, env: Environment, mask_from_info: bool | None) -> None:
        self.env: Any = env  # each subclass steps its own kind
        self.size = n_sub_environments(env)
        self.observation_space, self.action_space = spaces_of(env)
        self.corrections: list[Callable[[Step], Step]] = []
        self.has_mask_method = not mask_from_info and has_attribute(env, "action_masks")
        self._mask_from_info = mask_from_info
        self._masks: Sequence[Any] | None = None
        self._allowed: dict[tuple[int, bytes], list[int]] = {}

    @abstractmethod
    def reset(self, seed: int) -> None:
        """Reset all sub-environments. Number i gets the seed `seed + i`."""

    @abstractmethod
    def _step(self, actions: list[Any]) -> Step: ...

    def reset_ended(self) -> None:  # noqa: B027
        """Reset the sub-environments whose episode has ended, unless the vector does that by itself."""

    def step(self, actions: list[Any]) -> Step:
        """Take one action in each sub-environment. The action of one that awaits its reset is ignored."""
        step, self._masks = self._step(actions), None
        for correct in self.corrections:
            step = correct(step)
        return step

    def start_from(self, observations: list[Any], starts: list[bool], infos: Infos) -> None:
        """Go on from these observations, with no sub-environment awaiting a reset."""
        self.observations, self.starts, self._infos = observations, starts, infos
        self.ended, self._masks = [False] * self.size, None

    def mask(self, index: int) -> Any:
        """Return a sub-environment's action mask in the form that it gives it, or None."""
        if self.has_mask_method:
            if self._masks is None:
                self._masks = self._call_mask_method()
            return self._masks[index]
        if self._mask_from_info is None:
            return self._infos[index].get("action_mask")
        return mask_in(self._infos[index]) if self._mask_from_info else None

    def allowed(self, index: int) -> list[int] | None:
        """Return the positions of the actions that a sub-environment's mask allows, or None without a mask."""
        if (mask := self.mask(index)) is None:
            return None
        key = index, mask_key(mask)
        if key not in self._allowed:
            if len(self._allowed) == _MOST_MASKS:
                self._allowed.clear()
            self._allowed[key] = np.flatnonzero(self.mask_readers[index](mask)).tolist()
        return self._allowed[key]

    @cached_property
    def mask_readers(self) -> list[MaskReader]:
        return mask_readers(self.env, FiniteSpace.of(self.action_space, "action"), not self.has_mask_method)

    def _call_mask_method(self) -> Sequence[Any]:
        return call_each(self.env, "action_masks")


def view_of(env: Environment, mask_from_info: bool | None = None) -> EnvView:
    """Return the view for this kind of environment.

    Masks come from the info if `mask_from_info` is True, from `action_masks()` if it is False, and from whichever has
    them if it is None.
    """
    if isinstance(env, gym.Env):
        return _SingleView(env, mask_from_info)
    if isinstance(env, VectorEnv):
        return GymnasiumView(env, mask_from_info)
    return SB3View(env, mask_from_info)


class _SingleView(EnvView):
    """One Gymnasium environment."""

    def __init__(self, env: SingleEnv, mask_from_info: bool | None) -> None:
        super().__init__(env, mask_from_info)
        self._get_mask: Any = mask_getter(env, from_info=False)

    def reset(self, seed: int | None) -> None:
        observation, info = self.env.reset(seed=seed)
        self.start_from([copy.deepcopy(observation)], [True], [info])

    def reset_ended(self) -> None:
        if self.ended[0]:
            self.reset(None)

    def _step(self, actions: list[Any]) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        # An environment may refill the same array at its next step.
        reached = [observation if type(observation) is int else copy.deepcopy(observation)]
        rewards, infos = [reward if type(reward) is float else scalar_reward(reward)], [info]
        step = Step((0,), self.starts, self.observations, actions, rewards, reached, [terminated], [truncated], infos)
        self.observations, self.starts, self.ended, self._infos = reached, [False], [terminated or truncated], infos
        return step

    def _call_mask_method(self) -> Sequence[Any]:
        return [self._get_mask({})]


class GymnasiumView(EnvView):
    """A Gymnasium vector in any autoreset mode."""

    def __init__(self, env: Environment, mask_from_info: bool | None) -> None:
        super().__init__(env, mask_from_info)
        # The attribute comes first, since vector environments of one class can share their metadata.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or self.env.metadata.get("autoreset_mode", "NextStep")
        self._mode = AutoresetMode(mode)
        self._actions: list[Any] = [None] * self.size

    def reset(self, seed: int | list[int] | None) -> None:
        batch, info = self.env.reset(seed=seed)
        self.start_from(unstacked(self.observation_space, batch, self.size), [True] * self.size, self._listed(info))

    def reset_ended(self) -> None:
        if self._mode is AutoresetMode.DISABLED:
            self.reset_ended_now()

    def reset_ended_now(self) -> None:
        """Reset the ended sub-environments whatever the autoreset mode. Not every vector supports a partial reset."""
        if any(self.ended):
            batch, info = self.env.reset(options={"reset_mask": np.array(self.ended)})
            fresh = unstacked(self.observation_space, batch, self.size)
            self.start_from(
                observations=_where(self.ended, fresh, self.observations),
                starts=_where(self.ended, [True] * self.size, self.starts),
                infos=_where(self.ended, self._listed(info), self._infos),
            )

    def _step(self, actions: list[Any]) -> Step:
        resetting, before, starts = self.ended, self.observations, self.starts
        # The vector needs an action even for a sub-environment that it only resets, so that one repeats its last.
        actions = self._actions = _where(resetting, self._actions, actions)
        batch, rewards, terminated, truncated, info = self.env.step(stacked(self.action_space, actions))
        reached = current = unstacked(self.observation_space, batch, self.size)
        done = np.logical_or(terminated, truncated).tolist()
        infos = self._infos = self._listed(info)
        if self._mode is AutoresetMode.SAME_STEP:
            self.observations, self.starts = current, done
            if any(done):
                infos = [{**each, **each.get("final_info", {})} for each in infos]
                reached = _where(done, [each.get("final_obs") for each in infos], current)
        else:
            self.observations, self.starts, self.ended = _where(done, before, current), resetting, done
        taken = [i for i in range(self.size) if not resetting[i]]
        ends = np.asarray(terminated, bool).tolist(), np.asarray(truncated, bool).tolist()
        return Step(taken, starts, before, actions, _flat_rewards(rewards, self.size), reached, *ends, infos)

    def _listed(self, info: dict[str, Any] | list[dict[str, Any]]) -> Infos:
        return info if isinstance(info, list | tuple) else _InfoList(info, self.size)


class SB3View(EnvView):
    """A Stable-Baselines3 `VecEnv`. `latest` is what its last `step` returned."""

    latest: tuple[Any, Any, Any, Any]

    def __init__(self, env: Environment, mask_from_info: bool | None) -> None:
        super().__init__(env, mask_from_info)
        self._normaliser = vec_normalize_of(env)

    def reset(self, seed: int) -> None:
        self.env.seed(seed)
        observations = unstacked(self.observation_space, self.env.reset(), self.size)
        self.start_from(observations, [True] * self.size, list(self.env.unwrapped.reset_infos))

    def _step(self, actions: list[Any]) -> Step:
        before, starts = self.observations, self.starts
        batch, rewards, dones, infos = self.latest = self.env.step(stacked(self.action_space, actions))
        # Normalising is undone, since a drifting scale would count as risk.
        rewards = _flat_rewards(unnormalised(self._normaliser, rewards), self.size)
        current, done = unstacked(self.observation_space, batch, self.size), np.asarray(dones, bool).tolist()
        self.start_from(current, done, _where(done, self.env.unwrapped.reset_infos, infos))
        truncated = [over and bool(info.get("TimeLimit.truncated")) for over, info in zip(done, infos, strict=True)]
        terminated = [over and not cut for over, cut in zip(done, truncated, strict=True)]
        reached = _where(done, [info.get("terminal_observation") for info in infos], current)
        return Step(range(self.size), starts, before, actions, rewards, reached, terminated, truncated, infos)


def stacked(space: Space, values: Sequence[Any]) -> Any:
    """Return the values as one batch. Unlike Gymnasium's `concatenate`, it does not cast them to the space's type."""
    if isinstance(space, spaces.Dict):
        return {key: stacked(part, [each[key] for each in values]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(stacked(part, [each[i] for each in values]) for i, part in enumerate(space))
    return tuple(values) if space.shape is None else np.array(values)


def unstacked(space: Space, batch: Any, size: int) -> list[Any]:
    """Return the values of a batch. They are copied, since a vector may refill its arrays."""
    if isinstance(space, spaces.Discrete):
        return list(np.ravel(batch).tolist())
    if isinstance(space, spaces.Dict):
        columns = [unstacked(part, batch[key], size) for key, part in space.items()]
        return [dict(zip(space.keys(), row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(space, spaces.Tuple):
        return list(zip(*(unstacked(part, batch[i], size) for i, part in enumerate(space)), strict=True))
    return list(iterate(batch_space(space, size), batch) if space.shape is None else np.asarray(batch).copy())


def _where(flags: Sequence[bool], chosen: Sequence[T], others: Sequence[T]) -> list[T]:
    return [chosen[i] if flag else others[i] for i, flag in enumerate(flags)]


def _flat_rewards(rewards: ArrayLike, size: int) -> list[float]:
    values = np.asarray(rewards, float)
    if values.size != size:
        raise ValueError(f"A reward must be one number, but {size} environments gave shape {values.shape}.")
    return list(values.ravel().tolist())


class _InfoList(Sequence[Mapping[str, Any]]):
    """Gymnasium's dict of arrays as a list of dicts, each of which is built only when it is read."""

    def __init__(self, info: dict[str, Any], size: int) -> None:
        self._info, self._size = info, size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        i = range(self._size)[index]
        return {
            key: _InfoList(value, self._size)[i] if isinstance(value, dict) else value[i]
            for key, value in self._info.items()
            if not str(key).startswith("_") and (f"_{key}" not in self._info or self._info[f"_{key}"][i])
        }
