"""The four ways in which vector environments end an episode, behind one interface."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.masks import mask_in
from risk_agents.interop.spaces import FiniteSpace


class VectorStep(NamedTuple):
    reached: Ints  # the position that the step led to
    current: Ints  # the position now: after a reset, if one followed at once
    rewards: Floats
    terminated: Bools
    truncated: Bools
    infos: Sequence[Mapping[str, Any]]  # one a copy, as Stable-Baselines3 has them


def is_vectorised(env: Any) -> bool:
    return isinstance(env, VectorEnv) or hasattr(env, "step_wait")


class GymnasiumVector:
    def __init__(self, env: Any, observations: FiniteSpace, mask_from_info: bool) -> None:
        self.env, self._observations, self._mask_from_info = env, observations, mask_from_info
        bare = env.unwrapped
        # The attribute comes first, since vector environments of one class can share their metadata.
        mode = getattr(bare, "autoreset_mode", None) or env.metadata.get("autoreset_mode", "NextStep")
        self._mode = AutoresetMode(mode)
        self.resets_on_next_step = self._mode is AutoresetMode.NEXT_STEP
        self._has_masks = hasattr(bare, "call") and all(bare.call("has_wrapper_attr", "action_masks"))
        self._info_masks: Any = None

    def reset(self, seed: int) -> Ints:
        observations, info = self.env.reset(seed=seed)
        self._info_masks = mask_in(info) if self._mask_from_info else None
        return self._observations.positions(observations)

    def step(self, actions: Any) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        current = self._observations.positions(observations)
        reached, done = current.copy(), terminated | truncated
        self._info_masks = np.array(mask_in(info)) if self._mask_from_info else None
        if done.any() and self._mode is AutoresetMode.SAME_STEP:
            for i in np.flatnonzero(truncated & ~terminated):
                reached[i] = self._observations.positions(info["final_obs"][i])
        elif done.any() and self._mode is AutoresetMode.DISABLED:
            observations, reset_info = self.env.reset(options={"reset_mask": done.copy()})
            current[done] = self._observations.positions(observations)[done]
            if self._mask_from_info:
                self._info_masks[done] = mask_in(reset_info)[done]
        return VectorStep(reached, current, rewards, terminated, truncated, _InfoList(info, len(done)))

    def masks(self) -> Any:
        """One row a copy, for the current positions; None without masks."""
        if self._has_masks and not self._mask_from_info:
            return self.env.unwrapped.call("action_masks")
        return self._info_masks


class _InfoList(Sequence[Mapping[str, Any]]):
    """Gymnasium's dict of arrays as a list of dicts, split only when someone looks."""

    def __init__(self, info: dict[str, Any], size: int) -> None:
        self._info, self._size = info, size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        i = range(self._size)[index]
        return {
            key: _InfoList(value, self._size)[i] if isinstance(value, dict) else value[i]
            for key, value in self._info.items()
            if not key.startswith("_") and (f"_{key}" not in self._info or self._info[f"_{key}"][i])
        }


class SB3Vector:
    resets_on_next_step = False

    def __init__(self, env: Any, observations: FiniteSpace, mask_from_info: bool) -> None:
        self.env, self._observations, self._mask_from_info = env, observations, mask_from_info
        self._has_masks = env.has_attr("action_masks")
        self._current_infos: list[Any] = []

    def reset(self, seed: int) -> Ints:
        self.env.seed(seed)
        observations = self.env.reset()
        self._current_infos = list(self.env.unwrapped.reset_infos)
        return self._observations.positions(observations)

    def step(self, actions: Any) -> VectorStep:
        observations, rewards, dones, infos = self.env.step(actions)
        current = self._observations.positions(observations)
        reached, truncated = current.copy(), np.zeros(len(dones), bool)
        self._current_infos = list(infos)
        for i in np.flatnonzero(dones):
            self._current_infos[i] = self.env.unwrapped.reset_infos[i]
            if infos[i].get("TimeLimit.truncated"):
                truncated[i], reached[i] = (True, self._observations.positions(infos[i]["terminal_observation"]))
        return VectorStep(reached, current, rewards, dones & ~truncated, truncated, infos)

    def masks(self) -> Any:
        if self._mask_from_info:
            return [mask_in(info) for info in self._current_infos]
        return self.env.env_method("action_masks") if self._has_masks else None
