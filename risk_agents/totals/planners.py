"""The best policy and threshold on one grid of budgets: for the total of an episode, or for those of periods.

Both planners have the same interface. `plan` solves one grid, and these attributes help to choose it:

    mean     the least mean total
    width    a width of the grid that is enough to start with
    n_steps  about how many sweeps one pass takes
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.model import MDP, outcomes_of, starts_of
from risk_agents.mdp.structure import reachable
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import EPSILON, RiskMeasure
from risk_agents.risk.mean import Mean
from risk_agents.totals.grid import (
    TIE_BREAK,
    BudgetGrid,
    GridPlan,
    Moves,
    convergence_error,
    follow,
    improve,
    push_merged,
    push_split,
)
from risk_agents.totals.objective import NO_ENDS

# Episodes
_TOLL = 1e-12  # on each step, as a share of the values: of two equal ways, it picks one that ends the episode
_MAX_SWEEPS, _MAX_WORK = 300_000, 1e11  # the latter in outcomes x budgets x sweeps
_TOO_LONG = f"Episodes can be very long. {NO_ENDS}"

# Periods
_DISCOUNT = 1 - 1e-8  # by period, so that models with several closed classes need no method of their own
_TOLERANCE = 1e-10  # as a share of the grid's width
_MAX_IMPROVEMENTS = 2000
_NO_TOLL, _NO_SLOPES = np.array([1e-300, 0.0]), np.zeros(2)
_TOO_SLOW = (
    "The model mixes very slowly, or the loss is too steep for its costs. Take a longer period or a milder measure."
)


class EpisodePlanner:
    """Value iteration from above, among the policies that end every episode. One solution serves all thresholds.

    An end is any free, absorbing state.
    """

    def __init__(self, mdp: MDP, risk: RiskMeasure) -> None:
        self._model = model = outcomes_of(mdp)
        self._risk, costs = risk, model.costs()
        self._cost_size = float(np.abs(costs).max()) or 1.0
        self._sources = model.state[model.pair_of_rows()]  # the state of each outcome
        self._ends = np.bincount(self._sources, (model.next_state != self._sources) | (costs != 0)) == 0
        self._usable = self._pairs_that_can_end()
        self._can_act = np.bincount(model.state, self._usable) > 0
        self._starts = np.zeros(len(self._ends))
        self._starts[: len(starts_of(mdp))] = starts_of(mdp)
        self._require_bounded_totals(mdp)

        neutral_grid = BudgetGrid(Mean(), self._cost_size, 1, 0.0)
        (moves,) = neutral_grid.moves(model, self._usable, np.zeros((2, len(self._ends))))
        values, _, self.n_steps = self._value_iteration(moves, neutral_grid)
        self._to_come = values[:, 1] / (1 + TIE_BREAK)
        self.mean = float(self._starts @ self._to_come)
        td_errors = costs + self._to_come[model.next_state] - self._to_come[self._sources]
        self.width = float(max(np.abs(td_errors).max(), np.ptp(self._to_come[self._starts > 0]), self._cost_size))

    def _require_bounded_totals(self, mdp: MDP) -> None:
        is_stuck = (self._starts > 0) & ~self._ends & ~self._can_act
        if is_stuck.any():
            if not self._ends.any():
                raise ValueError(f"The model has no ends. {NO_ENDS}")
            state = mdp.states[is_stuck.argmax()]
            raise ValueError(f"From state {state!r}, no policy is sure to end an episode. {NO_ENDS}")
        if self._model.costs().min() < 0:
            least_average = solve_from_any_start(mdp, Mean(), quiet=True).state_bounds[:, 1].min()
            if least_average < -1e-9 * self._cost_size:
                raise ValueError(f"A policy can gain for ever, so an episode's total has no bound. {NO_ENDS}")

    def _pairs_that_can_end(self) -> Bools:
        """The pairs after which some policy is sure to reach an end."""
        model, usable, ends = self._model, ~self._ends[self._model.state], np.flatnonzero(self._ends)
        while True:
            rows = usable[model.pair_of_rows()]
            can_end = reachable(len(self._ends), model.next_state[rows], self._sources[rows], ends)
            kept = usable & np.logical_and.reduceat(can_end[model.next_state], model.first_row[:-1])
            if (kept == usable).all():
                return np.asarray(usable)
            usable = kept

    def _sweeps(self, grid: BudgetGrid) -> range:
        """As many sweeps as the limit on the work allows."""
        return range(int(np.clip(_MAX_WORK / len(self._sources) / max(grid.size, 256), 1000, _MAX_SWEEPS)))

    def _value_iteration(self, moves: Moves, grid: BudgetGrid) -> tuple[Floats, Ints, int]:
        """Returns the values, the choices, and the number of sweeps that it took."""
        ceiling = 1e9 * grid.steepness * (grid.width + self._cost_size)
        values = np.where(self._can_act[:, None], ceiling, grid.losses)
        choices, toll = np.zeros(values.shape, np.uint16), _TOLL * np.array([grid.width, 1.0])
        for sweep in self._sweeps(grid):
            change = improve(moves, values, grid.slopes, toll, values, choices, grid.scratch)
            if change < 0.5 and values.max() < ceiling / 2:
                return values, choices, sweep + 1
        raise convergence_error(_TOO_LONG)

    def plan(self, spacing: float, half: int) -> GridPlan:
        grid, to_come = BudgetGrid(self._risk, spacing, half, self.mean), np.rint(self._to_come / spacing)
        (moves,) = grid.moves(self._model, self._usable, np.stack([to_come, to_come]))
        values, choices, _ = self._value_iteration(moves, grid)
        objectives = self._starts @ grid.at_start(values, to_come)
        best = int(objectives.argmin())

        # The forward pass goes on until all mass has come to an end.
        mass, beyond = grid.first_mass(self._starts, to_come, best), 0.0
        last = np.zeros_like(mass[self._ends])
        for _ in self._sweeps(grid):
            last += mass[self._ends]
            mass[self._ends] = 0
            if mass[..., 0].sum() * grid.steepness < EPSILON:
                return grid.plan(choices[None], to_come[None], best, objectives[best], last, beyond)
            before, mass = mass, np.zeros_like(mass)
            beyond += push_merged(moves, choices, before, mass)
        raise convergence_error(_TOO_LONG)


class PeriodPlanner:
    """Policy iteration on the relative values h of the states that a period can begin in.

    Each threshold has its own h. But one backward pass with any h bounds the risk of every threshold, by the least and
    the greatest Th - h. So each step of policy iteration serves the threshold with the least lower bound, until the
    bounds meet.
    """

    def __init__(self, mdp: MDP, risk: RiskMeasure, period: int) -> None:
        self._model = model = outcomes_of(mdp)
        self._risk, self._starts, costs = risk, starts_of(mdp), model.costs()
        neutral = solve_from_any_start(mdp, Mean(), quiet=True)
        self.mean = period * float(self._starts @ neutral.average_risks)
        self.width = period * float(np.ptp(costs) or np.abs(costs).max() or 1.0)
        self.n_steps = period
        self._to_come = np.zeros((period + 1, len(self._starts)))
        for step in reversed(range(period)):
            by_outcome = model.prob * (costs + self._to_come[step + 1, model.next_state])
            means = np.add.reduceat(by_outcome, model.first_row[:-1])
            self._to_come[step] = means[model.action == neutral.policy[model.state]]

    def plan(self, spacing: float, half: int) -> GridPlan:
        grid, to_come = BudgetGrid(self._risk, spacing, half, self.mean), np.rint(self._to_come / spacing)
        moves = grid.moves(self._model, np.ones(len(self._model.state), bool), to_come)
        choices = np.zeros((len(moves), len(self._starts), grid.size), np.uint16)
        steps: list[tuple[Moves, Ints]] = list(zip(moves, choices, strict=True))
        best, objective = self._best_threshold(grid, steps)
        advance = partial(_advance, grid, steps, best)
        # GMRES adds only what the chain forgets, so this is the long-run distribution from these very starts.
        change, converged = _gmres(lambda x: x - advance(x), advance(self._starts) - self._starts, rtol=0.0, atol=1e-13)
        if not converged:
            raise convergence_error(_TOO_SLOW)
        mass, beyond = grid.first_mass(np.maximum(self._starts + change, 0), to_come[0], best), 0.0
        for step in steps:
            before, mass = mass, np.zeros_like(mass)
            beyond += push_merged(*step, before, mass)
        return grid.plan(choices, to_come[:-1], best, objective, mass, beyond)

    def _best_threshold(self, grid: BudgetGrid, steps: list[tuple[Moves, Ints]]) -> tuple[int, float]:
        """Fill in the choices of the steps, and return the best threshold's cell and its objective."""
        starts, h = self._starts, np.zeros(len(self._starts))
        least_mean = self.mean - grid.centre * grid.spacing - TIE_BREAK * grid.width
        lower = grid.loss(least_mean + grid.budgets) + TIE_BREAK * least_mean - grid.budgets  # by Jensen
        for _ in range(_MAX_IMPROVEMENTS):
            values = grid.losses + _DISCOUNT * h[:, None]
            spare = np.empty_like(values)
            for moves, choices in reversed(steps):
                improve(moves, values, grid.slopes, _NO_TOLL, spare, choices, grid.scratch)
                values, spare = spare, values

            ahead = grid.at_start(values, steps[0][0].before)
            residuals, rounding = ahead - h[:, None], 4 * len(steps) * EPSILON * np.abs(ahead).max(axis=0)
            lower, upper = np.maximum(lower, residuals.min(axis=0) - rounding), residuals.max(axis=0) + rounding
            best, cell = int(upper.argmin()), int(lower.argmin())
            if upper[best] - lower[cell] <= _TOLERANCE * grid.width + 4 * rounding[best]:
                return best, float(upper[best])

            # A rough policy evaluation, for the threshold with the least lower bound.
            jacobian = partial(_jacobian, grid, steps, cell, starts)
            h += _gmres(jacobian, residuals[:, cell] - starts @ residuals[:, cell], rtol=1e-2, atol=0.0)[0]
            h -= starts @ h
        raise convergence_error(_TOO_SLOW)


def _jacobian(grid: BudgetGrid, steps: list[tuple[Moves, Ints]], cell: int, starts: Floats, change: Floats) -> Floats:
    """(I - P) change, for the chain P from one period's start to the next. The mean of `change` stands for the gain."""
    values = np.repeat(change[:, None], grid.size, axis=1)
    spare = np.empty_like(values)
    for step in reversed(steps):
        follow(*step, values, _NO_SLOPES, spare)
        values, spare = spare, values
    ahead = np.take_along_axis(values, grid.positions(steps[0][0].before, cell)[1], 1)[:, 0]
    return np.asarray(change - _DISCOUNT * ahead + starts @ change)


def _advance(grid: BudgetGrid, steps: list[tuple[Moves, Ints]], cell: int, shares: Floats) -> Floats:
    """The distribution of the states one period after they had these `shares`."""
    mass = grid.first_mass(shares, steps[0][0].before, cell)[..., 0].copy()
    for step in steps:
        before, mass = mass, np.zeros_like(mass)
        push_split(*step, before, mass)
    return np.asarray(mass.sum(axis=1))


def _gmres(operator: Callable[[Floats], Floats], right: Floats, rtol: float, atol: float) -> tuple[Floats, bool]:
    """The x with operator(x) = right, and whether it is within the tolerance."""
    matrix = LinearOperator((len(right), len(right)), operator, dtype=float)
    solution, failure = gmres(matrix, right, rtol=rtol, atol=atol, restart=200, maxiter=10)
    return solution, not failure
