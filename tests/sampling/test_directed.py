"""Exploration that heads for the least known pairs."""

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.exploration import finds_the_last_stage
from helpers import shared
from risk_agents import MDP, AsyncUBSRQLearning, Mean, ModelBasedAgent, load, parse_risk, solve
from risk_envs import TabularEnv

pytestmark = pytest.mark.slow

STEPPERS = [AsyncUBSRQLearning, ModelBasedAgent]


def lock(length=15):
    """One action a state leads on, one back to the start, and the third is not allowed. Only the last state pays."""
    rows = [(s, s % 3, min(s + 1, length - 1), 1.0, -1.0 * (s == length - 1)) for s in range(length)]
    rows += [(s, (s + 1) % 3, 0, 1.0, 0.0) for s in range(length)]
    return TabularEnv(MDP.from_outcomes(*zip(*rows, strict=True)), start_probs=np.eye(length)[0])


@pytest.mark.parametrize("spec", ["mean", "expectile:0.55"])
def test_finds_the_far_end_of_riverswim(spec):
    mdp, risk = MDP.read(shared("models/riverswim.csv")), parse_risk(spec)
    agent = ModelBasedAgent(risk, exploration="directed", seed=0)
    agent.learn(TabularEnv(mdp, start_probs=np.eye(20)[0]), 10_000)
    assert agent.policy.tolist() == solve(mdp, risk).policy.tolist()


@pytest.mark.filterwarnings("ignore:The estimate has not settled")
@pytest.mark.parametrize("learner", STEPPERS)
@pytest.mark.parametrize("n_envs", [1, 3])
def test_opens_a_lock_with_masks(learner, n_envs):
    env = lock() if n_envs == 1 else gym.vector.SyncVectorEnv([lock] * n_envs)
    agent = learner(Mean(), exploration="directed", seed=0).learn(env, 12_000)
    assert agent.policy.tolist() == [s % 3 for s in range(15)]
    if learner is ModelBasedAgent:  # the Q-learner's estimate lags far behind its policy here
        assert agent.average_risk == pytest.approx(-1)


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("stages", [10, 16, 25])
def test_far_stages_get_their_share_of_the_steps(stages):
    assert finds_the_last_stage(stages, seed=0)


def test_only_a_lagging_estimate_draws_a_warning():
    with pytest.warns(UserWarning, match="drift"):
        lagging = AsyncUBSRQLearning(Mean(), exploration="directed", seed=0).learn(lock(), 6000)
    arrived = AsyncUBSRQLearning(Mean(), exploration="directed", seed=0).learn(lock(4), 12_000)
    assert lagging.average_risk > -0.9
    assert (arrived.average_risk, arrived.caveats) == (pytest.approx(-1, abs=0.01), [])


def test_the_estimate_converges_although_each_try_needs_a_long_walk():
    agent = AsyncUBSRQLearning(Mean(), exploration="directed", seed=0).learn(lock(8), 12_000)
    assert agent.average_risk == pytest.approx(-1, abs=0.02)


def test_exploits_once_all_is_known():
    rewards = []
    agent = ModelBasedAgent(Mean(), exploration="directed", seed=0)
    agent.learn(lock(3), 4000, callback=lambda step, _: rewards.append(step["rewards"][0]))
    assert np.mean(rewards[2000:]) > 0.4  # uniform actions earn an eighth


@pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
@pytest.mark.parametrize("learner", STEPPERS)
def test_goes_on_after_saving_as_it_would_have(learner, tmp_path):
    agent = learner(Mean(), exploration="directed", seed=0).learn(gym.make("FrozenLake-v1"), 1500)
    agent.save(tmp_path / "agent")
    twin = load(tmp_path / "agent")
    for each in (agent, twin):
        each.learn(gym.make("FrozenLake-v1"), 1500)
    np.testing.assert_array_equal(twin.q_values, agent.q_values)


def test_the_warning_of_thin_exploration_suggests_directed_unless_it_is_in_use():
    with pytest.warns(UserWarning, match='exploration="directed"'):
        ModelBasedAgent(Mean(), seed=0).learn(lock(), 2000)
    with pytest.warns(UserWarning, match="Exploration") as caught:
        ModelBasedAgent(Mean(), exploration="directed", seed=0).learn(lock(), 200)
    assert not any("directed" in str(each.message) for each in caught)
