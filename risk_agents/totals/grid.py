"""A grid of budgets, and the kernels that take one step backward or forward over all states and budgets.

The planner's budget is the cost so far less the threshold, plus the risk-neutral policy's mean cost to come. That keeps
it near 0, so the grid need only span the deviations of the total.

Budgets are evenly spaced, and each outcome moves the budget by some cells. Between cells a value is interpolated, and
beyond the grid it goes on with the `slopes` that the loss has at the two edges. Arrays are (states, budgets).
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import compiled, inlined, kernel, vectorised
from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.solution import ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.totals.objective import loss_function

TIE_BREAK = 1e-5  # the mean's weight beside the risk
TOO_STEEP = "It rests on totals that hardly ever occur, and may be infinite. Take a milder measure."
_IMPROBABLE = 1e-60


class Moves(NamedTuple):
    """A model's `Outcomes` on a grid. A table of `choices` holds the position of a pair among those of its state."""

    first_pair: Ints
    first_row: Ints
    usable: Bools  # by pair
    next_state: Ints
    prob: Floats
    cost: Floats  # by row, in cells
    before: Floats  # by state: the mean cost to come before this step, in whole cells
    after: Floats


class GridPlan(NamedTuple):
    """The best policy on one grid, and what the backward and the forward pass make of its risk."""

    choices: Ints  # (steps, states, cells); by episode there is one step
    to_come: Floats  # (steps, states)
    spacing: float
    threshold: float
    risk: float  # from the forward pass, which merges the mass in a cell
    mean: float
    forward_objective: float  # threshold + mean loss, from that pass too
    backward_objective: float  # the same from the backward pass, which splits mass between cells
    neglected: float  # the mass that the grid does not hold, times the steepness of the loss


class BudgetGrid:
    """`half` cells on each side of 0. Thresholds lie on it too: cell j stands for the `mean` less its budget."""

    def __init__(self, risk: RiskMeasure, spacing: float, half: int, mean: float) -> None:
        self.risk, self.spacing, self.size, self.width = risk, spacing, 2 * half + 1, spacing * half
        self.budgets = np.arange(-half, half + 1, dtype=float) * spacing
        self.centre = round(mean / spacing)
        self.loss = loss_function(risk)
        self.losses = self.loss(self.budgets) + TIE_BREAK * self.budgets
        self.slopes = np.diff(self.losses)[[0, -1]]
        self.steepness = float(self.losses[-1] / self.width)
        self.scratch = np.empty((2, self.size))

    def moves(self, model: Outcomes, usable: Bools, to_come: Floats) -> list[Moves]:
        """The `Moves` of each step, which lies between two rows of `to_come`. That is in whole cells."""
        costs = model.costs() / self.spacing
        whole = np.rint(costs)
        is_whole = np.abs(costs - whole) < 1e-6 * np.minimum(np.abs(whole), 1)  # but for rounding
        costs = np.where(is_whole, whole, costs)
        parts = model.first_pair, model.first_row, usable, model.next_state, model.prob, costs
        return [Moves(*parts, to_come[step], to_come[step + 1]) for step in range(len(to_come) - 1)]

    def positions(self, to_come: Floats, threshold_cells: Ints | int) -> tuple[Floats, Ints]:
        """For each state and threshold, the position on the grid at which a total begins, and the nearest cell."""
        positions = (to_come - self.centre)[:, None] + threshold_cells
        return positions, np.clip(positions, 0, self.size - 1).astype(int)

    def at_start(self, values: Floats, to_come: Floats) -> Floats:
        """For each state and threshold, the objective of a total that begins there, less the centre."""
        positions, cells = self.positions(to_come, np.arange(self.size))
        beyond = (positions - cells) * np.where(positions < 0, *self.slopes)
        return np.asarray(np.take_along_axis(values, cells, 1) + beyond - (1 + TIE_BREAK) * self.budgets)

    def first_mass(self, shares: Floats, to_come: Floats, threshold_cell: int) -> Floats:
        """The mass at the start of a total, in the form that `push_merged` takes, from each state's share."""
        positions, cells = self.positions(to_come, threshold_cell)
        mass = np.zeros((len(shares), self.size, 2))
        mass[np.arange(len(shares)), cells[:, 0]] = np.column_stack([shares, shares * positions[:, 0]])
        return mass

    def plan(
        self, choices: Ints, to_come: Floats, cell: int, objective: float, last: Floats, beyond: float
    ) -> GridPlan:
        """Put the results of the two passes together.

        The backward pass gives the `choices`, the threshold's `cell`, and its `objective` as in `at_start`. The forward
        pass gives the `last` mass, and the mass that went `beyond` the grid.
        """
        centre = self.centre * self.spacing
        threshold = centre - float(self.budgets[cell])
        mass, position_sums = last[last[..., 0] > 0].T
        totals = self.spacing * np.round(self.centre + position_sums / mass - cell, 9)
        probs = mass / mass.sum()
        risk, mean = float(self.risk(totals, probs)), float(probs @ totals)
        likely = probs > _IMPROBABLE
        if risk - self.risk(totals[likely], probs[likely]) > 1e-6 * (abs(risk) + self.spacing):
            raise convergence_error(TOO_STEEP)
        return GridPlan(
            choices=choices,
            to_come=to_come * self.spacing,
            spacing=self.spacing,
            threshold=threshold,
            risk=risk,
            mean=mean,
            forward_objective=threshold + float(probs @ self.loss(totals - threshold)),
            backward_objective=centre + objective - TIE_BREAK * (mean - centre),
            neglected=beyond * self.steepness,
        )


def convergence_error(cause: str) -> ConvergenceError:
    return ConvergenceError(f"The risk of the total did not settle. {cause}", (-math.inf, math.inf))


@inlined
def _shift(moves: Moves, state: int, row: int) -> float:
    """The number of cells by which an outcome moves the budget."""
    return float(moves.cost[row] + (moves.after[moves.next_state[row]] - moves.before[state]))


@vectorised
def _add_outcome(p: float, shift: float, values: Floats, slopes: Floats, first: int, sums: Floats) -> None:
    """Add p times the values `shift` cells further on to `sums`, which belong to the cells from `first` on."""
    last, start = len(values) - 1, first + shift
    low = math.ceil(min(max(-start, 0.0), len(sums)))
    high = math.ceil(min(max(last - start, low), len(sums)))
    for j in range(low):
        sums[j] += p * (values[0] + slopes[0] * (start + j))
    for j in range(high, len(sums)):
        sums[j] += p * (values[last] + slopes[1] * (start + j - last))
    if low < high:
        cell = math.floor(start)
        upper = p * (start - cell)
        inner, left, right = sums[low:high], values[cell + low :], values[cell + low + 1 :]
        for j in range(high - low):
            inner[j] += (p - upper) * left[j] + upper * right[j]


@compiled
def _expect(moves: Moves, state: int, pair: int, values: Floats, slopes: Floats, first: int, sums: Floats) -> None:
    """Fill `sums` with the expected value after a pair, for the cells from `first` on."""
    sums[:] = 0.0
    for row in range(moves.first_row[pair], moves.first_row[pair + 1]):
        _add_outcome(moves.prob[row], _shift(moves, state, row), values[moves.next_state[row]], slopes, first, sums)


@kernel
def improve(
    moves: Moves, values: Floats, slopes: Floats, toll: Floats, new: Floats, choices: Ints, scratch: Floats
) -> float:
    """The Bellman operator. `new` may be `values`. A state without a usable pair is left as it is.

    Each step also costs toll[0] + toll[1] |value|. Returns the largest change of a value, in such tolls.
    """
    best, sums, change = scratch[0], scratch[1], 0.0
    for state in range(len(values)):
        best[:] = math.inf
        chosen, first = choices[state], moves.first_pair[state]
        for pair in range(first, moves.first_pair[state + 1]):
            if moves.usable[pair]:
                _expect(moves, state, pair, values, slopes, 0, sums)
                for j in range(len(sums)):
                    chosen[j] = pair - first if sums[j] < best[j] else chosen[j]
                    best[j] = sums[j] if sums[j] < best[j] else best[j]
        if not best[0] < math.inf:
            continue
        for j in range(len(best)):
            charge = toll[0] + toll[1] * abs(best[j])
            change = max(change, abs(best[j] + charge - values[state, j]) / charge)
            new[state, j] = best[j] + charge
    return change


@kernel
def follow(moves: Moves, choices: Ints, values: Floats, slopes: Floats, new: Floats) -> None:
    """One backward step under fixed `choices`. Neighbouring cells with the same choice are taken together."""
    for state in range(len(values)):
        chosen, first = choices[state], 0
        for j in range(1, len(chosen) + 1):
            if j == len(chosen) or chosen[j] != chosen[first]:
                pair = moves.first_pair[state] + chosen[first]
                _expect(moves, state, pair, values, slopes, first, new[state, first:j])
                first = j


@inlined
def _clipped(position: float, n: int) -> float:
    return min(max(position, 0.0), n - 1.0)


@kernel
def push_split(moves: Moves, choices: Ints, mass: Floats, new: Floats) -> None:
    """The transpose of `follow` without slopes: mass that lands between two cells is split between them."""
    n = mass.shape[1]
    for state in range(len(mass)):
        for j in range(n):
            if mass[state, j] != 0:
                pair = moves.first_pair[state] + choices[state, j]
                for row in range(moves.first_row[pair], moves.first_row[pair + 1]):
                    position, weight = _clipped(j + _shift(moves, state, row), n), mass[state, j] * moves.prob[row]
                    cell = min(int(position), n - 2)
                    new[moves.next_state[row], cell] += weight * (cell + 1 - position)
                    new[moves.next_state[row], cell + 1] += weight * (position - cell)


@kernel
def push_merged(moves: Moves, choices: Ints, cells: Floats, new: Floats) -> float:
    """One forward step of the policy as it is played. A cell holds its mass, and that times its mean position.

    What lands in one cell is merged at its mean. Returns the mass that lands beyond the grid.
    """
    n, beyond = cells.shape[1], 0.0
    for state in range(len(cells)):
        for j in range(n):
            mass = cells[state, j, 0]
            if mass > 0:
                pair, here = moves.first_pair[state] + choices[state, j], cells[state, j, 1] / mass
                for row in range(moves.first_row[pair], moves.first_row[pair + 1]):
                    position, weight = here + _shift(moves, state, row), mass * moves.prob[row]
                    cell = int(_clipped(position, n) + 0.5)
                    new[moves.next_state[row], cell, 0] += weight
                    new[moves.next_state[row], cell, 1] += weight * position
                    beyond += weight if abs(position - cell) > 0.5 else 0.0
    return beyond
