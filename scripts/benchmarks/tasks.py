"""Tasks with no finite model that the neural agents are measured on, and how a policy is scored on each."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from risk_agents import RiskMeasure


class Newsvendor(gym.Env[Any, Any]):
    """Each day stands alone. A unit left over costs 1, and a unit short 5."""

    demand = stats.gamma(2, scale=2)

    def __init__(self) -> None:
        self.observation_space, self.action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Box(0, 20, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        cost = self.cost(action[0], self.np_random.gamma(2, 2))
        return np.zeros(1, np.float32), -float(cost), False, False, {}

    @staticmethod
    def cost(order: float, demand: Any) -> Any:
        return np.maximum(order - demand, 5 * (demand - order))

    @classmethod
    def risk_of(cls, order: float, risk: RiskMeasure) -> float:
        edges = np.linspace(0, 80, 80_001)
        return float(risk(cls.cost(order, (edges[1:] + edges[:-1]) / 2), np.diff(cls.demand.cdf(edges))))


def supply_chain(name: str) -> gym.Env[Any, Any]:
    return gym.make(f"gym_invmgmt:GymInvMgmt/{name}")


def episode_means(model: Any, env: gym.Env[Any, Any], episodes: int = 50) -> tuple[float, float]:
    """The mean return and length. Every model meets the same seeds."""
    total, steps = 0.0, 0
    for seed in range(1000, 1000 + episodes):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(model.predict(observation, deterministic=True)[0])
            total, steps, done = total + float(reward), steps + 1, terminated or truncated
    return total / episodes, steps / episodes
