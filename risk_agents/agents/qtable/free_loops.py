"""Loops that cost nothing, in which a Q-table at gamma = 1 would keep any value and go round for ever.

The loops are the maximal end components of the free steps seen so far. Staying in one is worth 0, so nothing in it is
worth less than that or its best way out. Raising the entries to this floor is the deflation of Kelmendi, Kraemer,
Kretinsky and Weininger (2018).
"""

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.outcomes import Rows
from risk_agents.mdp.structure import graph_of
from risk_agents.planning.solving import favouring
from risk_agents.sampling.transitions import Transitions

_OUT = -1  # in place of the next state of a step that has a cost, or ends the episode


class FreeLoops:
    """The steps seen so far, and their free loops. `moves` has the distinct rows of state, action and next state."""

    def __init__(self, moves: Ints | None = None) -> None:
        self._moves: set[tuple[int, ...]] = set() if moves is None else set(map(tuple, moves.tolist()))
        self._found: tuple[int, Ints, Ints] | None = None  # the number of moves, and `_end_components` of them

    @property
    def moves(self) -> Ints:
        return np.array(sorted(self._moves), np.int64).reshape(-1, 3)

    def add(self, steps: Transitions | Rows, n_states: int) -> None:
        """Record steps, in which the position past the last state stands for the end."""
        reached = np.where((steps.cost == 0) & (steps.next_state < n_states), steps.next_state, _OUT)
        self._moves.update(zip(steps.state.tolist(), steps.action.tolist(), reached.tolist(), strict=True))

    def renumbered(self, states: Ints, actions: Ints) -> "FreeLoops":
        """The loops for a table with other labels, from each one's new position, or -1 if it is gone."""
        state, action, reached = self.moves.T
        moves = np.column_stack([states[state], actions[action], np.append(states, _OUT)[reached]])
        return FreeLoops(moves[(moves[:, :2] >= 0).all(axis=1)])

    def deflate(self, q: Floats, tried: Bools) -> None:
        """Raise the entries of Q that stay in a loop to that loop's floor, in place."""
        state, action, _, floors, _ = self._floors(q, tried)
        q[state, action] = np.maximum(q[state, action], floors[state])

    def with_ways_out(self, q: Floats, tried: Bools) -> Floats:
        """Deflate Q, and break its ties so that the greedy policy heads for a loop's best way out, if that pays."""
        self.deflate(q, tried)
        state, action, reached, floors, exits = self._floors(q, tried)
        if not len(state):
            return q
        is_staying = np.zeros(q.shape, bool)
        is_staying[state, action] = True
        policy = np.where(tried, q, np.inf).argmin(axis=1)
        is_taken, leaves = action == policy[state], ~is_staying[np.arange(len(q)), policy]
        is_caught = np.isinf(_steps_to(leaves, state[is_taken], reached[is_taken]))
        steps = _steps_to(exits.min(axis=1) == floors, state, reached)
        # Of the actions that can come nearer, the one whose outcomes are the nearest on average.
        total, count, is_nearer = np.zeros(q.shape), np.zeros(q.shape), np.zeros(q.shape, bool)
        np.add.at(total, (state, action), steps[reached])
        np.add.at(count, (state, action), 1)
        np.logical_or.at(is_nearer, (state, action), steps[reached] < steps[state])
        heading = np.where(is_nearer & (q < np.inf), total / np.maximum(count, 1), np.inf).argmin(axis=1)
        way_out = np.where(steps == 0, exits.argmin(axis=1), heading)
        return favouring(q, np.where(is_caught & np.isfinite(steps), way_out, q.argmin(axis=1)), None)

    def _floors(self, q: Floats, tried: Bools) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """The three columns of the moves that stay in a loop; each state's floor; and Q with only the ways out."""
        if self._found is None or self._found[0] != len(self._moves) or len(self._found[2]) != len(q):
            self._found = len(self._moves), *_end_components(self.moves, q.shape)
        _, staying, loop = self._found
        state, action, reached = staying.T
        exits = np.where(tried, q, np.inf)
        exits[state, action] = np.inf
        floors = np.zeros(len(q))
        np.minimum.at(floors, loop, exits.min(axis=1))
        return state, action, reached, floors[loop], exits


def _end_components(moves: Ints, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    """The moves of the pairs that can stay in an end component for ever, and the number of each state's component."""
    from scipy.sparse.csgraph import connected_components

    loop = np.zeros(shape[0], np.int32)
    while True:
        state, action, reached = moves.T
        strays, leaves = (reached == _OUT) | (loop[state] != loop[reached]), np.zeros(shape, bool)
        leaves[state[strays], action[strays]] = True
        moves = moves[~leaves[state, action]]
        loop = connected_components(graph_of(shape[0], moves[:, 0], moves[:, 2]), connection="strong")[1]
        if (loop[moves[:, 0]] == loop[moves[:, 2]]).all():
            return moves, loop


def _steps_to(targets: Bools, state: Ints, reached: Ints) -> Floats:
    """The fewest of these moves from each state to any target."""
    from scipy.sparse.csgraph import dijkstra

    backward = graph_of(len(targets), reached, state)
    return np.asarray(dijkstra(backward, indices=np.flatnonzero(targets), unweighted=True, min_only=True))
