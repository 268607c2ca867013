"""What a policy costs in an environment, by episode or by period."""

import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from risk_agents._types import Floats
from risk_agents.analysis.actors import Actor, actor_of, is_network
from risk_agents.analysis.copies import Copies, copies_of
from risk_agents.interop.spaces import spaces_of
from risk_agents.interop.wrappers import normaliser_of, warn_of_normalised_rewards, wrappers_of

_PATIENCE = 10_000  # steps of an episode without a time limit, or 20 times the longest so far


class EndlessError(ValueError):
    """An episode does not end."""


def play(env: Any, policy: Any, n: int, period: int | None, seed: int, most_steps: float = math.inf) -> Floats:
    """The costs of `n` episodes, or of `n` consecutive periods.

    With `most_steps`, no episode starts after that many steps, and no time limit is waited for.
    Episode i has one seed, whatever the policy and the number of copies. All copies start together and each plays one
    episode, since taking the first to finish would favour short ones.
    """
    rng = np.random.default_rng([seed, 1])  # not the stream that an agent with this seed has learned from
    first, copies, space = int(rng.integers(2**30)), copies_of(env), spaces_of(env)[1]
    for each in (space, env.action_space):  # for a function that samples from it
        each.seed(int(rng.integers(2**31)))
    act = actor_of(policy, env, rng, not copies.has_masks)
    warn_of_normalised_rewards(env)
    with _frozen(env, policy):
        if period:
            costs = _run(copies, act, first, math.ceil(n / copies.size) * period, by_episode=False)
            return np.asarray(np.reshape(costs, (-1, period)).sum(axis=1)[:n])
        totals: list[float] = []
        longest = steps = 0
        while len(totals) < n and steps < most_steps:
            patience = math.inf if copies.has_time_limit and most_steps == math.inf else max(_PATIENCE, 20 * longest)
            costs = _run(copies, act, first + len(totals), patience, by_episode=True)
            totals += map(math.fsum, costs)
            longest, steps = max(longest, *map(len, costs)), steps + sum(map(len, costs))
        return np.array(totals[:n])


def _run(copies: Copies, act: Actor, seed: int, steps: float, by_episode: bool) -> list[list[float]]:
    """For each copy from a reset, the cost of each step: of its first episode, or of that many `steps`."""
    copies.reset(seed)
    space, starts = spaces_of(copies.env)[1], np.ones(copies.size, bool)
    costs: list[list[float]] = [[] for _ in starts]
    playing, resetting = set(range(copies.size)), ~starts
    while playing:
        rewards, done = copies.step([_checked(space, each) for each in act(copies.observations, starts, copies.masks)])
        for i in [i for i in playing if not resetting[i]]:
            if not math.isfinite(rewards[i]):
                raise ValueError(f"A reward was {rewards[i]}, so the costs have no total. Was the action allowed?")
            costs[i].append(0.0 - rewards[i])
            if done[i] if by_episode else len(costs[i]) == steps:
                playing.remove(i)
            elif len(costs[i]) >= steps:
                raise EndlessError(
                    f"An episode has not ended after {steps:,} steps. Compare by periods of some steps, such as "
                    "period=100, or give the environment a time limit: gym.make(..., max_episode_steps=1000), or "
                    "gymnasium.wrappers.TimeLimit around each copy."
                )
        starts = np.array(done, bool)
        if copies.resets_on_next_step:
            starts, resetting = resetting, starts
    return costs


def _checked(space: Any, action: Any) -> Any:
    """In the space's own form. Many an environment would take -1 or 0.7 for some discrete action, and say nothing."""
    if isinstance(space, Discrete):
        value = action.item() if getattr(action, "size", 0) == 1 else action
        if isinstance(value, int | float) and value % 1 == 0 and 0 <= value - int(space.start) < space.n:
            return int(value)
    elif action is not None and not isinstance(space, Box):
        return action
    elif action is not None and np.size(action) == math.prod(space.shape):
        return np.asarray(action, space.dtype).reshape(space.shape)
    raise ValueError(f"{reprlib.repr(action)} is no action of {space}.")


@contextmanager
def _frozen(env: Any, policy: Any) -> Iterator[None]:
    """Normalisers learn nothing meanwhile. A `VecNormalize` leaves rewards alone, and scales as the model learned."""
    inner = [wrapper for each in getattr(env.unwrapped, "envs", ()) for wrapper in wrappers_of(each)]
    running = [vars(each) for each in (*wrappers_of(env), *inner) if "_update_running_mean" in vars(each)]
    changes: list[tuple[dict[str, Any], dict[str, Any]]] = [(each, {"_update_running_mean": False}) for each in running]
    if (normaliser := normaliser_of(env)) is not None:
        settings: dict[str, Any] = {"training": False, "norm_reward": False}
        if is_network(policy) and getattr(policy, "env", None) is not None:  # a loaded model may not know its own
            own = vars(normaliser_of(policy.env)) if normaliser_of(policy.env) else {"norm_obs": False}
            settings |= {key: own[key] for key in ("norm_obs", "obs_rms", "norm_obs_keys", "clip_obs") if key in own}
        changes.append((vars(normaliser), settings))
    before = [dict(fields) for fields, _ in changes]
    try:
        for fields, new in changes:
            fields.update(new)
        yield
    finally:
        for (fields, _), old in zip(changes, before, strict=True):
            fields.clear()
            fields.update(old)
