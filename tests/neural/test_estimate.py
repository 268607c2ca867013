"""`average_risk` from fresh steps, and time limits."""

import copy
import io
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from risk_agents import ConvergenceError, Expectile, RiskAgentsWarning
from risk_agents.neural import RiskDQN, RiskPPO, RiskSAC
from risk_agents.neural.evaluation import EvaluationRollout, average_risk_of
from risk_agents.neural.steps import Step

pytestmark = pytest.mark.slow

ACTIONS = {RiskDQN: gym.spaces.Discrete(2), RiskPPO: gym.spaces.Discrete(2), RiskSAC: gym.spaces.Box(0, 1, (1,))}


@pytest.fixture(autouse=True)
def short_runs_are_rough():
    warnings.simplefilter("ignore", RiskAgentsWarning)


def quick(kind, env, **settings):
    own = {"n_steps": 64} if kind is RiskPPO else {"learning_starts": 100, "train_freq": 4}
    return kind("MlpPolicy", env, seed=0, batch_size=64, **own | settings)


class Days(gym.Env):
    """A day costs its number, the action and some noise. With a `limit`, the last observation is never acted in."""

    def __init__(self, actions=ACTIONS[RiskDQN], limit=None, noise=0.0):
        self.observation_space, self.action_space = gym.spaces.Box(0, 10, (1,)), copy.deepcopy(actions)
        self.limit, self.noise, self.steps = limit, noise, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return np.float32([0]), {}

    def step(self, action):
        day, action = self.day, np.asarray(action).item()
        cost, self.day = day + action + self.noise * self.np_random.normal(), day + 1 if self.limit else (day + 1) % 10
        self.steps.append((day, action, cost, self.day))
        return np.float32([self.day]), -cost, False, self.day == self.limit, {}


@pytest.mark.parametrize("kind", ACTIONS)
def test_under_the_mean_it_is_what_the_last_deterministic_steps_cost(kind):
    agent = quick(kind, env := Days(ACTIONS[kind], noise=1)).learn(500)
    days, actions, costs, _ = np.array(env.steps[-(50 if kind is RiskPPO else 40) :]).T
    assert len(env.steps) == 500
    np.testing.assert_allclose(agent.predict(days[:, None], deterministic=True)[0].ravel(), actions, atol=1e-5)
    assert agent.average_risk == pytest.approx(costs.mean(), rel=1e-6)


def test_the_premium_for_risk_against_plain_torch():
    agent = quick(RiskDQN, env := Days(noise=1), risk="entropic:0.3").learn(500)
    days, _, costs, following = np.array(env.steps[-40:]).T
    before, after = (agent.q_net(torch.tensor(x[:, None]).float()).amax(1).detach().numpy() for x in (days, following))
    totals = costs - agent._reward_std * (after - before)
    premium = logsumexp(0.3 * totals, b=1 / 40) / 0.3 - totals.mean()
    assert agent.average_risk == pytest.approx(costs.mean() + premium, rel=1e-5)


def test_a_critic_that_is_wrong_adds_no_premium():
    """Days that only cycle hold no risk, however uneven their costs and whatever the critic makes of them."""
    days, rollout = (
        np.arange(4001) % 10,
        EvaluationRollout(lambda s: (3.0 * s.observations**2, 3.0 * s.next_observations**2, 0)),
    )
    rollout.add(Step(days[:-1], days[:-1], -1.0 * days[:-1], days[1:], *np.zeros((3, 4000), bool), np.arange(4000)))
    assert average_risk_of(Expectile(0.9), *rollout.costs_and_td_errors(Expectile(0.9))) == pytest.approx(4.5, abs=0.1)


@pytest.mark.parametrize("kind", [RiskDQN, RiskPPO])
def test_copies_and_normalised_rewards_leave_it_in_cost_units(kind):
    env = VecNormalize(make_vec_env(Days, 4, env_kwargs={"actions": gym.spaces.Discrete(1)}))
    agent = quick(kind, env, **{} if kind is RiskPPO else {"learning_starts": 0, "train_freq": 2}).learn(400)
    assert agent.average_risk == pytest.approx(4.5)


def test_noise_a_wrong_critic_and_an_early_stop_warn():
    class Mislead(BaseCallback):
        def _on_step(self):
            return True

        def _on_training_end(self):
            self.model.replay_buffer.rewards += 50

    with pytest.warns(RiskAgentsWarning, match="rough.*40 fresh steps"):
        quick(RiskDQN, Days(noise=50)).learn(500)
    with pytest.warns(RiskAgentsWarning, match=r"critic.* -4"):
        quick(RiskDQN, Days()).learn(500, Mislead())
    with pytest.warns(RiskAgentsWarning, match=r"evaluation.*critic"):
        (agent := quick(RiskDQN, Days())).learn(500, lambda *_: agent.num_timesteps < 200)


@pytest.mark.parametrize(("truncation", "ends"), [("auto", 18), ("end", 20), ("continue", 0)])
@pytest.mark.parametrize("normalised", [False, True])
def test_a_time_limit_with_a_clock_leads_to_the_fresh_start(truncation, ends, normalised):
    env = make_vec_env(Days, env_kwargs={"limit": 10})
    agent = quick(RiskDQN, VecNormalize(env) if normalised else env, truncation=truncation).learn(200)
    assert (agent.replay_buffer.next_observations[9:200:10] == 0).sum() == ends


def test_a_time_limit_without_a_clock_is_no_end():
    agent = quick(RiskDQN, gym.wrappers.TimeLimit(Days(), 25)).learn(200)
    assert (agent.replay_buffer.next_observations[24:200:25] == 5).all()


@pytest.mark.parametrize("kind", ACTIONS)
def test_a_critic_that_the_last_step_ruins_is_an_error(kind):
    class Ruin(BaseCallback):
        def _on_step(self):
            return True

        def _on_training_end(self):
            for name, each in self.model.policy.named_parameters():
                if "actor" not in name:
                    each.data.fill_(np.nan)

    with pytest.raises(ConvergenceError, match="diverged"):
        quick(kind, Days(ACTIONS[kind])).learn(260, Ruin())


def test_the_estimate_of_other_networks_or_another_measure_warns():
    agent, file = quick(RiskDQN, Days()).learn(200), io.BytesIO()
    agent.save(file)
    with pytest.warns(RiskAgentsWarning, match="Expectile"):
        _ = RiskDQN.load(io.BytesIO(file.getvalue()), risk="expectile:0.9").average_risk
    agent.set_parameters(io.BytesIO(file.getvalue()))
    with pytest.warns(RiskAgentsWarning, match="set_parameters"):
        _ = agent.average_risk
    agent.learn(200)
    with warnings.catch_warnings(action="error"):
        _ = agent.average_risk, RiskDQN.load(io.BytesIO(file.getvalue()), risk="mean").average_risk
