"""How often the intervals of `compare_policies` hold the true differences. The table is in the manual."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.timing import header, print_row
from risk_agents import CVaR, compare_policies

N = 300


def job(state: Any, cautious: int, u: Any, noise: float, accidents: tuple[float, float]) -> tuple[Any, Any]:
    """`accidents` are those expected in a run, without and with caution. Each costs 1,000."""
    return state, cautious - noise * (1 - cautious / 2) * np.log(u[0]) + 1000 * (u[1] < accidents[cautious] / N)


def queue(waiting: Any, cautious: int, u: Any) -> tuple[Any, Any]:
    """Caution pays for a faster server."""
    waiting = np.maximum(waiting + (u[0] < 0.4) - (u[1] < 0.5 + 0.1 * cautious), 0)
    return waiting, waiting + cautious


def outage(is_down: Any, cautious: int, u: Any) -> tuple[Any, Any]:
    """About 4 in a run, or 1 with caution. One lasts 20 steps on average."""
    is_down = np.where(is_down, u[0] > 1 / 20, u[0] < (1 if cautious else 4) / (5 * N))
    return is_down, cautious + u[1] + 50 * is_down


def prices(level: Any, cautious: int, u: Any) -> tuple[Any, Any]:
    """The log of the price is autoregressive. Caution hedges half of it."""
    level = 0.9 * level + u[0] - 0.5
    return level, 0.7 * cautious + (1 - cautious / 2) * np.exp(level)


@dataclass
class Task(gym.Env):
    """Without a period, an episode is one step. Unless `paired`, the two actions draw their own random numbers."""

    move: Callable[..., tuple[Any, Any]]
    paired: bool = True
    period: int | None = None
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        self.state, cost = self.move(self.state, action, self.np_random.random((2, 2))[0 if self.paired else action])
        return 0, -float(cost), not self.period, False, {}

    def true_figures(self, cautious: int) -> Any:
        """Of 4,000,000 episodes or periods, after a warm-up."""
        rng, state, totals = np.random.default_rng(0), np.zeros(4000), np.zeros((1200, 4000))
        for row in totals:
            for _ in range(self.period or 1):
                state, cost = self.move(state, cautious, rng.random((2, len(state))))
                row += cost
        return np.array([totals[200:].mean(), CVaR(0.9)(totals[200:].ravel())])


TASKS = {
    "No rare cost, paired": Task(partial(job, noise=4, accidents=(0, 0))),
    "No rare cost, independent": Task(partial(job, noise=4, accidents=(0, 0)), paired=False),
    "4 and 2 accidents a run, paired": Task(partial(job, noise=4, accidents=(4, 2))),
    "2 and 0.5 accidents a run, independent": Task(partial(job, noise=4, accidents=(2, 0.5)), paired=False),
    "1 and 0 accidents a run, no other chance": Task(partial(job, noise=0, accidents=(1, 0))),
    "1 and 0 accidents a run, paired": Task(partial(job, noise=4, accidents=(1, 0))),
    "A queue by period, paired": Task(queue, period=5),
    "A queue by period, independent": Task(queue, paired=False, period=5),
    "4 and 1 long outages a run by period, paired": Task(outage, period=5),
    "Drifting prices by period, paired": Task(prices, period=5),
}


def comparisons(seeds: int) -> None:
    header("Task", "Mean held", "Tail held", "No interval", "Both held, of finite intervals")
    runs = range(1000, 1000 + 2 * seeds)  # lower seeds helped to settle the method
    for name, task in TASKS.items():
        policies, truth = {"bold": lambda _: 0, "cautious": lambda _: 1}, task.true_figures(1) - task.true_figures(0)
        rows = [compare_policies(task, policies, N, task.period, seed=seed).table[1] for seed in runs]
        low, high = np.array([[row[f"{key}_difference_interval"] for key in ("mean", "tail")] for row in rows]).T
        held, finite = (truth >= low.T) & (truth <= high.T), np.isfinite(low).all(axis=0)
        shares = (*held.mean(axis=0), 1 - finite.mean(), held[finite].all(axis=1).mean())
        print_row(name, *(f"{share:.1%}" for share in shares))
