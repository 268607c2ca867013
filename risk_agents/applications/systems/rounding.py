"""Checks a grid, by simulating the plan on the true step and on the rounded one with common random numbers."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import Floats, Label
from risk_agents.applications.systems.noise import Noise, distribution
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.states import Grid
from risk_agents.applications.systems.stepping import Stepper

Grids = Sequence[Grid | None]

_BATCHES = 20  # of a run, for its standard error
_TOLERANCE = 0.1  # of the mean cost
_SHORT_RUN, _LONG_RUNS = 300, (10_000, 50_000)  # steps
_FINER = 1, 2, 5, 10, 25, 100  # the factors by which a spacing is divided


class _Run(NamedTuple):
    costs: Floats
    before: Floats  # by step and part: the state that the step was given
    after: Floats  # and what it made of that, not yet rounded


class _Simulation:
    """Runs a plan for `n` steps, with the same random numbers in every run."""

    def __init__(self, plan: Plan, stepper: Stepper, noise: Noise, start: Any, n: int) -> None:
        self._plan, self._stepper, self._noise, self._start = plan, stepper, noise, start
        self._uniforms = np.random.default_rng(n).random(n).tolist()
        self._cumulative: dict[int, Floats] = {}

    def run(self, grids: Grids | None) -> _Run:
        """One run, with the state rounded to `grids` after each step. With None, it is never rounded."""
        codec, state_map = self._stepper.codec, self._plan._state_map
        row, condition = codec.encode(self._start), self._noise.conditions.all()[0]
        costs, before, after = [], [], []
        for uniform in self._uniforms:
            before.append(_rounded(row, grids) if grids else row)
            state = codec.label(before[-1])
            position = state_map.find(state, condition)
            if position < 0:
                position = state_map.nearest(state, condition)
            for action in self._plan._ranked(position, state):
                value, following = self._draw(state, action, condition, uniform)
                _, row, cost = self._stepper.once(state, action, value, condition // self._noise.conditions.regimes)
                if cost < math.inf:
                    break
            else:
                raise ValueError("The true state allows no action.")
            costs.append(cost)
            after.append(row)
            condition = following
        return _Run(np.array(costs), np.array(before, float), np.array(after, float))

    def _draw(self, state: Label, action: Label, condition: int, uniform: float) -> tuple[Label, int]:
        """The noise at the quantile `uniform`, and the next condition."""
        if (table := self._noise.by_condition) is None:
            assert self._noise.function
            own = distribution(self._noise.function(self._stepper.codec.given(state), action))
            return list(own)[np.cumsum(list(own.values()))[:-1].searchsorted(uniform, "right")], 0
        if condition not in self._cumulative:
            self._cumulative[condition] = table.probs[table.first[condition] : table.first[condition + 1] - 1].cumsum()
        row = table.first[condition] + self._cumulative[condition].searchsorted(uniform, "right")
        return table.values[row], int(table.next_condition[row])


def _rounded(row: list[float], grids: Grids) -> list[float]:
    return [x if grid is None else grid._nearest(x) for x, grid in zip(row, grids, strict=True)]


def _differ(true: Floats, rounded: Floats, share: float, standard_errors: float) -> bool:
    """Whether the mean costs differ by more than this `share`, and by more than so many batch-means standard errors."""
    gaps = np.array([each.mean() for each in np.array_split(true - rounded, _BATCHES)])
    size = max(abs(true.mean()), abs(rounded.mean()), 0.05 * np.abs(true).mean())  # gains and losses may cancel
    return bool(abs(gaps.mean()) > max(share * size, standard_errors * gaps.std(ddof=1) / math.sqrt(_BATCHES)))


def _may_drift(rounded: _Run) -> bool:
    """Whether rounding may push the state one way. The cost of that can take long to show."""
    errors, moves = rounded.before[1:] - rounded.after[:-1], np.abs(rounded.after - rounded.before).mean(axis=0)
    bias = np.abs(errors.mean(axis=0)) + 2 * errors.std(axis=0) / math.sqrt(len(errors))
    return bool((bias > _TOLERANCE / 4 * moves).any())


@dataclass(frozen=True)
class Mismatch:
    """A plan whose model and true step disagree on its cost."""

    grids: Grids
    true: _Run
    modelled: _Run

    def __str__(self) -> str:
        true, modelled = self.true.costs, self.modelled.costs
        return (
            f"The grid's rounding changes what the plan costs: {true.mean():.4g} a step with the true state, against "
            f"{modelled.mean():.4g} in the model, over the same {len(true):,} simulated steps."
        )

    def better_grids(self, most_growth: float) -> Iterator[Grids]:
        """Grids wide enough for the true states, ever finer, up to `most_growth` times as many points."""
        wide = [grid and _widened(grid, values) for grid, values in zip(self.grids, self.true.after.T, strict=True)]
        for parts in _FINER:
            grids = [grid and Grid(grid.low, grid.high, grid.spacing / parts) for grid in wide]
            if _size(grids) > most_growth * _size(self.grids):
                return
            if grids != list(self.grids):
                yield grids


def _widened(grid: Grid, values: Floats) -> Grid:
    """The grid, extended by whole spacings to reach `values`."""
    beyond = np.maximum([grid.low - values.min(), values.max() - grid.high], 0)
    below, above = (grid.spacing * np.rint(beyond / grid.spacing)).tolist()
    return Grid(grid.low - below, grid.high + above, grid.spacing)


def _size(grids: Grids) -> int:
    return math.prod(len(grid.points) for grid in grids if grid)


def mismatch_of(plan: Plan, stepper: Stepper, noise: Noise, start: Any) -> Mismatch | None:
    """The evidence that rounding changes the plan's cost by over a tenth, or None.

    The test is sequential. A short run ends it only if it shows neither a difference nor a drift.
    """
    grids = stepper.codec.grids

    def runs(steps: int) -> tuple[_Run, _Run]:
        simulation = _Simulation(plan, stepper, noise, start, max(steps, 2 * noise.conditions.seasons))
        return simulation.run(None), simulation.run(grids)

    with suppress(ValueError):  # a step may be written for the grid's points alone; a backtest then says so
        true, modelled = runs(_SHORT_RUN)
        if not (_differ(true.costs, modelled.costs, _TOLERANCE / 2, 1.5) or _may_drift(modelled)):
            return None
        for true, modelled in map(runs, _LONG_RUNS):
            if not _differ(true.costs, modelled.costs, _TOLERANCE, 0):
                return None
            if _differ(true.costs, modelled.costs, _TOLERANCE, 3):
                return Mismatch(grids, true, modelled)
    return None
