"""`gamma`, and the criterion that follows the task without it."""

import io
import warnings

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

from risk_agents import Expectile, RestartCost, RiskAgentsWarning, TransitionLog
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC
from risk_agents.neural.evaluation import EvaluationRollout
from risk_agents.neural.steps import Step

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")]


def quick(kind, env, **settings):
    own = {"n_steps": 64} if kind in (RiskPPO, RiskMaskablePPO) else {"learning_starts": 100, "train_freq": 4}
    own |= {"target_update_interval": 16} if kind is RiskDQN else {}
    return kind("MlpPolicy", env, seed=0, batch_size=64, **own | settings)


def reloaded(agent, **keywords):
    agent.save(file := io.BytesIO())
    return type(agent).load(io.BytesIO(file.getvalue()), **keywords)


def said_by(learn, steps):
    with warnings.catch_warnings(record=True, action="always") as said:
        learn(steps)
    return " ".join(str(each.message) for each in said)


class Clinic(gym.Env):
    """Action 1 on the first day is a rushed cure that pays 6 at once. Otherwise the third day pays 9."""

    observation_space, action_space = gym.spaces.Box(0, 3, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return np.float32([0]), {}

    def step(self, action):
        self.day += 1
        pay = 6.0 if self.day == 1 and action == 1 else 9.0 * (self.day == 3)
        return np.float32([self.day]), pay, pay > 0, False, {}

    def action_masks(self):
        return np.ones(2, bool)


class Rent(Clinic):
    """Each day costs 1, whatever is done. Only a `clock` shows the day."""

    observation_space = gym.spaces.Box(0, 9, (1,))

    def __init__(self, kind=RiskDQN, clock=False):
        self.action_space, self.clock = gym.spaces.Box(0, 1, (1,)) if kind is RiskSAC else gym.spaces.Discrete(2), clock

    def step(self, action):
        self.day += 1
        return np.float32([self.day * self.clock]), -1.0, False, False, {}


class Toll(Clinic):
    """A step costs 1. Action 1 pays a toll of 4, after which the next step ends the episode."""

    def step(self, action):
        over, self.day = self.day == 1, action
        return np.float32([self.day]), -1.0 - 4 * (action == 1 and not over), over, False, {}


@pytest.mark.parametrize("kind", [RiskDQN, RiskPPO, RiskMaskablePPO])
@pytest.mark.parametrize(("gamma", "action", "best"), [(1, 0, -9), (0.5, 1, -6)])
def test_gamma_decides_whether_waiting_pays(kind, gamma, action, best, tmp_path):
    agent = quick(kind, Clinic(), gamma=gamma)
    agent.set_logger(configure(str(tmp_path), ["csv"]))
    assert not said_by(agent.learn, 1000)
    assert agent.predict([0.0], deterministic=True)[0] == action and agent.gamma == gamma
    assert agent.episode_risk == pytest.approx(best, rel=0.02)
    agent.logger.close()
    assert pl.read_csv(tmp_path / "progress.csv")["train/episode_risk"].drop_nulls()[-1] == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "clock", "truncation", "expected"),
    [
        (RiskDQN, False, "auto", 1 / (1 - 0.8)),
        (RiskSAC, False, "auto", 1 / (1 - 0.8)),
        (RiskPPO, False, "auto", 1 / (1 - 0.8)),
        (RiskDQN, True, "auto", 1 + 0.8 + 0.8**2),
        (RiskPPO, False, "end", 1 + 0.8 + 0.8**2),
    ],
)
def test_a_time_limit_bootstraps_unless_it_is_an_end(kind, clock, truncation, expected):
    env, fast = gym.wrappers.TimeLimit(Rent(kind, clock), 3), {"tau": 0.5, "train_freq": 2} if kind is RiskSAC else {}
    agent = quick(kind, env, gamma=0.8, truncation=truncation, **fast).learn(800)
    assert agent.episode_risk == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("kind", [RiskPPO, RiskSAC])
def test_with_gamma_it_learns_alike_in_any_unit(kind):
    def critic(unit):
        env = gym.wrappers.TransformReward(Rent(kind), lambda reward: reward * unit)
        return quick(kind, env, gamma=0.8, eval_fraction=0).learn(256).episode_risk / unit

    assert critic(2**20) == pytest.approx(critic(1), rel=1e-5) and critic(1) > 0.5


def test_a_task_that_never_restarts_has_an_estimate_too():
    assert quick(RiskPPO, Rent(), gamma=0.8).learn(800).episode_risk == pytest.approx(5, rel=0.01)


def test_the_estimate_counts_a_random_start_and_each_step_as_risk():
    """In each of two environments, an episode pays its start, 0 or 8, and then takes a gamble of 0 or 4."""
    risk, gamma = Expectile(0.75), 0.5
    gamble = risk([0, 4])

    def columns(steps):
        return steps.observations, gamma * steps.next_observations, 0

    rollout, no = EvaluationRollout(columns), np.zeros(2, bool)
    rollout.add(Step(np.full(2, gamble), no, np.full(2, -99.0), np.zeros(2), no, ~no, ~no, np.ones(2)))  # began before
    for paid in (0, 4):
        first = np.array([0.0, 8.0])
        rollout.add(Step(first + gamma * gamble, no, -first, np.full(2, gamble), no, no, no, np.zeros(2)))
        rollout.add(Step(np.full(2, gamble), no, np.full(2, -paid), np.zeros(2), no, ~no, ~no, np.ones(2)))
    starts, costs = rollout.episodes(risk, gamma, 2)
    assert costs.mean() == pytest.approx(4 + gamma * gamble)
    assert risk(starts) == pytest.approx(risk([0, 8]) + gamma * gamble)


def test_vectors_dicts_and_vec_normalize_leave_it_in_cost_units():
    def make():
        return gym.wrappers.TransformObservation(
            Clinic(), lambda x: {"day": x}, gym.spaces.Dict({"day": Clinic.observation_space})
        )

    env = VecNormalize(make_vec_env(make, 4))
    agent = RiskPPO("MultiInputPolicy", env, risk="cvar:0.5", gamma=0.9, n_steps=32, batch_size=32, seed=0)
    assert agent.learn(2000).episode_risk == pytest.approx(-9 * 0.9**2, rel=0.05)


def test_from_a_log_the_estimates_are_per_episode():
    log = TransitionLog.collect(Clinic(), 1000, seed=0)
    agent = quick(RiskDQN, None, risk=Expectile(0.75), gamma=0.9).learn(log, gradient_steps=300)
    rushed = (log.costs == -6).sum() / (log.costs < 0).sum()
    assert agent.predict([0.0])[0] == 0
    assert agent.held_out_risk == agent.episode_risk == pytest.approx(-9 * 0.9**2, rel=0.02)
    assert agent.logged_risk == pytest.approx(agent.risk([-6, -9 * 0.9**2], [rushed, 1 - rushed]), rel=0.02)


def test_gamma_of_one_needs_ends():
    with pytest.raises(ValueError, match=r"gamma=1.*episodes"):
        quick(RiskDQN, gym.wrappers.TimeLimit(Rent(), 5), gamma=1).learn(150)
    with pytest.raises(ValueError, match=r"gamma=1.*episodes"):
        quick(RiskDQN, None, gamma=1).learn(TransitionLog.collect(Rent(), 200, seed=0))
    paid_to_stay = gym.wrappers.TransformReward(Toll(), lambda reward: reward + 1.5)
    assert "ended none" in said_by(quick(RiskPPO, gym.wrappers.TimeLimit(paid_to_stay, 10), gamma=1).learn, 1000)


def test_a_saved_agent_keeps_its_criterion():
    average, episodic = (quick(RiskPPO, Clinic(), gamma=gamma).learn(128) for gamma in ("average", 1.0))
    assert reloaded(average).average_risk == average.average_risk
    assert reloaded(episodic, gamma=1).episode_risk == episodic.episode_risk
    with pytest.raises(ValueError, match="read episode_risk"):
        _ = reloaded(episodic).average_risk
    with pytest.raises(ValueError, match="read average_risk"):
        _ = reloaded(average).episode_risk
    for agent, gamma in ((average, 1.0), (average, 0.9), (episodic, "average")):
        for keywords in ({"gamma": gamma}, {"custom_objects": {"gamma": gamma}}):
            with pytest.raises(ValueError, match="gamma="):
                reloaded(agent, **keywords)
    with pytest.warns(RiskAgentsWarning, match=r"gamma=0\.9"):
        _ = reloaded(episodic, gamma=0.9).episode_risk
    average.gamma = 0.9
    with pytest.raises(ValueError, match="gamma="):
        average.learn(128)


class Late(Rent):
    """It first terminates at the step `at`, and from then on at every third."""

    def __init__(self, kind, at):
        super().__init__(kind)
        self.left = at

    def step(self, action):
        self.left -= 1
        return np.float32([0]), -1.0, self.left <= 0 and self.left % 3 == 0, False, {}


@pytest.mark.parametrize("kind", [RiskDQN, RiskPPO, RiskMaskablePPO])
def test_without_gamma_the_criterion_follows_the_task(kind):
    """Per step, the rushed cure pays more. By episode, the full course does."""
    agent = quick(kind, Clinic()).learn(1500)
    assert (agent.gamma, agent.predict([0.0], deterministic=True)[0]) == (0.99, 0)
    assert reloaded(agent).episode_risk == agent.episode_risk == pytest.approx(-9 * 0.99**2, rel=0.02)
    for average in (quick(kind, Clinic(), gamma="average"), quick(kind, RestartCost(Clinic(), 0))):
        assert average.learn(1500).average_risk == pytest.approx(-6, rel=0.02)
        assert reloaded(average, env=Clinic()).learn(300).average_risk < 0


@pytest.mark.parametrize("kind", [RiskDQN, RiskPPO, RiskSAC])
@pytest.mark.parametrize("at", [300, 580, 600])
def test_a_first_termination_may_come_late(kind, at):
    """The last two come in the steps that were set aside for the evaluation."""
    agent, seen = quick(kind, Late(kind, at)), []
    agent.learn(600, lambda *_: seen.append(agent.num_timesteps) or True)
    assert agent.gamma == 0.99 and np.isfinite(agent.episode_risk)
    assert seen == list(range(1, 601))


def test_an_agent_that_has_met_no_termination_still_follows_the_task_after_loading():
    agent = quick(RiskPPO, Rent()).learn(200)
    assert agent.average_risk == 1
    assert reloaded(agent, env=Late(RiskPPO, 1)).learn(200).gamma == 0.99
    assert reloaded(agent, env=Late(RiskPPO, 1), gamma="average").learn(200).average_risk == 1


def test_a_table_says_at_once_that_the_task_terminates():
    assert quick(RiskDQN, gym.make("CliffWalking-v1")).learn(5).gamma == 0.99


def test_a_log_with_ends_needs_a_gamma_and_both_remedies_work():
    log = TransitionLog.collect(Clinic(), 400, seed=0)
    with pytest.raises(ValueError, match=r'gamma=0\.99.*gamma="average"'):
        quick(RiskDQN, None).learn(log, 20)
    for gamma, action in ((0.99, 0), ("average", 1)):
        assert quick(RiskDQN, None, gamma=gamma).learn(log, 300).predict([0.0])[0] == action


@pytest.mark.parametrize("kind", [RiskDQN, RiskSAC])
def test_a_dict_with_a_discrete_part(kind):
    space = gym.spaces.Dict(level=Rent.observation_space, mode=gym.spaces.Discrete(3))
    env = gym.wrappers.TransformObservation(Rent(kind), lambda level: {"level": level, "mode": 1}, space)
    assert kind("MultiInputPolicy", env, learning_starts=100, batch_size=16, seed=0).learn(250).average_risk == 1
