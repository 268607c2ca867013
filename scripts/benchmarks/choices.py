"""How often `choose` is sure and wrong, on simulated histories. The table is in the manual."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray

from benchmarks.timing import header, print_row
from risk_agents import CVaR, Grid, Plan, Series, System

PERIOD, LENGTHS = 12, (12, 30, 100)


def restock(stock: Any, order: Any, demand: Any) -> tuple[Any, Any]:
    net = np.minimum(stock + order, 8) - demand
    return np.maximum(net, 0), 3 * (order > 0) + np.maximum(net, -4 * net)


def ration(storage: Any, release: Any, inflow: Any) -> tuple[Any, Any]:
    met = np.minimum(release, storage + inflow)
    return np.minimum(storage + inflow - met, 16), (4 - met) + 12 * np.maximum(2 - met, 0)


def protect(state: Any, is_protected: Any, storm: Any) -> tuple[Any, Any]:
    return state, 3.4 * is_protected + 10 * storm * (1 - is_protected)


@dataclass(frozen=True)
class Case:
    step: Callable[..., tuple[Any, Any]]
    actions: range
    most: int  # the greatest state
    chances: tuple[float, ...]  # of the noise 0, 1, 2, ...

    def draw(self, seed: int, shape: Any) -> NDArray:
        return np.random.default_rng(seed).choice(len(self.chances), shape, p=self.chances)

    def true_score(self, plan: Plan) -> float:
        """Over 20,000 periods, the same for every plan."""
        table = np.array([[plan(x, 0, last) for last in range(len(self.chances))] for x in range(self.most + 1)])
        noise, state, costs = self.draw(10**6, (PERIOD * 25, 1000)), np.zeros(1000, int), []
        for last, value in zip(np.roll(noise, 1, axis=0), noise, strict=True):
            state, cost = self.step(state, table[state, last], value)
            costs.append(cost)
        totals = np.reshape(costs, (25, PERIOD, -1)).sum(axis=1)[5:].ravel()
        return float(totals.mean() + CVaR(0.9)(totals)) / 2


CASES = {
    "stock": Case(restock, range(9), 8, (0.15, 0.25, 0.25, 0.2, 0.1, 0.05)),
    "reservoir": Case(ration, range(2, 5), 16, (0.3, 0.15, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.1, 0.15)),
    "storms": Case(protect, range(2), 0, (0.7, 0.3)),
}


def score_one_history(case: Case, periods: int, seed: int) -> tuple[float, ...]:
    system = System(case.step, actions=case.actions, start=0, grid=Grid(0, case.most, 1))
    history = Series(case.draw(seed, periods * PERIOD))
    with warnings.catch_warnings(record=True, action="always") as said:
        choice = system.choose(history, period=PERIOD)
    neutral = case.true_score(system.plan(history, "mean", regimes=choice._results.neutral.regimes))
    gain, (low, high) = neutral - case.true_score(choice.plan), choice.gain_interval
    is_sure = choice.gain > 0 and choice.confidence >= 0.9
    return gain / neutral, choice.gain > 0, is_sure, is_sure and gain < 0, low <= gain <= high, bool(said)


def choices(seeds: int) -> None:
    shares = "Caution chosen", "Confident", "Confident and worse", "Interval holds", "Warned"
    header("System", "Periods", "True gain of the choice", *shares)
    for name, case in CASES.items():
        for periods in LENGTHS:
            marks = Parallel(-1)(delayed(score_one_history)(case, periods, seed) for seed in range(2 * seeds))
            print_row(name, str(periods), *(f"{mean:.1%}" for mean in np.mean(marks, axis=0)))
