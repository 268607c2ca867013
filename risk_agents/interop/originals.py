"""A step as the task gave it, before wrappers clipped its rewards or normalised its observations.

The true reward is the one that a Monitor sees, as in Stable-Baselines3's `evaluate_policy`. Wrappers that clip or
normalise rewards are undone wherever they stand, and a `RestartCost` always counts.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from risk_agents.interop.protocols import Environment, SingleEnv
from risk_agents.interop.restart_cost import RestartCost
from risk_agents.interop.spaces import scalar_reward
from risk_agents.interop.views import EnvView, Step, unstacked
from risk_agents.interop.wrappers import (
    call_each,
    has_attribute,
    replaced,
    sub_environments,
    vector_wrappers_of,
    wrapped_by,
    wrappers_of,
)

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

# Wrappers are listed by name, since that is all that can be learned of those in another process.
_DISTORTING = {"ClipReward", "ClipRewardEnv", "NormalizeReward"}
_MONITORS = {"Monitor", "VecMonitor", "RecordEpisodeStatistics"}
_KEEP_REWARDS = _MONITORS | {"TimeLimit", "RestartCost", "SeededEpisodes", "VecNormalize"}
_UNREACHABLE = (
    "A wrapper changes the rewards, and the true ones cannot be read in another process. Pass one environment alone, a "
    "DummyVecEnv or a SyncVectorEnv."
)


class RewardTap(gym.Wrapper[Any, Any, Any, Any]):
    """Adds up the rewards that pass. A wrapper around it may take several steps for one, or step in its `reset`."""

    def __init__(self, env: SingleEnv) -> None:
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
        """Return the sum since the last call. `is_reset` says that the next episode has begun since the step."""
        following = self._sums.pop() if is_reset and len(self._sums) > 1 else 0.0
        total, self._sums = self._sums[-1], [following]
        return total


def _true_depth(names: list[str]) -> int | None:
    """Return the index of the wrapper that receives the true reward, among `names` from the outermost in.

    It is None if the true reward reaches the agent unchanged.
    """
    distorting = [depth for depth, name in enumerate(names) if name in _DISTORTING]
    monitors = [depth for depth, name in enumerate(names) if name in _MONITORS]
    depth = max(distorting[-1:] + monitors[:1], default=-1)
    return None if _KEEP_REWARDS.issuperset(names[: depth + 1]) else depth


@contextmanager
def true_rewards(view: EnvView) -> Iterator[None]:
    """Within the block, the view's steps have the true rewards."""
    env = view.env
    outer = vector_wrappers_of(env)
    stacks = [list(wrappers_of(each)) for each in sub_environments(env)]
    names = [type(each).__name__ for each in outer]
    if stacks:
        names += [type(each).__name__ for each in stacks[0]]
    elif has_attribute(env, "class_name"):  # wrappers in other processes, which print as <Outer<Inner<Env>>>
        names += re.findall(r"<(\w+)", call_each(env, "__str__")[0])
    depth = _true_depth(names)
    if depth is None:
        yield
    elif depth < len(outer):
        with _rewards_of_vector(view, wrapped_by(outer[depth])):
            yield
    elif stacks:
        with _rewards_under(view, [layers[: depth - len(outer) + 1] for layers in stacks]):
            yield
    else:
        with _rewards_of_vector(view, env.unwrapped):
            _require_true_rewards(view, names[len(outer) : depth + 1])
            yield


@contextmanager
def _rewards_under(view: EnvView, stacks: list[list[Environment]]) -> Iterator[None]:
    """Give the view's steps the rewards that enter each sub-environment's stack of wrappers, less any restart cost."""
    taps = [RewardTap(wrapped_by(layers[-1])) for layers in stacks]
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
def _rewards_of_vector(view: EnvView, vector: Environment) -> Iterator[None]:
    """Give the view's steps the rewards that `vector` returns, whatever the wrappers around it make of them."""
    name = "step" if isinstance(vector, gym.vector.VectorEnv) else "step_wait"
    method = getattr(vector, name)
    rewards: list[float] = []

    def watched(*arguments: object) -> object:
        result = method(*arguments)
        rewards[:] = np.ravel(result[1]).tolist()
        return result

    view.corrections.append(lambda step: step._replace(rewards=list(rewards)))
    with replaced(vector, **{name: watched}):
        yield


def _require_true_rewards(view: EnvView, names: list[str]) -> None:
    """Raise if these wrappers, which run in other processes, change the rewards.

    Where a name does not tell, each episode's total is checked against the Monitor's.
    """
    if any("Reward" in name for name in names):
        raise ValueError(_UNREACHABLE)
    if _KEEP_REWARDS.issuperset(names):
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
def raw_observations(view: EnvView, normaliser: "VecNormalize") -> Iterator[None]:
    """Within the block, the view's steps have the observations that enter this `VecNormalize`.

    They are read from the vector under it, since it keeps no original of an episode's last observation.
    """
    inner, step_wait = normaliser.venv, normaliser.venv.step_wait
    raw: dict[str, Any] = {}

    def watched() -> object:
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
