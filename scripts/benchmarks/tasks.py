"""Tasks with no finite model that the neural agents are measured on, and how a policy is scored on each."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import optimize, stats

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
    """Its bound on an order is over 3,000, where demand is about 20."""
    return gym.make(f"gym_invmgmt:GymInvMgmt/{name}")


def episode_means(
    model: Any, env: gym.Env[Any, Any], episodes: int = 50, first_seed: int = 1000
) -> tuple[float, float]:
    """The mean return and length. Every model meets the same seeds."""
    total, steps = 0.0, 0
    for seed in range(first_seed, first_seed + episodes):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(model.predict(observation, deterministic=True)[0])
            total, steps, done = total + float(reward), steps + 1, terminated or truncated
    return total / episodes, steps / episodes


class BaseStock(NamedTuple):
    """For gym-invmgmt. Each link orders what lifts its buyer's stock, on hand and on the way, to the link's level."""

    chain: Any
    levels: Any

    def predict(self, observation: Any, deterministic: bool) -> tuple[Any, None]:
        chain, network = self.chain, self.chain.network
        buyers = [network.node_map[buyer] for _, buyer in network.reorder_links]
        stock = chain.inventory[chain.period].copy()
        np.add.at(stock, buyers, chain.pipeline[chain.period])
        if chain.period:
            shops = [network.node_map[shop] for shop, _ in network.retail_links]
            np.subtract.at(stock, shops, chain.standing_backlog[chain.period - 1])
        return np.maximum(self.levels - stock[buyers], 0), None


def tuned_base_stock(env: gym.Env[Any, Any]) -> BaseStock:
    """On other episodes than those that score it."""

    def loss(levels: Any) -> float:
        return -episode_means(BaseStock(env.unwrapped, levels), env, 4, first_seed=0)[0]

    bounds = [(0, 300)] * len(env.action_space.low)
    return BaseStock(
        env.unwrapped, optimize.differential_evolution(loss, bounds, maxiter=60, popsize=5, rng=0, polish=False).x
    )
