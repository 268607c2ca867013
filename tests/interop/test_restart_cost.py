import gymnasium as gym
import pytest

from risk_agents import Mean, ModelBasedAgent, RestartCost


@pytest.mark.parametrize(("limit", "last"), [(500, -99), (3, 1)])
def test_charges_termination_and_not_truncation(limit, last):
    env = gym.make(RestartCost(gym.make("CartPole-v1", max_episode_steps=limit), 100).spec)
    env.reset(seed=0)
    rewards, done = [], False
    while not done:
        _, reward, terminated, truncated, _ = env.step(0)
        rewards.append(reward)
        done = terminated or truncated
    assert rewards == [1] * (len(rewards) - 1) + [last]


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"VectorEnv.*wrapper_class=RestartCost"):
        RestartCost(gym.make_vec("CartPole-v1", 2), 1)
    with pytest.raises(ValueError, match=r"^cost .*nan"):
        RestartCost(gym.make("CartPole-v1"), float("nan"))


def test_a_box_points_to_the_neural_agents_first():
    with pytest.raises(TypeError, match=r"neural\.RiskDQN.*RiskSAC.*Discretize"):
        ModelBasedAgent(Mean()).learn(gym.make("CartPole-v1"))
