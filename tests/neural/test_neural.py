"""RiskDQN and RiskSAC. Long runs are in scripts/accuracy.py."""

import copy
import importlib
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from typer.testing import CliRunner

from risk_agents import (
    MDP,
    ConvergenceError,
    CVaR,
    Expectile,
    RiskAgentsWarning,
    RiskEvalCallback,
    evaluate,
    load,
    parse_risk,
)
from risk_agents.cli import app
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskSAC

pytestmark = pytest.mark.slow

QUICK = {"seed": 0, "learning_starts": 200, "batch_size": 64}
SHORT = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
SPACES = {RiskDQN: gym.spaces.Discrete(2), RiskSAC: gym.spaces.Box(0, 1, (1,))}
# Action 1 insures for 4 against a loss of 10 that has the chance 0.2.
INSURANCE = MDP.from_outcomes([0.0] * 3, [0, 0, 1], [0.0] * 3, [0.8, 0.2, 1], [0, 10, 4])


class Insurance(gym.Env):
    """A share between 0 and 1 is insured. The observation is noise."""

    def __init__(self, actions=SPACES[RiskDQN], unit=1.0, reach=1.0):
        self.observation_space, self.action_space = gym.spaces.Box(-np.inf, np.inf, (1,)), copy.deepcopy(actions)
        self.unit, self.reach = unit, reach

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        share = np.asarray(action).item()
        cost = 4 * share + (1 - share) * 10 * (self.np_random.random() < 0.2)
        return np.float32([self.reach * self.np_random.normal()]), -cost * self.unit, False, False, {}


@SHORT
@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize(
    ("spec", "integral"),
    [
        ("expectile:0.9", lambda d, spread: torch.where(d > 0, 1, 1 / 9) * d**2 / 2 / spread**2),
        ("entropic:0.1", lambda d, spread: (torch.exp(0.1 * d) / 0.1 - d) / (0.1 * spread**2)),
    ],
)
def test_one_gradient_step_against_plain_torch(kind, spec, integral):
    plain = {"learning_rate": 0.01, "policy_kwargs": {"optimizer_class": torch.optim.SGD}}
    agent = kind("MlpPolicy", Insurance(SPACES[kind]), risk=spec, **QUICK, **plain).learn(224)
    assert agent._n_updates % 10  # or the step would also rescale
    batch, old = agent.replay_buffer.sample(32), copy.deepcopy(agent.policy.state_dict())
    agent.replay_buffer.sample = lambda *_: batch
    twin = agent.policy_class(agent.observation_space, agent.action_space, lambda _: 0, **agent.policy_kwargs)
    twin.load_state_dict(old)
    x, a, y = batch.observations, batch.actions, batch.next_observations
    if kind is RiskDQN:
        critic, trained = twin.q_net, agent.q_net
        q, v = critic(x).gather(1, a), twin.q_net_target(y).gather(1, critic(y).argmax(1, keepdim=True))
    else:
        critic, trained = twin.critic, agent.critic
        q, v = torch.cat(critic(x, a), 1), torch.minimum(*twin.critic_target(y, twin.actor(y, deterministic=True)))
    spread, mean = agent._reward_std, agent._reward_mean
    f = 0.95 * agent._level + 0.05 * v.mean()
    integral(mean - batch.rewards + spread * (q - (v - f).detach()), spread).mean().backward()

    agent.train(1, 32)
    for before, after in zip(critic.parameters(), trained.parameters(), strict=True):
        torch.testing.assert_close((before - after) / 0.01, before.grad, atol=2e-5, rtol=1e-3)
    assert agent.average_risk == pytest.approx(-(mean + spread * f.item()), rel=1e-5)


@pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning", "ignore:average_risk is rough")
@pytest.mark.parametrize(
    ("spec", "best"), [("mean", 2), ("expectile:0.9", 4), ("entropic:0.3", 4), ("piecewise-linear:5,1", 4)]
)
def test_dqn_insures_only_when_cautious(spec, best):
    scores = RiskEvalCallback(INSURANCE, parse_risk(spec), eval_freq=2000)
    agent = RiskDQN("MlpPolicy", Insurance(), risk=spec, **QUICK).learn(4000, callback=scores)
    assert scores.evaluations[-1] == (4000, pytest.approx(best))
    assert agent.average_risk == pytest.approx(best, rel=0.15)


@SHORT
@pytest.mark.parametrize(("excess", "reported"), [(0.04, 0), (0.5, 0.5)])
def test_only_a_small_error_is_cut_off_at_the_least_cost(excess, reported):
    agent = RiskDQN("MlpPolicy", Insurance(), **QUICK).learn(240)
    agent._estimate, agent._level = None, excess - agent._reward_mean / agent._reward_std
    assert agent.average_risk == pytest.approx(-reported * agent._reward_std)


@SHORT
def test_dqn_keeps_away_from_a_brink_that_perfect_play_would_survive():
    class Brink(Insurance):
        """Action 1 leads to the brink, and from there to a fall. Standing still is free anywhere."""

        def reset(self, **keywords):
            self.place = 0
            return super().reset(**keywords)

        def step(self, action):
            self.place += int(action)
            return np.float32([self.place]), -10.0 * (self.place == 2), self.place == 2, False, {}

    agent = RiskDQN("MlpPolicy", Brink(), train_freq=4, gamma="average", **QUICK).learn(2000)
    stay, go = agent._reward_std * agent.q_net(torch.zeros(1, 1))[0].detach()
    assert stay - go == pytest.approx(5, abs=1)  # under any chance of a slip, the brink is half of the way to a fall


def test_sac_insures_and_keeps_its_entropy_out_of_the_estimate():
    agent = RiskSAC("MlpPolicy", Insurance(SPACES[RiskSAC]), risk="expectile:0.9", **QUICK).learn(1500)
    share = agent.predict([0.0], deterministic=True)[0].item()
    assert share > 0.8 and evaluate(INSURANCE, agent.risk, agent).average_risk == pytest.approx(4)
    assert agent.average_risk == pytest.approx(agent.risk([4 * share, 10 - 6 * share], [0.8, 0.2]), rel=0.05)


@SHORT
@pytest.mark.parametrize("kind", SPACES)
def test_units_change_nothing(kind):
    def estimate(unit, reach):
        env = Insurance(SPACES[kind], unit, reach)
        return kind("MlpPolicy", env, risk=f"entropic:{0.2 / unit}", **QUICK).learn(280).average_risk / unit

    # Powers of two round alike, so the runs must agree closely.
    assert [estimate(2**20, 2**-13), estimate(2**-20, 2**17)] == pytest.approx([estimate(1, 1)] * 2, rel=1e-6)


def test_vec_normalize_and_dict_observations_leave_the_estimate_in_cost_units():
    def make():
        env = Insurance(unit=100)
        space = gym.spaces.Dict({"noise": env.observation_space, "shift": gym.spaces.Discrete(2)})
        return gym.wrappers.TransformObservation(env, lambda x: {"noise": x + 50, "shift": 0}, space)

    env = VecNormalize(make_vec_env(make, 4), norm_obs_keys=["noise"])
    agent = RiskDQN("MultiInputPolicy", env, risk="expectile:0.9", **QUICK).learn(4000)
    assert agent.average_risk == pytest.approx(400, rel=0.1)
    mdp = MDP.from_outcomes([(50, 0)] * 3, [0, 0, 1], [(50, 0)] * 3, [0.8, 0.2, 1], [0, 1000, 400])
    assert evaluate(mdp, agent.risk, agent).average_risk == pytest.approx(400)


@SHORT
def test_termination_leads_to_a_fresh_start_and_truncation_does_not():
    agent = RiskDQN("MlpPolicy", gym.make("CartPole-v1", max_episode_steps=15), gamma="average", **QUICK)
    buffer = agent.learn(400).replay_buffer
    jumps = (buffer.next_observations[:399] != buffer.observations[1:400]).any(axis=2)
    assert 0 < buffer.timeouts.sum() < buffer.dones.sum()
    np.testing.assert_array_equal(jumps, buffer.timeouts[:399])


@SHORT
def test_sac_takes_whole_actions():
    env = Insurance(gym.spaces.Box(0, 5, (1,), int))
    agent = RiskSAC("MlpPolicy", env, **QUICK).learn(220)
    assert env.action_space.contains(agent.predict([0.0])[0])
    assert len(np.unique(agent.replay_buffer.actions[:200])) == 6


@SHORT
@pytest.mark.parametrize("kind", SPACES)
def test_saving(kind, tmp_path):
    agent = kind("MlpPolicy", Insurance(SPACES[kind], reach=50), risk="expectile:0.8", **QUICK).learn(240)
    agent.save(tmp_path / "agent")
    twin, probes = kind.load(tmp_path / "agent", Insurance(SPACES[kind])), np.linspace(-99, 99, 50)[:, None]
    assert (twin.risk, twin.average_risk) == (agent.risk, agent.average_risk)
    np.testing.assert_array_equal(*(each.predict(probes, deterministic=True)[0] for each in (agent, twin)))
    assert twin.learn(40, reset_num_timesteps=False).average_risk != agent.average_risk
    with pytest.raises(ValueError, match=r"RiskDQN\.load"):
        load(tmp_path / "agent")


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gamma": 1.5}, r"^gamma"),
        ({"risk": 0.5 * Expectile(0.9) + 0.5 * CVaR(0.5)}, "shortfall risk.*MLMCQLearning"),
        ({"risk": "expectile:1"}, "worst case"),
        ({"n_steps": 3}, "single steps"),
    ],
)
def test_refused_settings(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        kind("MlpPolicy", Insurance(SPACES[kind]), **settings)


def test_refused_inputs():
    with pytest.raises(ValueError, match="start="):
        RiskDQN("MlpPolicy", Insurance(gym.spaces.Discrete(2, start=-1)))
    agent = RiskDQN("MlpPolicy", Insurance(unit=np.nan))
    with pytest.raises(ValueError, match="finite reward"):
        agent.learn(10)
    with pytest.raises(ValueError, match="finite observation"):
        agent.predict([np.nan])
    with pytest.raises(ValueError, match="learned nothing"):
        _ = agent.average_risk


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("rate", [1e4, 1e20])
def test_a_diverging_critic_is_an_error(kind, rate):
    with pytest.raises(ConvergenceError, match="diverged"):
        kind("MlpPolicy", Insurance(SPACES[kind]), learning_rate=rate, **QUICK).learn(1000)


@SHORT
def test_a_loss_too_steep_to_learn_warns():
    with pytest.warns(RiskAgentsWarning, match="capped"):
        RiskDQN("MlpPolicy", Insurance(unit=1000), risk="entropic:1", **QUICK).learn(400)


@pytest.mark.parametrize(
    ("name", "kind", "env"),
    [
        ("dqn", RiskDQN, "risk/Inventory-v0"),
        ("ppo", RiskMaskablePPO, "risk/Inventory-v0"),
        ("sac", RiskSAC, "Pendulum-v1"),
    ],
)
def test_the_command(name, kind, env, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.import_module("risk_agents.cli.train"), "_TEST_STEPS", 1000)
    files = ["--out", str(tmp_path / "agent"), "--plot", str(tmp_path / "curve.png")]
    run = CliRunner().invoke(app, ["train", env, "--risk=mean", "--agent", name, "--steps=1100", "--json", *files])
    result = json.loads(run.stdout)
    assert result["average_risk"] == kind.load(result["out"]).average_risk
    assert (tmp_path / "curve.png").exists() and ("policy_risk" in result) == (name != "sac")
