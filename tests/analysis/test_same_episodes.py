"""Every policy meets the same episodes, or `compare_policies` says that it cannot."""

import base64
import random
import re
import threading
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from risk_agents import compare_policies
from risk_agents.analysis.bootstrap import success_interval

VECTORS = {
    "single": lambda make: make(),
    "VecEnv": lambda make: DummyVecEnv([make] * 2),
    **{mode.value: lambda make, mode=mode: SyncVectorEnv([make] * 2, autoreset_mode=mode) for mode in AutoresetMode},
}
SHORT_AND_LONG = {"short": lambda _: 0, "long": lambda _: 1}


class Task(gym.Env):
    """Only the first step costs. Action 1 makes the episode two free steps longer, which use up random draws too."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, draw):
        self.draw, self.day = draw, -1
        self.part = SimpleNamespace(rng=np.random.default_rng(), old=np.random.RandomState(), own=random.Random())

    def reset(self, *, seed=None, options=None):
        self.day, self.steps = self.day + 1, 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, -self.draw(self) * (self.steps == 1), self.steps > 2 * action, False, {}


DRAWS = {
    "numpy": lambda env: np.random.random(),  # noqa: NPY002
    "python": lambda env: random.random(),
    "np_random, never seeded": lambda env: env.np_random.random(),
    "a part's generators": lambda env: env.part.rng.random() + env.part.old.random() + env.part.own.random(),
}


@pytest.mark.parametrize("vector", VECTORS)
@pytest.mark.parametrize("draw", DRAWS)
def test_every_source_of_randomness_is_common_to_the_policies_and_follows_the_seed(draw, vector):
    def gambler(_):
        return int(np.random.random() + random.random() + torch.rand(1).item() < 9)  # noqa: NPY002

    env, before = VECTORS[vector](partial(Task, DRAWS[draw])), (random.getstate(), str(np.random.get_state()))  # noqa: NPY002
    first, again, other = (
        compare_policies(env, SHORT_AND_LONG | {"gambler": gambler}, n=10, seed=seed).totals for seed in (0, 0, 1)
    )
    assert first["short"].tolist() == first["long"].tolist() == first["gambler"].tolist() == again["long"].tolist()
    assert len({*first["short"], *other["short"]}) == 20
    assert (random.getstate(), str(np.random.get_state())) == before  # noqa: NPY002


@pytest.mark.parametrize("vector", VECTORS)
@pytest.mark.parametrize("policies", [SHORT_AND_LONG, {"long": SHORT_AND_LONG["long"]}])
def test_recorded_days_are_each_played_once_by_every_policy(vector, policies):
    env = VECTORS[vector](lambda: Monitor(Task(lambda env: env.day)))
    days = list(range(10)) if vector == "single" else [day // 2 for day in range(10)]
    assert [each.tolist() for each in compare_policies(env, policies, n=10).totals.values()] == [days] * len(policies)


def test_a_policy_may_read_its_environment_and_a_monitor_records_all(tmp_path):
    env = Monitor(Task(lambda env: env.day), str(tmp_path))
    days = {"first": [], "second": []}
    readers = {name: lambda _, seen=seen: seen.append(env.unwrapped.day) or 0 for name, seen in days.items()}
    totals = compare_policies(env, readers, n=4).totals
    assert days["first"] == days["second"] == [0, 1, 2, 3] and env.get_episode_lengths() == [1] * 8
    assert compare_policies(env, readers, n=4).totals["first"].tolist() == totals["first"].tolist()


def test_an_ordinary_environment_gets_one_reset_an_episode_and_keeps_its_objects():
    resets = []

    class Counted(gym.Wrapper):
        def reset(self, **options):
            resets.append(options["seed"])
            return super().reset(**options)

    env = Counted(gym.make("FrozenLake-v1"))
    table = env.unwrapped.P
    compare_policies(env, SHORT_AND_LONG, n=5)
    assert len(set(resets)) == 5 and resets[:5] == resets[5:] and env.unwrapped.P is table


def locked(draw):
    env = Task(draw)
    env.lock = threading.Lock()
    return env


class Seeded(Task):
    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        return super().reset()


@pytest.mark.parametrize("hide", [locked, lambda draw: AsyncVectorEnv([partial(Seeded, draw)] * 2)])
def test_an_environment_that_cannot_be_restored_raises_and_the_remedy_works(hide):
    with pytest.raises(ValueError, match=r"same episodes.*np_random"):
        compare_policies(env := hide(lambda env: env.day), SHORT_AND_LONG, n=10)
    env.close()
    totals = compare_policies(env := hide(lambda env: env.np_random.integers(99)), SHORT_AND_LONG, n=10).totals
    env.close()
    assert totals["short"].tolist() == totals["long"].tolist() and len(set(totals["long"])) > 5


def test_two_equal_rules_that_meet_different_rewards_are_an_error():
    outside = iter(range(1000))
    with pytest.raises(ValueError, match="same episodes"):
        compare_policies(Task(lambda env: next(outside)), {"rule": lambda _: 0, "twin": lambda _: 0}, n=10)


def test_episodic_life_env_is_refused():
    env = Task(lambda env: 1)
    env.was_real_done = True
    with pytest.raises(ValueError, match="terminal_on_life_loss=False"):
        compare_policies(env, SHORT_AND_LONG)


class Throw(Seeded):
    """Action 1 succeeds in 60% of episodes, and action 0 in none. Only a success has the key."""

    def step(self, action):
        return 0, 0.0, True, False, {"is_success": True} if self.np_random.random() < 0.6 * action else {}


@pytest.mark.parametrize("vector", VECTORS)
def test_success_rates(vector):
    result = compare_policies(VECTORS[vector](lambda: Throw(None)), SHORT_AND_LONG, n=300)
    never, often = result.table
    low, high = often["success_difference_interval"]
    assert (never["success_rate"], never["success_difference_interval"]) == (0, None)
    assert 0.5 < low < min(0.6, often["success_rate"]) and max(0.6, often["success_rate"]) < high < 0.7
    assert f"long succeeds in {often['success_rate']:.1%} of episodes" in str(result) and "more often" in str(result)


@pytest.mark.parametrize(("only_ours", "only_theirs", "n"), [(0.2, 0.1, 30), (0.01, 0.0, 200), (0.5, 0.05, 1000)])
def test_the_interval_for_successes_holds(only_ours, only_theirs, n):
    draws = np.random.default_rng(0).random((2000, n))
    intervals = np.array([success_interval(row < only_ours, row > 1 - only_theirs) for row in draws])
    truth = only_ours - only_theirs
    assert np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])) > 0.93


def test_the_interval_for_successes_matches_a_published_one():
    """The example of `ci.prop.ps` in the R package statpsych."""
    ours, theirs = (np.repeat(each, [12, 4, 26, 6]).astype(bool) for each in ([0, 0, 1, 1], [0, 1, 0, 1]))
    assert success_interval(ours, theirs) == pytest.approx((0.2548067, 0.6251933))


def test_the_legend_tells_all_names_apart(tmp_path):
    names = ["_baseline", *(f"{'a very long name ' * repeats}{seed}" for repeats in (3, 20) for seed in (0, 1))]
    compare_policies(Throw(None), dict.fromkeys(names), n=10).write_report(tmp_path / "report.html")
    plot = base64.b64decode(re.search(r'base64,([^"]*)"', (tmp_path / "report.html").read_text("utf-8"))[1]).decode()
    lines = re.findall(r">([^<>]+)</text>", plot)
    assert all(any(line.endswith(end) for line in lines) for end in ("_baseline", "name 0", "name 1", "#4", "#5"))
