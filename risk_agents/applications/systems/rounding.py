"""The judge of a grid: the plan is run on the true step and on the rounded one, with common random numbers."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from risk_agents._checks import warn
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.systems.building import SystemModel, positions_of
from risk_agents.applications.systems.grid import Grid
from risk_agents.applications.systems.noise import Noise, distribution
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.stepping import Stepper
from risk_agents.mdp.model import outcomes_of

_BATCHES = 20
_TOLERANCE = 0.1  # of the mean cost
# A sequential test: the steps, and the share of the cost and the standard errors that a difference needs to go on.
_STAGES = (300, _TOLERANCE / 2, 1.5), (1500, _TOLERANCE / 2, 2), (10_000, _TOLERANCE, 3)
_FINER = 2, 5, 10, 25, 100


class _Simulation:
    def __init__(self, plan: Plan, stepper: Stepper, noise: Noise, start: Any, n: int) -> None:
        self._plan, self._stepper, self._noise, self._start = plan, stepper, noise, start
        self._uniforms = np.random.default_rng(n).random(n).tolist()
        self._cumulative: dict[int, Floats] = {}

    def costs(self, grids: Sequence[Grid | None] | None) -> Floats:
        """With the state rounded to `grids` after each step; with None it stays true."""
        codec, state_map = self._stepper.codec, self._plan._state_map
        row, condition, costs = codec.encode(self._start), self._noise.conditions.all()[0], []
        for uniform in self._uniforms:
            state = codec.label(_rounded(row, grids) if grids else row)
            if (position := state_map.find(state, condition)) < 0:
                position = state_map.nearest(state, condition)
            for action in self._plan._ranked(position, state):
                value, following = self._draw(state, action, condition, uniform)
                _, row, cost = self._stepper.once(state, action, value, condition // self._noise.conditions.regimes)
                if cost < math.inf:
                    break
            else:
                raise ValueError("The true state allows no action.")
            costs.append(cost)
            condition = following
        return np.array(costs)

    def _draw(self, state: Label, action: Label, condition: int, uniform: float) -> tuple[Label, int]:
        """The noise, and the next condition."""
        if (table := self._noise.by_condition) is None:
            assert self._noise.function
            own = distribution(self._noise.function(self._stepper.codec.given(state), action))
            return list(own)[np.cumsum(list(own.values()))[:-1].searchsorted(uniform, "right")], 0
        if condition not in self._cumulative:
            self._cumulative[condition] = table.probs[table.first[condition] : table.first[condition + 1] - 1].cumsum()
        row = table.first[condition] + self._cumulative[condition].searchsorted(uniform, "right")
        return table.values[row], int(table.next_condition[row])


def _rounded(row: list[float], grids: Sequence[Grid | None]) -> list[float]:
    return [x if grid is None else grid._nearest(x) for x, grid in zip(row, grids, strict=True)]


def _differ(true: Floats, rounded: Floats, share: float, standard_errors: float) -> bool:
    """By more than this `share` of the mean cost, and more than noise. The error comes from batch means."""
    gaps = np.array([each.mean() for each in np.array_split(true - rounded, _BATCHES)])
    size = max(abs(true.mean()), abs(rounded.mean()), 0.05 * np.abs(true).mean())  # gains and losses may cancel
    return bool(abs(gaps.mean()) > max(share * size, standard_errors * gaps.std(ddof=1) / math.sqrt(_BATCHES)))


def warn_of_rounding(plan: Plan, stepper: Stepper, noise: Noise, start: Any) -> None:
    grids = stepper.codec.grids
    with suppress(ValueError):  # a step may be written for the grid's points alone; a backtest then says so
        for steps, share, standard_errors in _STAGES:
            steps = max(steps, 2 * noise.conditions.seasons)
            run = _Simulation(plan, stepper, noise, start, steps)
            if not _differ(true := run.costs(None), modelled := run.costs(grids), share, standard_errors):
                return
        remedy = "No finer spacing mends that: check the grid's ends, and the step's own thresholds."
        for parts in _FINER:
            finer = [grid and Grid(grid.low, grid.high, grid.spacing / parts) for grid in grids]
            if not _differ(true, run.costs(finer), _TOLERANCE / 4, 0):
                remedy = f"A spacing of {' and '.join(f'{grid.spacing:g}' for grid in finer if grid)} would do."
                break
        warn(
            f"The grid's rounding changes what the plan costs: {true.mean():.4g} a step with the true state, against "
            f"{modelled.mean():.4g} in the model, over the same {steps:,} simulated steps. {remedy}"
        )


def warn_if_off_grid(built: SystemModel, plan: Plan, start: Any) -> bool:
    if not (built.off_grid.any() and (share := _share_off_grid(built, plan._policy(), start)) > 0.01):
        return False
    warn(f"Under this plan {share:.0%} of steps end well beyond the grid, and count as its end. Widen the grid.")
    return True


def _share_off_grid(built: SystemModel, policy: Ints, start: Any) -> float:
    """Over the first thousand steps."""
    model = outcomes_of(built.mdp)
    pairs = np.flatnonzero(model.action == policy[model.state])
    moves = sparse.csr_array((model.prob, model.next_state, model.first_row), (len(model.state), len(policy)))
    forward = moves[pairs].T
    shares, total = np.zeros(len(policy)), 0.0
    starts = positions_of(built.state_map, start)
    shares[starts] = 1 / len(starts)
    for _ in range(1000):
        total += float(shares @ built.off_grid[pairs]) / 1000
        shares = forward @ shares
    return total
