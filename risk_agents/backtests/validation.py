"""Scoring candidate plans on stretches of a history that they were not planned on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from risk_agents._checks import collecting_warnings, warn
from risk_agents._progress_bar import progress_bar
from risk_agents._types import Floats
from risk_agents.backtests.backtest import Backtest
from risk_agents.histories.series import Series, TooLittleData
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.cvar import tail_mean
from risk_agents.risk.specs import name_of

BLOCKS, _FEWEST_PERIODS = 4, 8
_RESAMPLES = 2000

# (the stretches to plan on, the regimes, the measures, the stretch to test on) -> a backtest for each
Trial = Callable[[list[Series], int, Sequence[RiskMeasure], Series], list[Backtest]]


@dataclass(frozen=True)
class Objective:
    tail: float
    weight: float

    def __call__(self, totals: Floats) -> Any:
        """Along the last axis."""
        return self.weight * tail_mean(totals, self.tail) + (1 - self.weight) * totals.mean(axis=-1)


@dataclass(frozen=True, eq=False)
class Candidate:
    risk: RiskMeasure
    regimes: int
    held_out: Backtest  # the blocks, end to end

    @property
    def name(self) -> str:
        return name_of(self.risk) + (f" with {self.regimes} regimes" if self.regimes > 1 else "")


def folds(series: Series, period: int) -> list[tuple[list[Series], Series]]:
    """For each block of whole periods: the stretches before and after it, and the block."""
    n_periods = len(series) // period
    if n_periods < _FEWEST_PERIODS:
        raise ValueError(
            f"The series has {n_periods} whole periods of {period} steps, too few to choose from: it takes "
            f"{_FEWEST_PERIODS}. Use a longer history or a shorter period, or call plan with a measure of your choice."
        )
    cuts = [period * (n_periods * block // BLOCKS) for block in range(BLOCKS + 1)]
    return [
        ([series[a:b] for a, b in ((0, start), (stop, len(series))) if a < b], series[start:stop])
        for start, stop in pairwise(cuts)
    ]


def cross_validate(
    trial: Trial,
    series: Series,
    period: int,
    risks: Sequence[RiskMeasure],
    regimes: Sequence[int],
    n_jobs: int | None,
    title: str | None,
) -> list[Candidate]:
    """The candidates that could be planned for every block. A warning names the others."""
    import joblib

    jobs = [
        joblib.delayed(_run)(trial, rest, n, risks, block) for n in regimes for rest, block in folds(series, period)
    ]
    results, messages = [], []
    with progress_bar(title, len(jobs)) as show:
        for result, said in joblib.Parallel(n_jobs=n_jobs, return_as="generator")(jobs):
            results.append(result)
            messages.append(said)
            show(len(results))
    for message in max(messages, key=len):  # the blocks have the same doubts, with other figures
        warn(message)
    candidates, faults = [], {}
    for i, n in enumerate(regimes):
        for risk, blocks in zip(risks, zip(*results[i * BLOCKS : (i + 1) * BLOCKS], strict=True), strict=True):
            if fault := next((block for block in blocks if isinstance(block, ValueError)), None):
                faults[f"regimes={n}"] = fault
            else:
                candidates.append(Candidate(risk, n, _joined(blocks)))
    if not candidates:
        raise next(iter(faults.values()))
    if faults:
        warn(f"Left out of the choice: {', '.join(faults)}. {next(iter(faults.values()))}")
    return candidates


def _run(
    trial: Trial, rest: list[Series], regimes: int, risks: Sequence[RiskMeasure], block: Series
) -> tuple[list[Any], list[str]]:
    with collecting_warnings() as messages:
        try:
            return trial(rest, regimes, risks, block), messages
        except TooLittleData as fault:
            return [fault] * len(risks), messages


def _joined(blocks: Sequence[Backtest]) -> Backtest:
    costs, totals = np.concatenate([each.costs for each in blocks]), np.concatenate([each.totals for each in blocks])
    return Backtest(
        costs, totals, [x for each in blocks for x in each.states], [a for each in blocks for a in each.actions]
    )


def resampled_gains(neutral: Floats, chosen: Floats, objective: Objective) -> Floats:
    """A circular block bootstrap, which keeps a run of bad periods together. Both plans get the same draws."""
    n = len(neutral)
    length = math.ceil(n ** (1 / 3))
    starts = np.random.default_rng(0).integers(n, size=(_RESAMPLES, math.ceil(n / length)))
    draws = ((row[:, None] + np.arange(length)).ravel()[:n] % n for row in starts)
    return np.array([objective(neutral[draw]) - objective(chosen[draw]) for draw in draws])
