"""Tasks with `Box` observations, each with a finite model that scores any policy exactly."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import stats

from risk_agents import MDP, Grid, Series, System, evaluate, parse_risk, solve
from risk_agents.mdp.model import outcomes_of

DEMAND = stats.nbinom(2, 1 / 3).pmf(range(26)) / stats.nbinom(2, 1 / 3).cdf(25)
WATER_DEMAND = (70, 65, 75, 90, 130, 175, 205, 185, 140, 105, 75, 70)
INFLOW = (200, 230, 240, 210, 150, 70, 30, 20, 25, 50, 110, 170)
LINKS = np.isin(np.arange(100), [3, 8, 17, 23, 28, 34, 46, 53, 57, 68, 75, 79, 85, 91]).reshape(10, 10)


def perishable_day(stock: tuple[int, ...], order: int, demand: int) -> tuple[tuple[int, ...], int]:
    """Stock by age, oldest first, which is also sold first. An order arrives the next day."""
    expired, unmet = max(stock[0] - demand, 0), max(demand - stock[0], 0)
    b, unmet = max(stock[1] - unmet, 0), max(unmet - stock[1], 0)
    c, unmet = max(stock[2] - unmet, 0), max(unmet - stock[2], 0)
    d, unmet = max(stock[3] - unmet, 0), max(unmet - stock[3], 0)
    return (b, c, d, order), 3 * order + 12 * unmet + 7 * expired + b + c + d


@cache
def perishable() -> MDP:
    return System(perishable_day, actions=range(11), start=(0, 0, 0, 0)).model(dict(enumerate(DEMAND)))


@cache
def queue() -> MDP:
    """Up to 50 jobs. An action is one of three speeds, and from 3 on it also turns new jobs away."""

    def events(jobs: int, action: int) -> dict[tuple[int, int], float]:
        served = (0.35, 0.5, 0.65)[action % 3]
        return {(i, j): 0.5 * (served if j else 1 - served) for i in (0, 1) for j in (0, 1)}

    def step(jobs: int, action: int, event: tuple[int, int]) -> tuple[int, float]:
        lost = event[0] and (action >= 3 or jobs == 50)
        return max(jobs + (event[0] and not lost) - event[1], 0), 0.1 * jobs + (0, 2, 6)[action % 3] + 25 * lost

    return System(step, actions=range(6), start=0).model(events)


def machines_up(state: int) -> list[int]:
    return [state >> computer & 1 for computer in range(10)]


@cache
def computers() -> MDP:
    """Ten linked computers earn 1 each while up. An action reboots one for 0.75, or as action 10 none."""
    up = np.array([machines_up(state) for state in range(1024)])
    unaided = np.where(up, 0.45 + 0.5 * (1 + up @ LINKS) / (1 + LINKS.sum(0)), 0.05)
    chances = np.maximum(unaided[:, None], np.eye(11, 10))
    transitions = np.ones((len(up), 11, len(up)))
    for computer in range(10):
        transitions *= np.where(up[:, computer], chances[..., [computer]], 1 - chances[..., [computer]])
    costs = 0.75 * (np.arange(11) < 10) - up.sum(1, keepdims=True)
    return MDP.from_arrays(transitions, costs)


@cache
def machine() -> MDP:
    """Replacing costs 20, and a failure, which grows likelier with wear, 200."""

    def events(wear: int, replace: int) -> dict[int, float]:
        fails = 0.0005 * np.exp(wear / 6)
        return {-1: fails, 0: 0.4 * (1 - fails), 1: 0.4 * (1 - fails), 2: 0.2 * (1 - fails)}

    def step(wear: int, replace: int, event: int) -> tuple[int, float]:
        if replace or event < 0:
            return 0, 20 if replace else 200
        return min(wear + event, 40), 0.02 * wear

    return System(step, actions=range(2), start=0).model(events)


@cache
def reservoir() -> MDP:
    """The manual's reservoir, seen as (storage, month). Action i releases 100 - 10 i percent of the demand."""

    def step(storage: float, cut: int, inflow: float, month: int) -> tuple[float, float]:
        release = min((1 - cut / 10) * WATER_DEMAND[month], storage + inflow)
        return min(storage + inflow - release, 975), (WATER_DEMAND[month] - release) ** 2 / 100

    history = Series(np.tile(INFLOW, 80) * np.random.default_rng(0).gamma(2, 0.5, 960), seasons=12)
    return System(step, actions=range(6), start=600, grid=Grid(0, 975, 25)).model(history, regimes=1)


@cache
def admission() -> MDP:
    """Sutton and Barto's ten servers, seen as (free servers, the next customer's fee). Action 1 takes the customer."""

    def busy_after(state: tuple[int, int], take: int) -> int:
        return min(10 - state[0] + take, 10)

    def events(state: tuple[int, int], take: int) -> dict[tuple[int, int], float]:
        busy = busy_after(state, take)
        return {(n, fee): stats.binom.pmf(n, busy, 0.06) / 4 for n in range(busy + 1) for fee in (1, 2, 4, 8)}

    def step(state: tuple[int, int], take: int, event: tuple[int, int]) -> tuple[tuple[int, int], float]:
        return (10 - busy_after(state, take) + event[0], event[1]), -state[1] * take * (state[0] > 0)

    return System(step, actions=range(2), start=(10, 1)).model(events)


@cache
def battery() -> MDP:
    """A house with a battery of 12 units, seen as (charge, hour). Action i stores i - 2 units, and loses a tenth."""

    def step(state: tuple[int, int], action: int, load: int) -> tuple[tuple[int, int], float]:
        charge, hour = state
        stored = min(max(action - 2, -charge), 12 - charge)
        bought = max(load + stored + 0.1 * abs(stored), 0)
        return (charge + stored, (hour + 1) % 24), bought * (1.1 - np.cos(np.pi * (hour - 5) / 12))

    return System(step, actions=range(5), start=(0, 0)).model({1: 0.4, 2: 0.35, 3: 0.2, 6: 0.05})


@cache
def two_suppliers() -> MDP:
    """Stock less backlog, and two open orders. Action i buys i // 5 at once for 5 each, and i % 5 slowly for 0."""

    def step(state: tuple[int, int, int], action: int, demand: int) -> tuple[tuple[int, int, int], float]:
        (stock, due, ordered), (fast, slow) = state, divmod(action, 5)
        left = max(min(stock + fast, 20) - demand, -8)
        return (min(left + due, 20), ordered, slow), 5 * fast + max(left, -19 * left)

    return System(step, actions=range(25), start=(0, 0, 0)).model(dict.fromkeys(range(5), 0.2))


def dual_index(state: Any) -> int:
    return int(5 * np.clip(3 - state[0], 0, 4) + np.clip(9 - max(state[0], 3) - state[1] - state[2], 0, 4))


class Task(NamedTuple):
    model: Callable[[], MDP]
    risk: str
    start: Any
    rule: Callable[[Any], Any]  # what a sensible person might do, given the readings
    shown: Callable[[Any], Any] = np.atleast_1d

    def under(self, risk: str | None) -> "Task":
        return self._replace(risk=risk or self.risk)

    def readings(self) -> Any:
        return np.array([self.shown(state) for state in self.model().states], np.float32)

    def excess(self, figure: float) -> float:
        """Over the optimum, as a share of it."""
        best = solve(self.model(), parse_risk(self.risk)).average_risk
        return (figure - best) / abs(best)

    def true_risk(self, actions: Any) -> float:
        """Of an action for each row of `readings`. Where the start matters, the worst one's."""
        return evaluate(self.model(), parse_risk(self.risk), np.asarray(actions, int), per_state=True).average_risk


class TaskEnv(gym.Env[Any, Any]):
    def __init__(self, task: Task, cost_unit: float = 1.0) -> None:
        self.mdp, self.readings, self.cost_unit = task.model(), task.readings(), cost_unit
        self.start = self.mdp.states.index(task.start)
        self.observation_space = gym.spaces.Box(self.readings.min(0), self.readings.max(0))
        self.action_space = gym.spaces.Discrete(len(self.mdp.actions))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.start
        return self.readings[self.state].copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        states, probs, costs = outcomes_of(self.mdp).of_pair(self.state, int(action))
        row = probs[:-1].cumsum().searchsorted(self.np_random.random(), "right")
        self.state = states[row]
        return self.readings[self.state].copy(), -float(costs[row]) * self.cost_unit, False, False, {}


TASKS = {
    "Perishable stock": Task(perishable, "expectile:0.9", (0, 0, 0, 0), lambda stock: np.clip(11 - sum(stock), 0, 10)),
    "Queue": Task(queue, "mean", 0, lambda jobs: 0 if jobs[0] < 2 else 1 if jobs[0] < 6 else 2),
    "Reservoir": Task(reservoir, "mean", (600, 0), lambda state: 0 if state[0] > 300 else 2),
    "Ten computers": Task(computers, "mean", 1023, lambda up: [*up, 0].index(0), machines_up),
    "Machine": Task(machine, "expectile:0.9", 0, lambda wear: wear[0] >= 15),
    "Admission": Task(admission, "mean", (10, 1), lambda state: state[1] > 1),
    "Battery": Task(battery, "expectile:0.8", (0, 0), lambda state: 3 if state[1] < 11 else 1),
}
TWO_SUPPLIERS = Task(two_suppliers, "mean", (0, 0, 0), dual_index)
