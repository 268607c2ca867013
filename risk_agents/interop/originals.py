"""A step as the task gave it, before wrappers clipped its rewards or normalised its observations.

The true reward is the one that a Monitor sees, as in Stable-Baselines3's `evaluate_policy`. Wrappers that clip or
normalise rewards are undone wherever they stand, and a `RestartCost` always counts.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents.interop.restart_cost import RestartCost
from risk_agents.interop.spaces import scalar_reward
from risk_agents.interop.views import EnvView, Step, unstacked
from risk_agents.interop.wrappers import (
    call_each,
    has_attribute,
    replaced,
    sub_environments,
    wrapped_by,
    wrappers_of,
)

# By name, which is all that another process tells of its wrappers.
_DISTORTING = {"ClipReward", "ClipRewardEnv", "NormalizeReward"}
_MONITORS = {"Monitor", "VecMonitor", "RecordEpisodeStatistics"}
_FAITHFUL = _MONITORS | {"TimeLimit", "RestartCost", "SeededEpisodes", "VecNormalize"}
_UNREACHABLE = (
    "A wrapper changes the rewards, and the true ones cannot be read in another process. Pass one environment alone, a "
    "DummyVecEnv or a SyncVectorEnv."
)


class RewardTap(gym.Wrapper[Any, Any, Any, Any]):
    """Adds up the rewards that pass. A wrapper around it may take several steps for one, or step in its `reset`."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._sums = [0.0]  # one more after each reset

    def reset(self, **options: Any) -> Any:
        self._sums.append(0.0)
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._sums[-1] += scalar_reward(result[1])
        return result

    def take(self, is_reset: bool) -> float:
        """The sum since the last call. `is_reset` says that the next episode has begun since the step."""
        following = self._sums.pop() if is_reset and len(self._sums) > 1 else 0.0
        total, self._sums = self._sums[-1], [following]
        return total


def _true_depth(names: list[str]) -> int | None:
    """Of wrappers from the outermost in, the one that takes the true reward. None if that reaches the agent."""
    distorting = [depth for depth, name in enumerate(names) if name in _DISTORTING]
    monitors = [depth for depth, name in enumerate(names) if name in _MONITORS]
    depth = max(distorting[-1:] + monitors[:1], default=-1)
    return None if _FAITHFUL.issuperset(names[: depth + 1]) else depth


@contextmanager
def true_rewards(view: EnvView) -> Iterator[None]:
    """The view's steps have them meanwhile."""
    env = view.env
    outer = [] if isinstance(env, gym.Env) else list(wrappers_of(env))
    stacks = [list(wrappers_of(each)) for each in sub_environments(env)]
    names = [type(each).__name__ for each in (*outer, *next(iter(stacks), ()))]
    if not stacks and has_attribute(env, "class_name"):
        names += re.findall(r"<(\w+)", call_each(env, "__str__")[0])
    with ExitStack() as stack:
        if (depth := _true_depth(names)) is None:
            pass
        elif depth < len(outer):
            stack.enter_context(_rewards_of_vector(view, wrapped_by(outer[depth])))
        elif stacks:
            stack.enter_context(_rewards_under(view, [layers[: depth - len(outer) + 1] for layers in stacks]))
        else:
            stack.enter_context(_rewards_of_vector(view, env.unwrapped))
            _require_true_rewards(view, names[len(outer) : depth + 1])
        yield


@contextmanager
def _rewards_under(view: EnvView, stacks: list[list[Any]]) -> Iterator[None]:
    """Those that enter each sub-environment's stack of wrappers."""
    taps = [RewardTap(layers[-1].env) for layers in stacks]
    charges = [sum(each.cost for each in layers if isinstance(each, RestartCost)) for layers in stacks]

    def correct(step: Step) -> Step:
        rewards = list(step.rewards)
        for i in step.taken:
            rewards[i] = taps[i].take(view.starts[i]) - charges[i] * step.terminated[i]
        return step._replace(rewards=rewards)

    with ExitStack() as stack:
        for layers, tap in zip(stacks, taps, strict=True):
            stack.enter_context(replaced(layers[-1], env=tap))
        view.corrections.append(correct)
        yield


@contextmanager
def _rewards_of_vector(view: EnvView, vector: Any) -> Iterator[None]:
    name = "step" if isinstance(vector, gym.vector.VectorEnv) else "step_wait"
    method, rewards = getattr(vector, name), list[float]()

    def watched(*arguments: Any) -> Any:
        result = method(*arguments)
        rewards[:] = np.ravel(result[1]).tolist()
        return result

    view.corrections.append(lambda step: step._replace(rewards=list(rewards)))
    with replaced(vector, **{name: watched}):
        yield


def _require_true_rewards(view: EnvView, names: list[str]) -> None:
    """For these wrappers in other processes. One that does not say what it does is judged by the Monitor's totals."""
    if any("Reward" in name for name in names):
        raise ValueError(_UNREACHABLE)
    if _FAITHFUL.issuperset(names):
        return
    totals, sizes = np.zeros(view.size), np.zeros(view.size)

    def check(step: Step) -> Step:
        for i in step.taken:
            if step.starts[i]:
                totals[i] = sizes[i] = 0.0
            totals[i] += step.rewards[i]
            sizes[i] += abs(step.rewards[i])
            # A Monitor rounds to six decimals.
            if "episode" in step.infos[i] and abs(step.infos[i]["episode"]["r"] - totals[i]) > 1e-6 * (1 + sizes[i]):
                raise ValueError(_UNREACHABLE)
        return step

    view.corrections.append(check)


@contextmanager
def raw_observations(view: EnvView, normaliser: Any) -> Iterator[None]:
    """The view's steps have those that enter this VecNormalize meanwhile. It keeps no original of an episode's last."""
    inner, step_wait = normaliser.venv, normaliser.venv.step_wait
    raw: dict[str, Any] = {}

    def watched() -> Any:
        result = batch, _, dones, infos = step_wait()
        current = unstacked(inner.observation_space, batch, view.size)
        raw["observations"] = unstacked(inner.observation_space, normaliser.old_obs, view.size)
        raw["next_observations"] = [
            info.get("terminal_observation") if done else each
            for each, done, info in zip(current, dones, infos, strict=True)
        ]
        return result

    view.corrections.append(lambda step: step._replace(**raw))
    with replaced(inner, step_wait=watched):
        yield
