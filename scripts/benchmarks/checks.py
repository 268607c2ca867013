"""What the run-time checks of grids, compiled steps and logs cost, and how often they speak on sound input."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

import risk_envs  # noqa: F401
from benchmarks import choices, systems
from benchmarks.log_cases import MODELS, Case, cases
from benchmarks.shops import DATA
from benchmarks.timing import at_most, header, in_turns, print_row
from risk_agents import Expectile, Grid, ModelBasedAgent, Series, System, TransitionLog
from risk_agents.applications.systems.reservoir import Reservoir

_CHECKS = (
    "risk_agents.applications.systems.system.mismatch_of",
    "risk_agents.applications.systems.building.ModelBuilder.check_compiled_calls",
    "risk_agents.agents.model_based.violated_assumptions",
)
_SIGNS = ("grid's rounding", "runs in Python", "no gain is claimed")


def _unchecked(work: Callable[[], Any]) -> None:
    with ExitStack() as stack:
        for name in _CHECKS:
            stack.enter_context(mock.patch(name, return_value={} if "assumptions" in name else None))
        work()


def _reservoirs() -> Iterator[tuple[str, Callable[[], Any]]]:
    if (path := DATA / "history" / "folsom-daily.csv").exists():
        inflow = Series.read(path, "inflow", every="month", cycle="year")
        for levels, regimes, risk in ((100, 1, "mean"), (100, 3, "expectile:0.8"), (200, 3, "cvar:0.5")):
            work = partial(Reservoir(inflow, levels=levels).plan, inflow, risk, regimes=regimes)
            yield f"Folsom, {levels} levels, regimes={regimes}, `{risk}`", work


def _fit(log: TransitionLog) -> float:
    return ModelBasedAgent(Expectile(0.9), seed=0).learn(log).held_out_risk


def cost_of_checks(scale: float) -> None:
    works = dict(_reservoirs()) | {"Perishable stock, compiled": systems.ours(4)}
    for size in (2000, int(1_000_000 * scale)):
        log = TransitionLog.collect(gym.make("risk/Inventory-v0", cost_model="realized"), size, seed=0)
        works[f"A fit to {size:,} records"] = partial(_fit, log)
    for name, work in works.items():
        ours, theirs = in_turns([work, partial(_unchecked, work)], 5)
        at_most(name, ours, "without the checks", theirs, 1.2)


def _speaks(work: Callable[[], Any]) -> bool:
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            work()
        except ValueError as error:
            warnings.warn(str(error), stacklevel=1)
    return any(sign in str(each.message) for each in said for sign in _SIGNS)


def _learn(case: Case, seed: int) -> None:
    ModelBasedAgent(case.risk, seed=seed).learn(case.draw(seed)[2]).improvement_interval()


def _plans(seeds: int) -> Iterator[Callable[[], Any]]:
    yield from (work for _, work in _reservoirs())
    for case in choices.CASES.values():
        system = System(case.step, actions=case.actions, start=0, grid=Grid(0, case.most, 1))
        for periods, seed in np.ndindex(len(choices.LENGTHS), seeds):
            history = Series(case.draw(seed, choices.LENGTHS[periods] * choices.PERIOD))
            yield partial(system.plan, history, "expectile:0.8")


def false_alarms(seeds: int) -> None:
    header("Sound input", "Runs", "A check spoke")
    n = max(seeds // 20, 1)
    logs = [partial(_learn, case, seed) for case in cases(list(MODELS)) for seed in range(n)]
    for name, works in (("Logs", logs), ("Plans", list(_plans(n)))):
        print_row(name, f"{len(works):,}", str(sum(Parallel(-1)(delayed(_speaks)(work) for work in works))))
