"""CVaR and the other optimised certainty equivalents."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch

from risk_agents import OCE, CVaR, Entropic, Expectile, Mean, MeanCVaR, TransitionLog
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC
from risk_agents.neural.losses import Thresholds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")]


def quick(kind, env, **settings):
    own = {"n_steps": 256} if kind in (RiskPPO, RiskMaskablePPO) else {"learning_starts": 200, "train_freq": 4}
    return kind("MlpPolicy", env, seed=0, batch_size=64, **own | settings)


class Seasons(gym.Env):
    """Two seasons take turns. In each, action 1 insures for 3 against an even chance of a loss: of 2, then of 5.

    Under CVaR(0.5) the best is to insure in the second only, and the average risk is (2 + 3) / 2.
    """

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, kind=RiskDQN, unit=1.0):
        self.action_space, self.unit = gym.spaces.Box(0, 1, (1,)) if kind is RiskSAC else gym.spaces.Discrete(2), unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.season = 0
        return np.float32([0]), {}

    def step(self, action):
        share, loss = np.asarray(action).item(), (2, 5)[self.season] * self.np_random.integers(2)
        self.season = 1 - self.season
        return np.float32([self.season]), -(3 * share + (1 - share) * loss) * self.unit, False, False, {}

    def action_masks(self):
        return np.ones(2, bool)


def actions_of(agent):
    return agent.predict(np.float32([[0], [1]]), deterministic=True)[0].ravel().round().tolist()


@pytest.mark.parametrize(
    "risk",
    [
        CVaR(0.8),
        Expectile(0.9),
        Entropic(0.2),
        MeanCVaR(0.5, 0.8),
        0.3 * CVaR(0.2) + 0.3 * CVaR(0.9) + 0.2 * Entropic(0.2) + 0.2 * Mean(),
        OCE(lambda x: x + x * x / 8 if x > -4 else -2.0),
    ],
)
def test_the_thresholds_give_each_state_its_own_risk(risk):
    torch.manual_seed(0)
    state, spread = np.arange(400) % 2, 3.0
    costs = np.random.default_rng(0).normal(size=400) * (1 + 2 * state) + 4 * state
    thresholds, inputs = Thresholds(risk, 1, "cpu"), torch.tensor(state[:, None]).float()
    for rate in np.linspace(0.02, 0, 200):
        thresholds.fit(inputs, costs / spread, spread, rate / 0.02, rate)
    adjusted = spread * thresholds.adjusted(inputs, costs / spread, spread)
    for each in (0, 1):
        assert adjusted[state == each].mean() == pytest.approx(risk(costs[state == each]), abs=0.01)


@pytest.mark.parametrize(("kind", "steps"), [(RiskDQN, 3000), (RiskMaskablePPO, 3000), (RiskSAC, 2000)])
def test_each_agent_insures_where_cvar_says(kind, steps):
    agent = quick(kind, Seasons(kind), risk="cvar:0.5").learn(steps)
    assert actions_of(agent) == [0, 1]
    assert agent.average_risk == pytest.approx(2.5, rel=0.06)


@pytest.mark.parametrize("gamma", [None, 0.5])
def test_from_a_log(gamma):
    """Random actions cost 0, 2, 3 or 3 in the first season, and 0, 5, 3 or 3 in the second."""
    logged = CVaR(0.5)([0, 2, 3, 3]), CVaR(0.5)([0, 5, 3, 3])
    log = TransitionLog.collect(gym.wrappers.TimeLimit(Seasons(), 21), 2100, seed=0)
    agent = quick(RiskDQN, None, risk="cvar:0.5", gamma=gamma, target_update_interval=16).learn(log, 300)
    weights = np.array([0.5, 0.5] if gamma is None else [1 / (1 - gamma**2), gamma / (1 - gamma**2)])
    assert actions_of(agent) == [0, 1]
    assert [agent.held_out_risk, agent.logged_risk] == pytest.approx([weights @ (2, 3), weights @ logged], rel=0.06)


def test_units_change_nothing():
    def estimate(unit):
        risk = 0.5 * CVaR(0.5) + 0.5 * Entropic(0.2 / unit)
        return quick(RiskDQN, Seasons(unit=unit), risk=risk).learn(320).average_risk / unit

    assert estimate(2**20) == pytest.approx(estimate(1), rel=1e-5)


def test_the_thresholds_are_saved_and_follow_the_measure():
    agent, plain = (quick(RiskPPO, Seasons(), risk=risk).learn(256) for risk in ("cvar:0.5", "mean"))
    agent.save(file := io.BytesIO())
    twin = RiskPPO.load(io.BytesIO(file.getvalue()))
    torch.testing.assert_close(twin._thresholds.state_dict(), agent._thresholds.state_dict(), rtol=0, atol=0)
    assert agent.policy.state_dict().keys() == plain.policy.state_dict().keys()
    assert "_thresholds" not in RiskPPO.load(io.BytesIO(file.getvalue()), risk="mean").get_parameters()
    agent.set_parameters(plain.get_parameters())
    plain.set_parameters(io.BytesIO(file.getvalue()))
    plain.risk = CVaR(0.9)
    assert "_thresholds" in plain.learn(256).get_parameters()


@pytest.mark.parametrize("kind", [RiskPPO, RiskSAC])
@pytest.mark.parametrize(("risk", "insures"), [("mean", 0), ("expectile:0.95", 1), ("cvar:0.7", 1)])
def test_with_gamma_it_finds_the_risk_of_a_gamble(kind, risk, insures):
    luck = np.random.default_rng(1)  # the environment's own generator has the seed of the random actions

    class Gamble(gym.Env):
        """One step. A share is insured for 0.4, against a loss of 1 that has the chance 0.2."""

        observation_space = gym.spaces.Box(0, 1, (1,))
        action_space = gym.spaces.Box(0, 1, (1,)) if kind is RiskSAC else gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return np.ones(1, np.float32), {}

        def step(self, action):
            share = np.asarray(action).item()
            return np.ones(1, np.float32), -0.4 * share - (1 - share) * (luck.random() < 0.2), True, False, {}

    own = {"n_steps": 256} if kind is RiskPPO else {"ent_coef": 0.002, "learning_starts": 100}
    agent = kind("MlpPolicy", Gamble(), risk=risk, gamma=0.9, learning_rate=0.003, seed=0, **own)
    share = agent.learn(2560 if kind is RiskPPO else 800).predict([1.0], deterministic=True)[0].item()
    assert share == pytest.approx(insures, abs=0.2)
    assert agent.episode_risk == pytest.approx(agent.risk([0.4 * share, 1 - 0.6 * share], [0.8, 0.2]), abs=0.1)
