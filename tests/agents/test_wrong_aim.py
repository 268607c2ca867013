"""The average per step warns where episodes are what counts, and only there."""

import gymnasium as gym
import numpy as np
import pytest

from helpers import TAXI, Clinic
from risk_agents import (
    MDP,
    AsyncOCEQLearning,
    AsyncUBSRQLearning,
    Expectile,
    GenerativeModel,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RestartCost,
    RVIPlanner,
    SyncUBSRQLearning,
    TransitionLog,
    evaluate,
    solve,
)

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
PAPERS = [RVIPlanner, SyncUBSRQLearning, MLMCQLearning, AsyncUBSRQLearning]
AGENTS = [*PAPERS, AsyncOCEQLearning, ModelBasedAgent]


class Machine(Clinic):
    """Running costs 1 and may end in a failure, which costs 50. Care costs 2, and never fails."""

    P = {day: {0: [(0.8, 0, -1.0, False), (0.2, 0, -50.0, True)], 1: [(1.0, 0, -2.0, False)]} for day in range(3)}


class Rushed(Clinic):
    """Rushing cures 40% a step, and the course 30%. But an episode of random actions cures 46%, and the course 90%."""

    P = {day: actions | {0: [(0.4, 0, 1.0, True), (0.6, 0, 0.0, True)]} for day, actions in Clinic.P.items()}


class Errand(Clinic):
    """Waiting is cheaper than walking, and only walking ends it."""

    P = {
        day: {0: [(1.0, day, -1.0, False)], 1: [(1.0, min(day + 1, 2), -1.0 - (day < 2), day == 2)]} for day in range(3)
    }


@pytest.mark.parametrize("kind", AGENTS)
def test_a_gain_per_step_that_cures_fewer(kind):
    with pytest.warns(match=r"gains per step, but loses per episode: an episode costs -0\.[34].*gamma"):
        kind(Mean(), seed=0).learn(Rushed(), 60_000)


@pytest.mark.parametrize("kind", [AsyncUBSRQLearning, ModelBasedAgent])
def test_the_same_in_a_log(kind):
    log = TransitionLog.collect(Clinic(), 8000, np.array([[0.1, 0.9]] * 3), seed=0)
    with pytest.warns(match="loses per episode.*logged behaviour.*gamma"):
        kind(Expectile(0.7), seed=0).learn(log)
    assert kind(Expectile(0.7), gamma=1, seed=0).learn(log).predict(0)[0] == 1


def test_the_same_in_a_simulator():
    with pytest.warns(match="loses per episode"):
        SyncUBSRQLearning(Mean(), seed=0).learn(
            GenerativeModel(Rushed(), lambda env, day: setattr(env, "day", day)), 30_000
        )


@pytest.mark.parametrize("kind", AGENTS)
def test_a_policy_that_stops_finishing_and_both_remedies(kind):
    with pytest.warns(match="finishes only 0% of its episodes.*gamma.*RestartCost"):
        kind(Mean(), seed=0).learn(Errand(), 20_000)
    assert kind(Mean(), gamma=0.99, seed=0).learn(Errand(), 20_000).policy.tolist() == [1, 1, 1]
    assert kind(Mean(), seed=0).learn(RestartCost(Errand(), -10), 20_000).policy.tolist() == [1, 1, 1]


@pytest.mark.parametrize("kind", AGENTS)
def test_putting_off_a_failure_is_no_fault(kind):
    assert kind(Mean(), seed=0).learn(Machine(), 60_000).predict(0)[0] == 1


@pytest.mark.parametrize("name", [TAXI, "FrozenLake-v1", "FrozenLake8x8-v1"])
def test_tasks_in_which_finishing_pays_are_quiet(name):
    assert RVIPlanner(Mean()).learn(gym.make(name)).average_risk < 0


@pytest.mark.parametrize("kind", PAPERS[:3])
def test_restart_cost_is_part_of_the_model(kind):
    """The shortest way takes 13 steps, of cost 1 each."""
    env = RestartCost(RestartCost(gym.make("CliffWalking-v1"), -70), -30)
    mdp = MDP.from_env(env)
    assert solve(mdp, Mean()).average_risk == pytest.approx((13 - 100) / 13)
    agent = kind(Mean(), seed=0).learn(env)
    assert evaluate(mdp, Mean(), agent, per_state=True).average_risks[mdp.states.index(36)] == pytest.approx(-87 / 13)


def test_a_policy_that_finishes_only_by_chance():
    class Stroll(Clinic):
        P = {day: {0: [(0.9, 0, -1.0, False), (0.1, 0, -1.0, True)], 1: [(1.0, 0, -1.01, True)]} for day in range(3)}

    with pytest.warns(match="no reason to hurry.*gamma"):
        RVIPlanner(Mean()).learn(Stroll())
