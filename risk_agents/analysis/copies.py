"""One environment, a Gymnasium vector or a `VecEnv` behind one interface, with an entry for each copy.

`reset` gives copy i the seed + i. `step` returns the rewards and the dones, and restarts what has ended. `masks` come
from `action_masks()` if the environment `has_masks`, else from `info["action_mask"]`, and are None without either.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate

from risk_agents.analysis.actors import batched
from risk_agents.interop.masks import action_maps, mask_getter, mask_reader
from risk_agents.interop.spaces import FiniteSpace, scalar_reward
from risk_agents.interop.vectors import is_vectorised
from risk_agents.interop.wrappers import time_limit


class _Single:
    size, resets_on_next_step = 1, False

    def __init__(self, env: Any) -> None:
        self.env, self.has_time_limit = env, bool(time_limit(env))
        get_mask = mask_getter(env, from_info=False)
        self.has_masks, self._get_mask = bool(get_mask), get_mask or (lambda info: info.get("action_mask"))
        # A mask from under an action wrapper speaks of other actions.
        maps = action_maps(env, not get_mask) if isinstance(env.action_space, Discrete) else []
        self._read_mask = mask_reader(FiniteSpace.of(env.action_space), maps) if maps else lambda mask: mask

    def reset(self, seed: int | None) -> None:
        observation, self._info = self.env.reset(seed=seed)
        self.observations = [observation]

    def step(self, actions: list[Any]) -> tuple[Any, Any]:
        observation, reward, terminated, truncated, self._info = self.env.step(actions[0])
        self.observations, reward = [observation], scalar_reward(reward)
        if terminated or truncated:
            self.reset(None)
        return [reward], [terminated or truncated]

    def masks(self) -> Any:
        return None if (mask := self._get_mask(self._info)) is None else [self._read_mask(mask)]


class _Gymnasium:
    def __init__(self, env: Any) -> None:
        self.env, self.size, bare = env, env.num_envs, env.unwrapped
        self._mode = AutoresetMode(getattr(bare, "autoreset_mode", 0) or env.metadata.get("autoreset_mode", "NextStep"))
        self.resets_on_next_step = self._mode is AutoresetMode.NEXT_STEP
        self.has_masks = self._copies_have("action_masks")
        self.has_time_limit = self._copies_have("_max_episode_steps") or hasattr(bare, "max_episode_steps")

    def _copies_have(self, name: str) -> bool:
        return hasattr(self.env.unwrapped, "call") and all(self.env.unwrapped.call("has_wrapper_attr", name))

    def _note(self, fresh: Any, batch: Any, info: Any) -> None:
        """The other copies keep what they had: no policy is asked about a state in which an episode has ended."""
        masks = info.get("action_mask") if isinstance(info, dict) else None
        masks = self.env.unwrapped.call("action_masks") if self.has_masks else masks
        for i, observation in enumerate(iterate(self.env.observation_space, batch)):
            if fresh[i]:
                self.observations[i], self._masks[i] = observation, None if masks is None else masks[i]

    def reset(self, seed: int) -> None:
        self.observations: list[Any] = [None] * self.size
        self._masks: list[Any] = [None] * self.size
        self._note([True] * self.size, *self.env.reset(seed=seed))

    def step(self, actions: list[Any]) -> tuple[Any, Any]:
        batch, rewards, terminated, truncated, info = self.env.step(batched(self.env.single_action_space, actions))
        done = np.logical_or(terminated, truncated)
        self._note(~done | (self._mode is AutoresetMode.SAME_STEP), batch, info)
        if done.any() and self._mode is AutoresetMode.DISABLED:
            self._note(done, *self.env.reset(options={"reset_mask": done.copy()}))
        return np.ravel(rewards).tolist(), done

    def masks(self) -> Any:
        return None if self._masks[0] is None else self._masks


class _StableBaselines:
    resets_on_next_step = False

    def __init__(self, env: Any) -> None:
        self.env, self.size, self._space = env, env.num_envs, batch_space(env.observation_space, env.num_envs)
        self.has_masks, self.has_time_limit = env.has_attr("action_masks"), env.has_attr("_max_episode_steps")

    def reset(self, seed: int) -> None:
        self.env.seed(seed)
        self.observations = list(iterate(self._space, self.env.reset()))
        self._infos = list(self.env.unwrapped.reset_infos)

    def step(self, actions: list[Any]) -> tuple[Any, Any]:
        batch, rewards, done, infos = self.env.step(np.array(actions))
        self.observations = list(iterate(self._space, batch))
        self._infos = [self.env.unwrapped.reset_infos[i] if done[i] else infos[i] for i in range(self.size)]
        return rewards.tolist(), done

    def masks(self) -> Any:
        if self.has_masks:
            return self.env.env_method("action_masks")
        return [info["action_mask"] for info in self._infos] if "action_mask" in self._infos[0] else None


Copies = _Single | _Gymnasium | _StableBaselines


def copies_of(env: Any) -> Copies:
    return _Gymnasium(env) if isinstance(env, VectorEnv) else (_StableBaselines if is_vectorised(env) else _Single)(env)
