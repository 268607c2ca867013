"""A policy in any form, as a function from the observations of an environment's copies to their actions."""

import copy
import inspect
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector.utils import concatenate, create_empty_array

from risk_agents._types import Bools
from risk_agents.interop.spaces import finite_spaces, spaces_of
from risk_agents.interop.wrappers import normaliser_of
from risk_agents.planning.policies import as_trained
from risk_agents.sampling.exploration import policy_chooser

# (the observations, whether each starts an episode, a function that gives their masks or None) -> the actions
Actor = Callable[[list[Any], Bools, Callable[[], Any]], list[Any]]


def batched(space: Any, values: list[Any]) -> Any:
    out: Any = create_empty_array(space, len(values))
    return concatenate(space, values, out)


def is_network(policy: Any) -> bool:
    """Whether it is one of Stable-Baselines3's that takes the environment's own observations, in batches."""
    is_theirs = any(kind.__module__.startswith("stable_baselines3") for kind in type(policy).__mro__)
    return is_theirs and not getattr(policy, "_log_coding", None)


def actor_of(policy: Any, env: Any, rng: np.random.Generator, masks_are_in_info: bool) -> Actor:
    if hasattr(policy, "predict"):
        # A mask that a tabular agent was not told to read would make a better policy of it than it is.
        is_unread = masks_are_in_info and hasattr(policy, "_explorer") and not policy._explorer.mask_from_info
        return _predicting(policy, env, not is_unread)
    if isinstance(policy, str | os.PathLike | type):
        raise TypeError(f"{policy!r} is no policy. Load or make the agent first.")
    if policy is None:
        return _uniform(copy.deepcopy(spaces_of(env)[1]), rng)
    choose = policy if callable(policy) else _looking_up(policy, env, rng)
    return lambda observations, starts, masks: list(map(choose, observations))


def _uniform(space: Any, rng: np.random.Generator) -> Actor:
    space.seed(int(rng.integers(2**31)))

    def act(observations: list[Any], starts: Bools, masks: Callable[[], Any]) -> list[Any]:
        given = masks() if isinstance(space, Discrete) else None
        return [space.sample(None if given is None else np.asarray(given[i], np.int8)) for i in range(len(starts))]

    return act


def _looking_up(table: Any, env: Any, rng: np.random.Generator) -> Callable[[Any], Any]:
    states, actions = finite_spaces(env)
    single = getattr(env.unwrapped, "envs", [env])[0]  # whose model says which states a `Solution` is for
    choose, find = policy_chooser(table, single, states, actions, True), states.position_finder()
    every = list(range(actions.size))
    return lambda observation: actions.value(choose(find(observation), every, rng.random(), 0))


def _predicting(model: Any, env: Any, may_mask: bool) -> Actor:
    parameters = inspect.signature(model.predict).parameters
    takes = {"deterministic" if each.kind is each.VAR_KEYWORD else name for name, each in parameters.items()}
    space, is_raw, in_batches = spaces_of(env)[0], normaliser_of(env) is None, is_network(model)
    hidden: dict[int, Any] = {}  # the recurrent state, by copy

    def ask(at: int, observation: Any, starts: Bools, mask: Any) -> Any:
        offered = {"state": hidden.get(at), "episode_start": starts, "deterministic": True, "action_masks": mask}
        # The first parameter is the observation, even if it is called `state`.
        options = {key: value for key, value in offered.items() if key in takes and key != next(iter(parameters))}
        answer = model.predict(observation, **options)
        action, hidden[at] = answer if isinstance(answer, tuple) else (answer, None)
        return action

    def act(observations: list[Any], starts: Bools, masks: Callable[[], Any]) -> list[Any]:
        given = masks() if may_mask and "action_masks" in takes else None
        if in_batches:
            batch = as_trained(model, batched(space, observations)) if is_raw else batched(space, observations)
            return list(ask(0, batch, starts, None if given is None else np.array(given, bool)))
        for i in np.flatnonzero(starts).tolist():
            hidden.pop(i, None)
        return [ask(i, each, starts[[i]], None if given is None else given[i]) for i, each in enumerate(observations)]

    return act
