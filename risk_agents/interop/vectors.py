"""The four ways in which vector environments end an episode, behind one interface."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import iterate

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.masks import ActionMap, MaskReader, action_maps, mask_in, mask_reader
from risk_agents.interop.readings import Numbered
from risk_agents.interop.spaces import FiniteSpace, finite_spaces
from risk_agents.interop.wrappers import normaliser_of, unnormalised, wrappers_of

Infos = Sequence[Mapping[str, Any]]  # one a copy, as Stable-Baselines3 has them


class VectorStep(NamedTuple):
    reached: Ints  # the position that the step led to
    current: Ints  # the position now: after a reset, if one followed at once
    rewards: Floats
    terminated: Bools
    truncated: Bools
    infos: Infos


def is_vectorised(env: Any) -> bool:
    return isinstance(env, VectorEnv) or hasattr(env, "step_wait")


def _flat_rewards(rewards: Any, n_envs: int) -> Floats:
    copy = np.array(rewards, float)
    if copy.size != n_envs:
        raise ValueError(f"A reward must be one number, but {n_envs} environments gave shape {copy.shape}.")
    return copy.reshape(n_envs)


class GymnasiumVector:
    """With `reset_at_once`, a copy that ends is reset within the same step, whatever the autoreset mode."""

    def __init__(
        self,
        env: Any,
        mask_from_info: bool = False,
        reset_at_once: bool = False,
        spaces: tuple[Numbered, Numbered] | None = None,
    ) -> None:
        self.env, self._mask_from_info = env, mask_from_info
        numbered: tuple[Numbered, Any] = spaces or finite_spaces(env)
        self.observations, self.actions = numbered
        bare = env.unwrapped
        # The attribute comes first, since vector environments of one class can share their metadata.
        mode = getattr(bare, "autoreset_mode", None) or env.metadata.get("autoreset_mode", "NextStep")
        self._mode = AutoresetMode(mode)
        self.resets_on_next_step = self._mode is AutoresetMode.NEXT_STEP and not reset_at_once
        self._has_masks = self._copies_have("action_masks")
        self._current_infos: Infos = ()

    def reset(self, seed: Any) -> Ints:
        observations, info = self.env.reset(seed=seed)
        self._current_infos = self._listed(info)
        return self.observations.positions(observations)

    def step(self, actions: Any) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        rewards, current = _flat_rewards(rewards, self.env.num_envs), self.observations.positions(observations)
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        reached, done = current.copy(), terminated | truncated
        infos = self._current_infos = self._listed(info)
        if done.any() and self._mode is AutoresetMode.SAME_STEP:
            infos = [{**each, **each.get("final_info", {})} for each in infos]
            for i in np.flatnonzero(done):
                if not terminated[i]:
                    reached[i] = self.observations.positions(infos[i]["final_obs"]).item()
        elif done.any() and not self.resets_on_next_step:
            infos = list(infos)
            observations, reset_info = self.env.reset(options={"reset_mask": done.copy()})
            current[done] = self.observations.positions(observations)[done]
            fresh = self._listed(reset_info)
            self._current_infos = [fresh[i] if done[i] else infos[i] for i in range(len(done))]
        return VectorStep(reached, current, rewards, terminated, truncated, infos)

    def masks(self, copies: Ints) -> Any:
        """For the current positions of these copies; None without masks."""
        if self._mask_from_info:
            return {i: mask_in(self._current_infos[i]) for i in copies}
        return self.env.unwrapped.call("action_masks") if self._has_masks else None

    def mask_readers(self) -> list[MaskReader]:
        outer = [each for each in wrappers_of(self.env) if isinstance(each, VectorActionWrapper)]
        maps = [[_vector_action_map(each, i) for each in outer] for i in range(self.env.num_envs)]
        return _mask_readers(self.env, self.actions, self._mask_from_info, maps, self._copies_have("action"))

    def _copies_have(self, name: str) -> bool:
        bare = self.env.unwrapped
        return hasattr(bare, "call") and all(bare.call("has_wrapper_attr", name))

    def _listed(self, info: Any) -> Infos:
        return info if isinstance(info, list | tuple) else _InfoList(info, self.env.num_envs)


def _vector_action_map(wrapper: Any, index: int) -> ActionMap:
    """What a vector wrapper makes of one copy's action."""

    def translate(action: Any) -> Any:
        space = FiniteSpace.of(wrapper.single_action_space, "action")
        batch = wrapper.actions(space.values(np.full(wrapper.num_envs, space.positions(action))))
        return list(iterate(wrapper.env.action_space, batch))[index]

    return ActionMap(type(wrapper).__name__, wrapper.env.single_action_space, translate)


def _mask_readers(
    env: Any, actions: FiniteSpace, from_info: bool, maps: list[list[ActionMap]], wraps_actions: bool
) -> list[MaskReader]:
    if copies := getattr(env.unwrapped, "envs", None):
        maps = [outer + action_maps(copy, from_info) for outer, copy in zip(maps, copies, strict=True)]
    elif wraps_actions:
        return [_RemoteMaskReader(actions)] * len(maps)
    return [mask_reader(actions, each) for each in maps] if any(maps) else [MaskReader(actions)] * len(maps)


class _RemoteMaskReader(MaskReader):
    """In another process, it cannot be seen whether the mask comes from above or below the action wrapper."""

    _warned = False

    def __call__(self, masks: Any) -> Bools:
        if isinstance(masks, np.ndarray | list) and np.all(masks):
            return np.ones(self.actions.size, bool)
        flags = super().__call__(masks)
        if not self._warned:
            self._warned = True
            warn(
                "The environments have an action wrapper and run in other processes, so their action masks are "
                "taken to be for the wrapper's actions. If they are not, run the environments in this process."
            )
        return flags


class _InfoList(Sequence[Mapping[str, Any]]):
    """Gymnasium's dict of arrays as a list of dicts, split only when someone looks."""

    def __init__(self, info: dict[Any, Any], size: int) -> None:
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


class SB3Vector:
    resets_on_next_step = False

    def __init__(self, env: Any, mask_from_info: bool, spaces: tuple[Numbered, Numbered] | None = None) -> None:
        self.env, self._mask_from_info = env, mask_from_info
        numbered: tuple[Numbered, Any] = spaces or finite_spaces(env)
        self.observations, self.actions = numbered
        self._has_masks = env.has_attr("action_masks")
        self._current_infos: list[Any] = []
        self._normaliser = normaliser_of(env)
        if spaces is None and self._normaliser is not None and self._normaliser.norm_obs:
            raise ValueError("A table needs the observations as they are: pass norm_obs=False to VecNormalize.")

    def reset(self, seed: int) -> Ints:
        self.env.seed(seed)
        observations = self.env.reset()
        self._current_infos = list(self.env.unwrapped.reset_infos)
        return self.observations.positions(observations)

    def step(self, actions: Any) -> VectorStep:
        observations, rewards, dones, infos = self.env.step(actions)
        rewards = unnormalised(self._normaliser, rewards)  # a drifting scale would count as risk
        current = self.observations.positions(observations)
        reached, truncated = current.copy(), np.zeros(len(dones), bool)
        self._current_infos = list(infos)
        for i in np.flatnonzero(dones):
            self._current_infos[i] = self.env.unwrapped.reset_infos[i]
            if infos[i].get("TimeLimit.truncated"):
                truncated[i], reached[i] = True, self.observations.positions(infos[i]["terminal_observation"]).item()
        return VectorStep(reached, current, _flat_rewards(rewards, len(dones)), dones & ~truncated, truncated, infos)

    def masks(self, copies: Ints) -> Any:
        if self._mask_from_info:
            return {i: mask_in(self._current_infos[i]) for i in copies}
        return self.env.env_method("action_masks") if self._has_masks else None

    def mask_readers(self) -> list[MaskReader]:
        maps: list[list[ActionMap]] = [[] for _ in range(self.env.num_envs)]
        return _mask_readers(self.env, self.actions, self._mask_from_info, maps, self.env.has_attr("action"))
