"""The level that a neural agent solves for when `learn` ends."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

from risk_agents import ConvergenceError
from risk_agents.neural import RiskDQN, RiskSAC

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
ACTIONS = {RiskDQN: gym.spaces.Discrete(2), RiskSAC: gym.spaces.Box(0, 1, (1,))}
QUICK = {"seed": 0, "learning_starts": 100, "batch_size": 64, "train_freq": 2}


class Seasons(gym.Env):
    """Five months cost 10 and five cost nothing, whatever is done. The values swing widely, but the average is 5."""

    def __init__(self, actions=ACTIONS[RiskDQN]):
        self.observation_space, self.action_space = gym.spaces.Discrete(10), copy.deepcopy(actions)

    def reset(self, *, seed=None, options=None):
        self.month = 0
        return 0, {}

    def step(self, action):
        cost, self.month = 10.0 * (self.month < 5), (self.month + 1) % 10
        return self.month, -cost, False, False, {}


class RunningEstimate(BaseCallback):
    def _on_step(self):
        return True

    def _on_training_end(self):
        self.value = self.model.average_risk


@pytest.mark.parametrize("kind", ACTIONS)
@pytest.mark.parametrize("buffer_size", [150, 1000])
def test_the_estimate_against_plain_torch(kind, buffer_size):
    agent = kind("MlpPolicy", Seasons(ACTIONS[kind]), risk="entropic:0.3", buffer_size=buffer_size, **QUICK).learn(200)
    buffer, size = agent.replay_buffer, min(buffer_size, 200)
    stored = (buffer.observations, buffer.actions, buffer.rewards, buffer.next_observations)
    x, a, rewards, y = (torch.tensor(each[:size, 0]) for each in stored)
    if kind is RiskDQN:
        q, v = agent.q_net(x).gather(1, a), agent.q_net(y).amax(1)
    else:
        q, v = torch.cat(agent.critic(x, a), 1), torch.minimum(*agent.critic(y, agent.actor(y, deterministic=True)))
    costs = -(rewards[:, None] + agent._reward_spread * (v.reshape(-1, 1) - q)).detach().numpy()
    assert agent.average_risk == pytest.approx(logsumexp(0.3 * costs, b=1 / costs.size) / 0.3, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("copies", [1, 4])
def test_swinging_values_leave_no_noise_in_the_estimate(seed, copies):
    """With one action, the values cancel over whole years, however wrong they are."""
    env = make_vec_env(Seasons, copies, env_kwargs={"actions": gym.spaces.Discrete(1)})
    agent = RiskDQN("MlpPolicy", env, **QUICK | {"seed": seed}).learn(400)
    assert agent.average_risk == pytest.approx(5, abs=1e-5)


def test_a_short_learn_does_not_read_a_long_buffer():
    agent, running = RiskDQN("MlpPolicy", Seasons(), **QUICK), RunningEstimate()
    assert agent.learn(400, running).average_risk != running.value
    assert agent.learn(20, running, reset_num_timesteps=False).average_risk == running.value


def test_a_buffer_that_changes_the_rewards_keeps_its_say():
    class Surcharge(ReplayBuffer):
        def sample(self, batch_size, env=None):
            batch = super().sample(batch_size, env)
            return batch._replace(rewards=batch.rewards - 100)

    agent = RiskDQN("MlpPolicy", Seasons(), replay_buffer_class=Surcharge, target_update_interval=12, **QUICK)
    assert agent.learn(600).average_risk == pytest.approx(105, abs=2)


@pytest.mark.parametrize("kind", ACTIONS)
def test_a_critic_that_the_last_step_ruins_is_an_error(kind):
    class Ruin(RunningEstimate):
        def _on_training_end(self):
            critic = self.model.q_net if kind is RiskDQN else self.model.critic
            list(critic.parameters())[-1].data.fill_(np.nan)

    with pytest.raises(ConvergenceError, match="diverged"):
        kind("MlpPolicy", Seasons(ACTIONS[kind]), **QUICK).learn(200, Ruin())
