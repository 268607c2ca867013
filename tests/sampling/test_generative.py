import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from helpers import corridor
from risk_agents import GenerativeModel, Mean, MLMCQLearning, SyncUBSRQLearning


def set_cell(env, state):
    env.cell = state


def set_state(env, state):
    env.state = state


@pytest.mark.parametrize("setter", [None, set_state])
def test_samples_follow_the_model_and_leave_the_episode_alone(setter):
    probs = np.array([0.5, 0.3, 0.199, 0.001])
    plain, other = (gym.make("risk/Inventory-v0", demand_probs=probs, cost_model="realized") for _ in range(2))
    model = GenerativeModel(other, setter)
    assert model.reset(seed=0) == plain.reset(seed=0)
    following, costs = model.sample(2, 1, 20_000)
    assert stats.chisquare(np.bincount(3 - following), 20_000 * probs).pvalue > 1e-3
    np.testing.assert_array_equal(costs, 5 + following)
    assert [model.step(2) for _ in range(30)] == [plain.step(2) for _ in range(30)]


@pytest.mark.parametrize("half", [2, 64, 2**40])
def test_halves_are_multinomial_however_large(half):
    probs = np.array([0.6, 0.3, 0.1])
    env = gym.make("risk/Inventory-v0", capacity=2, max_order=0, demand_probs=probs, cost_model="realized")
    drawn = GenerativeModel(env)._sampler.draw_halves(np.random.default_rng(0), np.full((3000, 1), half))
    assert len(drawn.cost) <= 4 * 3000
    for counts in (drawn.odd, drawn.even):
        assert (np.add.reduceat(counts, drawn.first[:-1]) == half).all()
        for demand, prob in enumerate(probs):
            hits = np.add.reduceat(counts * (drawn.cost == 10 * demand), drawn.first[:-1])
            z = (hits - half * prob) / np.sqrt(half * prob * (1 - prob))
            assert abs(z.mean()) < 0.08 and abs(z.std() - 1) < 0.08


def test_termination_leads_to_a_start():
    assert GenerativeModel(corridor(), set_cell).sample(7, 2, 3)[0].tolist() == [5, 5, 5]
    following, costs = GenerativeModel(gym.make("FrozenLake-v1", is_slippery=False)).sample(14, 2)
    assert (following.tolist(), costs.tolist()) == ([0], [-1])


@pytest.mark.parametrize("learner", [MLMCQLearning, SyncUBSRQLearning])
def test_a_reward_wrapper_is_refused_by_name_or_honoured(learner):
    doubled = gym.wrappers.TransformReward(corridor(), lambda reward: 2 * reward)
    agent = learner(Mean(), seed=0, gamma="average").learn(GenerativeModel(doubled, set_cell), 10_000)
    assert agent.average_risk == pytest.approx(-2, abs=0.02)
    outside = gym.wrappers.TransformReward(GenerativeModel(gym.make("risk/Inventory-v0")), abs)
    with pytest.raises(ValueError, match="TransformReward"):
        learner(Mean()).learn(outside)


def test_bad_input(inventory):
    with pytest.raises(ValueError, match=r"GenerativeModel\(env, set_state="):
        MLMCQLearning(Mean()).learn(corridor())
    with pytest.raises(ValueError, match=r"^set_state "):
        GenerativeModel(corridor(), lambda env, state: None)
    with pytest.raises(ValueError, match="state 10"):
        GenerativeModel(inventory).sample(10, 0)
    with pytest.raises(ValueError, match=r"-1 .*state 0"):
        GenerativeModel(inventory).sample(0, -1)
