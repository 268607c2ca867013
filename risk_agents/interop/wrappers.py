"""Looking through an environment's layers: its wrappers, and the sub-environments of a vector."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym

from risk_agents.interop.protocols import Environment

# Wrappers that change no step, so that the model under them may be sampled in their place. They are listed by name,
# since Stable-Baselines3 is not imported. A subclass may change anything, so it does not match.
_INERT = {f"gymnasium.{name}" for name in ("OrderEnforcing", "PassiveEnvChecker", "TimeLimit")}
_INERT |= {f"risk_agents.{name}" for name in ("GenerativeModel", "RewardTap", "SeededEpisodes")}
# These leave the dynamics alone too, but need to see every step.
_RECORDERS = ("HumanRendering", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection")
_RECORDING = {f"gymnasium.{name}" for name in _RECORDERS} | {"stable_baselines3.Monitor"}


def wrapped_by(env: object) -> Any:
    """Return the environment directly under a wrapper, or None if `env` is no wrapper."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    return vars(env).get("venv") if hasattr(env, "step_wait") else None


def wrappers_of(env: Environment) -> Iterator[Environment]:
    """Yield the wrappers from the outermost in. Those of a vector's sub-environments are not among them."""
    while (inner := wrapped_by(env)) is not None:
        yield env
        env = inner


def is_vectorised(env: object) -> bool:
    return isinstance(env, gym.vector.VectorEnv) or hasattr(env, "step_wait")


def n_sub_environments(env: Environment) -> int:
    return 1 if isinstance(env, gym.Env) else int(env.num_envs)


def sub_environments(env: Environment) -> list[Any]:
    """Return the sub-environments that run in this process. A single environment is its own sub-environment."""
    return [env] if isinstance(env, gym.Env) else list(getattr(env.unwrapped, "envs", ()))


def vector_wrappers_of(env: Environment) -> list[Environment]:
    """Return the wrappers around a vector, from the outermost in. A single environment has none."""
    return [] if isinstance(env, gym.Env) else list(wrappers_of(env))


def layers_of(env: Environment) -> list[Environment]:
    """Return all wrappers in this process: those around a vector, and then those of each sub-environment."""
    return vector_wrappers_of(env) + [layer for each in sub_environments(env) for layer in wrappers_of(each)]


def has_attribute(env: Environment, name: str) -> bool:
    """Whether the environment has it under any of its wrappers; in a vector, whether every sub-environment has."""
    if isinstance(env, gym.vector.VectorEnv):
        bare: Any = env.unwrapped
        return hasattr(bare, "call") and all(bare.call("has_wrapper_attr", name))
    return bool(env.has_wrapper_attr(name) if isinstance(env, gym.Env) else env.has_attr(name))


def call_each(env: Environment, method: str, *arguments: object) -> list[Any]:
    """Call a method of each sub-environment, also in other processes, and return the results."""
    if isinstance(env, gym.Env):
        return [env.get_wrapper_attr(method)(*arguments)]
    if isinstance(env, gym.vector.VectorEnv):
        bare: Any = env.unwrapped  # only the sync and async vectors have `call`
        return list(bare.call(method, *arguments))
    return list(env.env_method(method, *arguments))


def set_each(vector: Any, name: str, values: list[Any]) -> None:
    """Set an attribute in each sub-environment, on the wrapper that has it."""
    if isinstance(vector, gym.vector.VectorEnv):
        bare: Any = vector.unwrapped
        bare.set_attr(name, values)
    else:
        for index, value in enumerate(values):
            vector.env_method("set_wrapper_attr", name, value, indices=index)


@contextmanager
def replaced(owner: object, **attributes: object) -> Iterator[None]:
    """Give an object these attributes for the length of the block."""
    before = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            vars(owner).pop(name, None)
        vars(owner).update(before)


def _name(wrapper: object) -> str:
    return f"{type(wrapper).__module__.partition('.')[0]}.{type(wrapper).__name__}"


def is_inert(wrapper: object) -> bool:
    """Whether the wrapper neither changes the steps nor needs to see them."""
    return _name(wrapper) in _INERT


def keeps_dynamics(wrapper: object) -> bool:
    """Whether the wrapper leaves the steps as they are. It may record them."""
    return _name(wrapper) in _INERT | _RECORDING


def time_limit(env: Environment) -> int:
    """Return the steps after which an episode is truncated, or 0 for never. A vector has its longest limit."""
    if is_vectorised(env):  # whose wrappers may be in other processes
        name = "_max_episode_steps"
        return int(max(call_each(env, "get_wrapper_attr", name))) if has_attribute(env, name) else 0
    limits = [each._max_episode_steps for each in wrappers_of(env) if isinstance(each, gym.wrappers.TimeLimit)]
    return int(min(limits, default=0))


def step_owner(env: Environment) -> type | None:
    """Return the class that defines the unwrapped environment's `step`, `reset` and masks, or None if several do."""
    bare = env.unwrapped
    methods = {name for name in ("step", "reset", "action_masks") if hasattr(bare, name)}
    if methods & vars(bare).keys():
        return None
    owners = {next(cls for cls in type(bare).__mro__ if name in vars(cls)) for name in methods}
    return owners.pop() if len(owners) == 1 else None
