"""A policy's trajectory through an environment whose spaces no table can hold."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv

from risk_agents._types import Ints
from risk_agents.interop.masks import mask_getter
from risk_agents.interop.readings import Numbered
from risk_agents.interop.spaces import scalar_reward
from risk_agents.interop.vectors import GymnasiumVector, SB3Vector, VectorStep, is_vectorised
from risk_agents.interop.wrappers import normaliser_of, warn_of_normalised_rewards
from risk_agents.planning.policies import as_trained, ask, takes_masks
from risk_agents.sampling.transitions import Transitions, flags_of


class _Single:
    """One environment. It answers as a vector does."""

    def __init__(self, env: Any, observations: Numbered) -> None:
        self._env, self._observations, self._get_mask = env, observations, mask_getter(env, from_info=False)

    def reset(self, seed: int | None = None) -> Ints:
        return self._observations.positions(self._env.reset(seed=seed)[0])

    def step(self, action: Any) -> VectorStep:
        observation, reward, terminated, truncated, info = self._env.step(action)
        reached, rewards = self._observations.positions(observation), np.array([scalar_reward(reward)], float)
        current = self.reset() if terminated or truncated else reached
        return VectorStep(reached, current, rewards, np.array([terminated], bool), np.array([truncated], bool), [info])

    def masks(self, copies: Ints) -> Any:
        return self._get_mask and [self._get_mask({})]


def walk(
    env: Any, spaces: tuple[Numbered, Numbered], policy: Any, n: int, rng: np.random.Generator, deterministic: bool
) -> tuple[Transitions, bool]:
    """`n` transitions, one copy after the other, and whether an episode ended."""
    observations, actions = spaces
    warn_of_normalised_rewards(env)
    choose = _chooser(policy, env, actions.to_gymnasium(), rng, deterministic)
    vector: Any
    if isinstance(env, VectorEnv):
        vector = GymnasiumVector(env, reset_at_once=True, spaces=spaces)
    else:
        vector = SB3Vector(env, False, spaces) if is_vectorised(env) else _Single(env, observations)
    states, parts, episodic = vector.reset(int(rng.integers(2**31 - 2**16))), [], False
    copies, starting = np.arange(len(states)), np.ones(len(states), bool)
    for _ in range(0, n, len(copies)):
        masks = vector.masks(copies) or [None] * len(copies)
        chosen = [choose(observations.value(state), mask) for state, mask in zip(states, masks, strict=True)]
        moves = np.array([actions.positions(action).item() for action in chosen])
        step = vector.step(actions.values(moves) if is_vectorised(env) else actions.value(moves[0]))
        following = np.where(step.terminated, step.current, step.reached)
        parts.append(Transitions.of(states, moves, 0.0 - step.rewards, following, flags_of(starting, step.terminated)))
        starting = step.terminated | step.truncated
        states, episodic = step.current, episodic or bool(starting.any())
    return Transitions.joined(parts).take(np.argsort(np.arange(n) % len(copies), kind="stable")), episodic


def _chooser(
    policy: Any, env: Any, actions: Any, rng: np.random.Generator, deterministic: bool
) -> Callable[[Any, Any], Any]:
    """A function of the observation and the mask."""
    if hasattr(policy, "predict"):
        is_raw, reads_masks = normaliser_of(env) is None, takes_masks(policy)

        def predict(observation: Any, mask: Any) -> Any:
            options = {"action_masks": mask} if reads_masks and mask is not None else {}
            return ask(policy, as_trained(policy, observation) if is_raw else observation, deterministic, **options)

        return predict
    if callable(policy):
        return lambda observation, mask: policy(observation)
    if policy is not None:
        raise TypeError("No table fits these spaces, so the policy must be a function, have `predict`, or be None.")
    actions = copy.deepcopy(actions)
    actions.seed(int(rng.integers(2**31)))
    takes_mask = isinstance(actions, Discrete)
    return lambda observation, mask: actions.sample(np.int8(mask) if takes_mask and mask is not None else None)
