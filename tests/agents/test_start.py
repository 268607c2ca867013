"""A task that leaves its start for good."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from risk_agents import MDP, AsyncOCEQLearning, AsyncUBSRQLearning, Mean, ModelBasedAgent, RiskAgentsWarning, simulate
from risk_envs import TabularEnv

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")


def ladder():
    """Action 1 climbs from 0 to the rung 3, which pays 1 a step for good. Below it, action 0 stays, for nothing."""
    states, actions = np.repeat(range(4), 2), np.tile([0, 1], 4)
    model = MDP.from_outcomes(states, actions, np.minimum(states + actions, 3), np.ones(8), -1.0 * (states == 3))
    return TabularEnv(model, start_probs=[1, 0, 0, 0])


SOURCES = {
    "compiled": ladder,
    "stepped": lambda: gym.Wrapper(ladder()),
    "vector": lambda: gym.vector.SyncVectorEnv([ladder] * 2),
    "VecEnv": lambda: make_vec_env(ladder, 2),
}


@pytest.mark.parametrize("kind", [ModelBasedAgent, AsyncUBSRQLearning, AsyncOCEQLearning])
@pytest.mark.parametrize("source", SOURCES)
def test_the_policy_earns_its_estimate_from_the_start(kind, source):
    agent = kind(Mean(), seed=0).learn(SOURCES[source](), 20_000)
    assert agent.num_timesteps == 20_000 and not any("task's start" in each for each in agent.caveats)
    assert simulate(ladder(), agent, 1000).costs.mean() == pytest.approx(agent.average_risk, abs=0.02)


@pytest.mark.parametrize("kind", [ModelBasedAgent, AsyncUBSRQLearning])
def test_a_run_too_short_to_restart_names_the_start(kind):
    with pytest.warns(RiskAgentsWarning, match="task's start"):
        kind(Mean(), seed=0).learn(ladder(), 500)
