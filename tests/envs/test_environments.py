from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from helpers import APPLICATIONS, masked_env, outcomes
from risk_agents import MDP, AsyncUBSRQLearning, Mean, evaluate, solve
from risk_envs import TabularEnv

IDS = ["risk/RandomMDP-v0", *APPLICATIONS]
LABELLED = MDP.from_outcomes([1, 1, 2, 2], ["fix", "run"] * 2, [1, 2, 1, 2], [1] * 4, [3, 0, 4, 9])


def rows_of(name, state, action, **keywords):
    model = outcomes(MDP.from_env(gym.make(name, **keywords)))
    return sorted(row[2:] for row in model if row[:2] == (state, action))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*IDS, "tabular"])
def test_checkers_pass_without_warnings(name):
    env = (
        TabularEnv(LABELLED, render_mode="ansi") if name == "tabular" else gym.make(name, render_mode="ansi").unwrapped
    )
    check_env(env, skip_render_check=name == "tabular")
    sb3_check_env(env)
    assert "state" in env.render()


@pytest.mark.parametrize("cost_model", ["expected", "realized"])
@pytest.mark.parametrize("name", IDS)
def test_step_follows_the_model(name, cost_model):
    env, seen, expected = gym.make(name, cost_model=cost_model).unwrapped, Counter(), Counter()
    env.reset(seed=0)
    for _ in range(10_000):
        env.state = 3
        following, reward, *_ = env.step(0)
        seen[following, -reward] += 1e-4
    for following, prob, cost in rows_of(name, 3, 0, cost_model=cost_model):
        expected[following, cost] += prob
    assert seen.keys() <= expected.keys()
    assert max(abs(seen[key] - prob) for key, prob in expected.items()) < 0.02


def test_formulas():
    machine, reservoir, inventory = APPLICATIONS
    assert rows_of(machine, 4, 0, degradation=[0.5, 0.5]) == [(4, 0.5, 8.0), (5, 0.5, 8.0)]
    assert rows_of(machine, 4, 1) == [(0, 1.0, 30**1.5)]
    assert rows_of(machine, 29, 1) == [(0, 1.0, 2 * 30**1.5)]
    draws = np.sort(np.random.default_rng(7).uniform(size=30))[::-1]
    np.testing.assert_allclose(
        [row[1] for row in rows_of(machine, 0, 0, model_seed=7)], draws / draws.sum(), atol=1e-12
    )
    flood = [0.5] + [0] * 29 + [0.5]
    assert rows_of(reservoir, 2, 1, inflow_probs=flood, cost_model="realized") == [(0, 0.5, 47.0), (19, 0.5, 162.0)]
    demand = [0.25] + [0] * 10 + [0.75]
    assert rows_of(inventory, 7, 4, demand_probs=demand, cost_model="realized") == [(0, 0.75, 40.0), (9, 0.25, 29.0)]
    assert rows_of(inventory, 7, 4, demand_probs=demand) == [(0, 0.75, 37.25), (9, 0.25, 37.25)]
    assert len({row[0] for row in rows_of("risk/RandomMDP-v0", 0, 0, n_states=50, branching=4)}) == 4
    assert {gym.spec(name).max_episode_steps for name in IDS} == {1000}


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("risk/Inventory-v0", {"demand_probs": [0.5, 0.2]}),
        ("risk/Inventory-v0", {"cost_model": "real"}),
        ("risk/WaterReservoir-v0", {"max_level": 0}),
        ("risk/MachineReplacement-v0", {"degradation": np.ones((3, 3))}),
        ("risk/RandomMDP-v0", {"branching": 11}),
    ],
)
def test_bad_keywords_are_named(name, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        gym.make(name, **keywords)


def test_a_forbidden_action_raises():
    env = masked_env().unwrapped
    env.state = 3
    assert env.action_masks().tolist() == [True, False, False]
    with pytest.raises(ValueError, match="not allowed"):
        env.step(1)


def test_an_agent_from_a_labelled_models_environment_is_scored_on_that_model():
    agent = AsyncUBSRQLearning(Mean(), seed=0).learn(TabularEnv(LABELLED), 5000)
    assert evaluate(LABELLED, Mean(), agent).average_risk == pytest.approx(solve(LABELLED, Mean()).average_risk)
