"""Agents ignore the unit of cost and penalties, and warn when a convergence diagnostic fails."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from helpers import Dials, outcomes, shared
from risk_agents import (
    MDP,
    AsyncUBSRQLearning,
    Expectile,
    GenerativeModel,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RiskAgentsWarning,
    SyncUBSRQLearning,
    TransitionLog,
    evaluate,
    load,
    solve,
)
from risk_envs import InventoryEnv, TabularEnv

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")]
STEPPERS = [AsyncUBSRQLearning, ModelBasedAgent]
LEARNERS = [*STEPPERS, SyncUBSRQLearning, MLMCQLearning]
RISK = Expectile(0.8)


def stock(scale=1, penalty=None):
    """Orders beyond the capacity are dominated, and `penalty` is then their cost."""
    rows = outcomes(InventoryEnv(4).mdp)
    rows = [(s, a, y, p, penalty if penalty and s + a > 4 else scale * c) for s, a, y, p, c in rows]
    return MDP.from_outcomes(*zip(*rows, strict=True))


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize(("scale", "penalty"), [(1e-9, None), (1, 1e5), (1, 1e15), (1e-9, 1)])
@pytest.mark.parametrize("learner", LEARNERS)
def test_learners(learner, scale, penalty, stepped):
    mdp = stock(scale, penalty)
    env = TabularEnv(mdp)
    if stepped:
        env = GenerativeModel(gym.Wrapper(env), lambda bare, state: setattr(bare, "state", state))
    agent, best = learner(RISK, seed=0).learn(env, 40_000), solve(stock(), RISK).average_risk
    assert agent.average_risk / scale == pytest.approx(best, rel=0.05)
    assert evaluate(mdp, RISK, agent).average_risk / scale == pytest.approx(best, rel=0.05)


def test_a_penalty_that_comes_first_and_a_save_in_between(tmp_path):
    agent = AsyncUBSRQLearning(Mean())
    for record in [(0, "never", 1e15, 0)] * 3 + [(0, "go", 1.0, 1), (1, "go", 3.0, 0)] * 3:
        agent.update(*record)
    agent.save(tmp_path / "a")
    agent = load(tmp_path / "a")
    for record in [(0, "never", 1e15, 0), (0, "go", 1.0, 1), (1, "go", 3.0, 0)] * 300:
        agent.update(*record)
    assert agent.average_risk == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("scale", "penalty"), [(1e-9, None), (1, 1e15), (1, np.inf)])
def test_logs_and_intervals(scale, penalty):
    plain = TransitionLog.collect(TabularEnv(stock()), 5000, seed=0)
    costs = np.where(plain.states + plain.actions > 4, penalty or scale * plain.costs, scale * plain.costs)
    log = TransitionLog(plain.states, plain.actions, costs, plain.next_states)
    expected, agent = (ModelBasedAgent(RISK).learn(each) for each in (plain, log))
    interval = np.array(agent.confidence_interval(n_resamples=40)) / scale
    assert interval == pytest.approx(expected.confidence_interval(n_resamples=40), rel=1e-4)
    replayed = AsyncUBSRQLearning(RISK, seed=0).learn(log)
    assert replayed.average_risk / scale == pytest.approx(expected.average_risk, rel=0.01)


@pytest.mark.parametrize("learner", STEPPERS)
def test_a_reward_of_minus_infinity_forbids_the_action(learner):
    env = gym.wrappers.TransformReward(Dials(gym.spaces.Discrete(2)), lambda reward: -np.inf if reward == 0 else reward)
    agent = learner(Mean(), seed=0).learn(env, 500).learn(env, 500)
    assert (agent.average_risk, agent.policy.tolist()) == (pytest.approx(1, abs=0.01), [0, 0])
    assert np.isinf(agent.q_values[:, 1]).all()


@pytest.mark.parametrize("learner", STEPPERS)
def test_thin_exploration_is_said_once_after_any_budget(learner):
    river, agent = (
        TabularEnv(MDP.read(shared("models/riverswim.csv")), start_probs=np.eye(20)[0]),
        learner(Mean(), seed=0),
    )
    with pytest.warns(RiskAgentsWarning, match="Exploration") as caught:
        agent.learn(river, 200_000).learn(river, 1000)
    assert len(caught) == 1 and "barely reached" in agent.caveats[0]


class Lottery(Dials):
    def step(self, action):
        won = bool(self.np_random.random() < 0.1)
        return self.observation_space.sample(), float(won), won, False, {}


def test_an_estimate_outside_the_costs_always_warns():
    outside = 0
    for seed in range(10):
        with warnings.catch_warnings(record=True, action="always") as caught:
            env = Lottery(gym.spaces.Discrete(300), gym.spaces.Discrete(10))
            estimate = AsyncUBSRQLearning(Mean(), seed=seed, gamma="average").learn(env, 10_000).average_risk
        outside += not -1 <= estimate <= 0
        assert any("outside the range" in str(each.message) for each in caught) == (not -1 <= estimate <= 0)
    assert outside


@pytest.mark.parametrize("name", ["RandomMDP", "MachineReplacement", "WaterReservoir", "Inventory"])
@pytest.mark.parametrize("learner", LEARNERS)
def test_runs_that_go_well_are_silent(learner, name):
    for seed in range(3):
        assert np.isfinite(learner(Mean(), seed=seed).learn(gym.make(f"risk/{name}-v0"), 500_000).average_risk)


def test_a_callback_that_stops_sweeps_is_not_blamed_on_r(inventory):
    with warnings.catch_warnings(record=True, action="always") as caught:
        SyncUBSRQLearning(Mean(), seed=0).learn(
            inventory, 20_000, callback=lambda run, _: run["self"].num_timesteps < 500
        )
    assert ["has not settled" in str(each.message) for each in caught] == [True]
