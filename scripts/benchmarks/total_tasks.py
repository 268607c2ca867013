"""Episodic tasks with known models, for the risk of a total. Only the lake and the order shaped `TotalRisk`."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from benchmarks.caution import LAKE
from risk_agents import MDP

Outcome = tuple[float, Any, float]  # the probability, the next state or None for the end, and the cost


class Task(gym.Env[Any, Any]):
    """A task given by its outcomes. A state is a tuple of whole numbers up to `highest`, which a policy sees scaled."""

    start: tuple[int, ...]
    highest: tuple[int, ...]
    actions: list[Any]  # for the model; with continuous actions, a fine grid of them

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(0, 1, (len(self.highest),))
        self.action_space: Any = gym.spaces.Discrete(len(self.actions))

    def outcomes(self, state: Any, action: Any) -> list[Outcome]:
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.start
        return np.float32(self.state) / np.float32(self.highest), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        outcomes = self.outcomes(self.state, np.asarray(action).item())
        levels = np.cumsum([each[0] for each in outcomes])
        _, following, cost = outcomes[np.searchsorted(levels, self.np_random.random() * levels[-1])]
        self.state = following or self.state
        return np.float32(self.state) / np.float32(self.highest), -float(cost), following is None, False, {}

    def model(self) -> "ModelEnv":
        return ModelEnv(self)


class ModelEnv(gym.Env[int, int]):
    """A task with numbered states and actions, as a toy-text table."""

    def __init__(self, task: Task) -> None:
        states, self.P = [task.start], {}
        for state in states:  # which grows
            by_action = [task.outcomes(state, action) for action in task.actions]
            states += sorted({each[1] for outcomes in by_action for each in outcomes} - {None, *states})
            self.P[len(self.P)] = [
                [(p, states.index(reached or state), -cost, reached is None) for p, reached, cost in outcomes]
                for outcomes in by_action
            ]
        self.observation_space, self.action_space = map(gym.spaces.Discrete, (len(states), len(task.actions)))
        self.initial_state_distrib = np.arange(len(states)) == 0


class Order(Task):
    """Make 10 parts in 8 shifts. A fast shift makes two, but may jam; each missing part costs 12."""

    start, highest, actions = (0, 0), (8, 10), [0, 1, 2]

    def outcomes(self, state: Any, action: int) -> list[Outcome]:
        shift, made = state
        ways = [[(1.0, 1, 2)], [(0.85, 2, 2), (0.15, 0, 14)], [(1.0, 2, 10)]][action]
        found: list[Outcome] = []
        for p, parts, cost in ways:
            missing = max(10 - made - parts, 0)
            is_over = not missing or shift == 7
            found.append((p, None if is_over else (shift + 1, made + parts), cost + 12 * missing * is_over))
        return found


class Freight(Task):
    """Six legs, each by road, rail or air, in weather that persists. The road is cheap, unless it is blocked."""

    start, highest, actions = (0, 0), (6, 1), [0, 1, 2]

    def outcomes(self, state: Any, action: int) -> list[Outcome]:
        leg, storm = state
        blocked, delayed = (0.2, 0.2) if storm else (0.04, 0.1)
        ways = [[(1 - blocked, 3), (blocked, 28)], [(1 - delayed, 6), (delayed, 12)], [(1.0, 11)]][action]
        weather = [(0.4, 0), (0.6, 1)] if storm else [(0.8, 0), (0.2, 1)]
        return [(p * q, None if leg == 5 else (leg + 1, sky), cost) for p, cost in ways for q, sky in weather]


class Selling(Task):
    """Sell five lots in ten days, at most two a day, at a price that drifts up but may crash. Costs are negative."""

    start, highest, actions = (0, 5, 10), (10, 5, 20), [0, 1, 2]

    def outcomes(self, state: Any, action: int) -> list[Outcome]:
        day, lots, price = state
        sold = lots if day == 9 else min(action, lots)
        cost = -sold * (price - (sold - 1) / 2)
        if sold == lots:
            return [(1.0, None, cost)]
        moves = (0.6, 1), (0.34, 0), (0.06, -5)
        return [(p, (day + 1, lots - sold, min(max(price + move, 1), 20)), cost) for p, move in moves]


class Hedging(Task):
    """Buy power for eight days. The action is the share that is bought ahead, at a premium that grows with it."""

    start, highest, actions = (0, 0), (8, 1), np.linspace(-1, 1, 41).tolist()
    _SPOT = np.exp(0.6 * stats.norm.ppf((np.arange(15) + 0.5) / 15))

    def __init__(self) -> None:
        super().__init__()
        self.action_space = gym.spaces.Box(-1, 1, (1,))

    def outcomes(self, state: Any, action: float) -> list[Outcome]:
        (day, cold), share = state, (action + 1) / 2
        spot = self._SPOT * (18 if cold else 8)
        costs = share * spot.mean() * (1.05 + 0.15 * share) + (1 - share) * spot
        weather = [(0.7, cold), (0.3, 1 - cold)]
        return [(q / 15, None if day == 7 else (day + 1, sky), cost) for cost in costs for q, sky in weather]


OWN = {"order": Order, "freight": Freight, "selling": Selling, "hedging": Hedging}
PERIODS = {"MachineReplacement": 12, "WaterReservoir": 12, "Inventory": 7}


def make(name: str) -> gym.Env[Any, Any]:
    if name in OWN:
        return OWN[name]()
    return gym.make("FrozenLake-v1", **LAKE) if name == "lake" else gym.make(f"risk_envs:risk/{name}-v0")


def model_of(name: str) -> MDP:
    env = make(name)
    return MDP.from_env(env.model() if isinstance(env, Task) else env)
