"""The best policy and threshold on one grid of budgets, for the total of an episode."""

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.model import MDP, outcomes_of, starts_of
from risk_agents.mdp.structure import reachable
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import EPSILON, RiskMeasure
from risk_agents.risk.mean import Mean
from risk_agents.totals.grid import TIE_BREAK, BudgetGrid, GridPlan, unsettled
from risk_agents.totals.kernels import Moves, improve, push_merged
from risk_agents.totals.objective import NO_ENDS

_TOLL = 1e-12  # on each step, as a share of the values: of two equal ways, it picks one that ends the episode
_MOST_SWEEPS, _MOST_WORK = 300_000, 1e11  # the latter in outcomes x budgets x sweeps
_TOO_LONG = f"Episodes can be very long. {NO_ENDS}"


class Episodes:
    """Value iteration from above, among the policies that end every episode. One solution serves all thresholds.

    An end is any free, absorbing state. `mean` is the least mean total, and `width` spans any one step's surprise.
    `n_steps` is the number of sweeps that the mean has taken; each plan takes about as many.
    """

    def __init__(self, mdp: MDP, risk: RiskMeasure) -> None:
        self._model = model = outcomes_of(mdp)
        self._risk, self._sources, costs = risk, model.state[model.pair_of_rows()], model.costs()
        self._ends = np.bincount(self._sources, (model.next_state != self._sources) | (costs != 0)) == 0
        self._usable = self._surely_ending()
        self._is_open = np.bincount(model.state, self._usable) > 0
        self._starts = np.zeros(len(self._ends))
        self._starts[: len(starts_of(mdp))] = starts_of(mdp)
        if (stuck := (self._starts > 0) & ~self._ends & ~self._is_open).any():
            where = f"From state {mdp.states[stuck.argmax()]!r}, no policy is sure to end an episode."
            raise ValueError(f"{where if self._ends.any() else 'The model has no ends.'} {NO_ENDS}")
        self._size = float(np.abs(costs).max()) or 1.0
        if costs.min() < 0:
            least_average = solve_from_any_start(mdp, Mean(), quiet=True).state_bounds[:, 1].min()
            if least_average < -1e-9 * self._size:
                raise ValueError(f"A policy can gain for ever, so an episode's total has no bound. {NO_ENDS}")
        neutral = BudgetGrid(Mean(), self._size, 1, 0.0)
        values, _, self.n_steps = self._settle(
            neutral.moves(model, self._usable, np.zeros((2, len(self._ends))))[0], neutral
        )
        self._to_come = values[:, 1] / (1 + TIE_BREAK)
        self.mean = float(self._starts @ self._to_come)
        surprises = costs + self._to_come[model.next_state] - self._to_come[self._sources]
        self.width = float(max(np.abs(surprises).max(), np.ptp(self._to_come[self._starts > 0]), self._size))

    def _surely_ending(self) -> Bools:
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
        return range(int(np.clip(_MOST_WORK / len(self._sources) / max(grid.size, 256), 1000, _MOST_SWEEPS)))

    def _settle(self, moves: Moves, grid: BudgetGrid) -> tuple[Floats, Ints, int]:
        """The values, the choices, and the sweeps that it took."""
        ceiling = 1e9 * grid.steepness * (grid.width + self._size)
        values = np.where(self._is_open[:, None], ceiling, grid.losses)
        choices, toll = np.zeros(values.shape, np.uint16), _TOLL * np.array([grid.width, 1.0])
        for sweep in self._sweeps(grid):
            change = improve(moves, values, grid.slopes, toll, values, choices, grid.scratch)
            if change < 0.5 and values.max() < ceiling / 2:
                return values, choices, sweep + 1
        raise unsettled(_TOO_LONG)

    def plan(self, spacing: float, half: int) -> GridPlan:
        grid, to_come = BudgetGrid(self._risk, spacing, half, self.mean), np.rint(self._to_come / spacing)
        (moves,) = grid.moves(self._model, self._usable, np.stack([to_come, to_come]))
        values, choices, _ = self._settle(moves, grid)
        objectives = self._starts @ grid.at_start(values, to_come)
        best = int(objectives.argmin())
        mass, beyond = grid.first_mass(self._starts, to_come, best), 0.0
        last = np.zeros_like(mass[self._ends])
        for _ in self._sweeps(grid):
            last += mass[self._ends]
            mass[self._ends] = 0
            if mass[..., 0].sum() * grid.steepness < EPSILON:
                return grid.plan(choices[None], to_come[None], best, objectives[best], last, beyond)
            before, mass = mass, np.zeros_like(mass)
            beyond += push_merged(moves, choices, before, mass)
        raise unsettled(_TOO_LONG)
