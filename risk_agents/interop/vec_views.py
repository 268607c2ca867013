"""A Stable-Baselines3 `VecEnv` around any other environment. Importing this loads Stable-Baselines3, and so torch."""

from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from risk_agents.interop.views import GymnasiumView, stacked, unstacked
from risk_agents.interop.wrappers import sub_environments, wrappers_of


def as_vec_env(env: object) -> VecEnv:
    """Wrap a Gymnasium environment or vector. Anything else, such as a log, gets a placeholder."""
    if isinstance(env, gym.vector.VectorEnv):
        return _VectorView(env)
    return DummyVecEnv([lambda: env if isinstance(env, gym.Env) else _NoEnvironment()])


class _NoEnvironment(gym.Env[int, int]):
    """Callbacks insist on a training environment, even when the agent learns from a log or a model."""

    observation_space = action_space = gym.spaces.Discrete(1)  # type: ignore[assignment]

    def reset(self, **options: object) -> NoReturn:
        raise ValueError("This agent is not learning in an environment; give the callback one of its own.")


class _VectorView(VecEnv):  # type: ignore[misc]
    """A Gymnasium vector in any autoreset mode, behind the interface of a `VecEnv`."""

    def __init__(self, env: Any) -> None:
        self.vector_env, self._view = env, GymnasiumView(env, mask_from_info=False)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> VecEnvObs:
        if not hasattr(self.vector_env.unwrapped, "call"):
            raise ValueError(f"{self.vector_env} cannot reset one sub-environment; use vectorization_mode='sync'.")
        self._view.reset(None if self._seeds[0] is None else self._seeds)
        self._reset_seeds()
        return stacked(self.observation_space, self._view.observations)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        step = self._view.step(unstacked(self.action_space, self._actions, self.num_envs))
        self._view.reset_ended_now()
        dones, infos = np.logical_or(step.terminated, step.truncated), list(map(dict, step.infos))
        for i in np.flatnonzero(dones):
            infos[i].setdefault("terminal_observation", step.next_observations[i])
            infos[i]["TimeLimit.truncated"] = not step.terminated[i]
        return stacked(self.observation_space, self._view.observations), np.array(step.rewards), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return self.vector_env.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "render_mode":
            return [self.vector_env.render_mode for _ in self._get_indices(indices)]
        if not self.has_attr(attr_name):
            raise AttributeError(attr_name)
        return self.env_method("get_wrapper_attr", attr_name, indices=indices)

    def has_attr(self, attr_name: str) -> bool:
        return all(self.env_method("has_wrapper_attr", attr_name))

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        chosen, old = self._get_indices(indices), self.get_attr(attr_name)
        self.vector_env.unwrapped.set_attr(attr_name, [value if i in chosen else old[i] for i in range(self.num_envs)])

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        results = self.vector_env.unwrapped.call(method_name, *arguments, **keywords)
        return [results[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        envs = sub_environments(self.vector_env)
        if not envs:  # they run in other processes
            return [False for _ in self._get_indices(indices)]
        layers = [wrappers_of(envs[i]) for i in self._get_indices(indices)]
        return [any(isinstance(each, wrapper_class) for each in wrappers) for wrappers in layers]
