"""The tasks that the neural agents are measured on, and how a policy is scored on each."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from risk_agents import MDP, RiskMeasure, System

DEMAND = stats.nbinom(2, 1 / 3).pmf(range(26)) / stats.nbinom(2, 1 / 3).cdf(25)


def perishable_day(stock: tuple[int, ...], order: int, demand: int) -> tuple[tuple[int, ...], int]:
    """Stock by age, oldest first, which is also sold first. An order arrives the next day."""
    expired, unmet = max(stock[0] - demand, 0), max(demand - stock[0], 0)
    b, unmet = max(stock[1] - unmet, 0), max(unmet - stock[1], 0)
    c, unmet = max(stock[2] - unmet, 0), max(unmet - stock[2], 0)
    d, unmet = max(stock[3] - unmet, 0), max(unmet - stock[3], 0)
    return (b, c, d, order), 3 * order + 12 * unmet + 7 * expired + b + c + d


def perishable_model() -> MDP:
    return System(perishable_day, actions=range(11), start=(0, 0, 0, 0)).model(dict(enumerate(DEMAND)))


class Perishable(gym.Env[Any, Any]):
    def __init__(self, cost_unit: float = 1.0) -> None:
        self.observation_space, self.action_space = gym.spaces.Box(0, 10, (4,)), gym.spaces.Discrete(11)
        self.cost_unit, self.stock = cost_unit, (0, 0, 0, 0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.stock = (0, 0, 0, 0)
        return np.array(self.stock, self.observation_space.dtype), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        demand = int(self.np_random.choice(len(DEMAND), p=DEMAND))
        self.stock, cost = perishable_day(self.stock, int(action), demand)
        return np.array(self.stock, self.observation_space.dtype), -cost * self.cost_unit, False, False, {}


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


def reservoir() -> gym.Env[Any, Any]:
    """Flooding plus deficit. The release has no upper bound of its own."""
    import mo_gymnasium

    env = mo_gymnasium.wrappers.LinearReward(mo_gymnasium.make("water-reservoir-v0"), np.ones(2))
    return gym.wrappers.TransformAction(env, np.asarray, gym.spaces.Box(0, 100, (1,)))


def supply_chain(real_actions: bool = False) -> gym.Env[Any, Any]:
    """Stable-Baselines3's SAC needs `real_actions`: it would store its actions, scaled to [-1, 1], as integers."""
    env = gym.make("or_gym_inventory:or_gym_inventory/InvManagementLostSales-v0")
    if not real_actions:
        return env
    box: Any = env.action_space
    return gym.wrappers.TransformAction(env, np.rint, gym.spaces.Box(*np.float32([box.low, box.high])))


def episode_means(model: Any, env: gym.Env[Any, Any], episodes: int = 50) -> tuple[float, float]:
    """The mean return and length. Every model meets the same seeds."""
    total, steps = 0.0, 0
    for seed in range(1000, 1000 + episodes):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(model.predict(observation, deterministic=True)[0])
            total, steps, done = total + float(reward), steps + 1, terminated or truncated
    return total / episodes, steps / episodes
