"""A learner's Q-table, with the reference f(Q) and each entry's step counter."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, method_call
from risk_agents._types import Bools, Floats, Ints
from risk_agents.agents.qtable.steps import Counting, step_at
from risk_agents.planning.reference import Reference

BLOCKS = 4  # of iterates, for tail averaging
SUM, SHARE = range(2)


class QTable(NamedTuple):
    q: Floats  # (S, A); infinite where the action is not allowed
    visits: Ints  # (S, A)
    age: Ints  # (S, A); the counter that sets the entry's step size
    direction: Ints  # (S, A); the sign of the last change, 0 before the first
    mean: Floats  # the sum of the allowed entries, and one over their number
    clock: Ints  # this and the next three are for `averaging`
    block_q: Floats  # (blocks, S, A); no blocks without averaging
    block_level: Floats  # (blocks, 2); the sum of f(Q), and the number of snapshots
    adapts: Bools  # one flag: whether a steady drift lengthens the steps
    best_only: Bools  # one flag: whether `mean` is over each state's least entry, in place of all entries
    is_relative: Bools  # one flag: whether each update takes off f(Q)
    starts: Floats  # (S,); how often an episode began there
    thresholds: Floats  # (S, A, any); what an update keeps beside each entry

    @classmethod
    def zeros(cls, allowed: Bools, averaging: bool, adapts: bool, n_thresholds: int) -> "QTable":
        blocks, shape = BLOCKS * averaging, allowed.shape
        by_pair = (np.where(allowed, 0.0, np.inf), np.zeros(shape, np.int64), np.zeros(shape, np.int64))
        direction, mean = np.zeros(shape, np.int8), np.array([0.0, 1 / allowed.sum()])
        clock = np.array([allowed.size, 0, 0, 1], np.int64)
        sums = np.zeros((blocks, *shape)), np.zeros((blocks, 2))
        return cls(
            *by_pair,
            direction,
            mean,
            clock,
            *sums,
            np.array([adapts]),
            np.array([False]),
            np.array([True]),
            np.zeros(shape[0]),
            np.zeros((*shape, n_thresholds)),
        )

    def _fresh(self, allowed: Bools) -> "QTable":
        return QTable.zeros(allowed, len(self.block_q) > 0, bool(self.adapts[0]), self.thresholds.shape[2])

    def allowed(self) -> Bools:
        return self.q < np.inf

    def moved(self, rows: Ints, columns: Ints, allowed: Bools) -> "QTable":
        """A table for other labels that keeps what this one has learned. -1 marks a label that is gone."""
        table = self._fresh(allowed)
        s, a = np.nonzero((self.q < np.inf) & (rows >= 0)[:, None] & (columns >= 0))
        kept = allowed[rows[s], columns[a]]
        s, a = s[kept], a[kept]
        for new, old in zip((*table[:4], table.thresholds), (*self[:4], self.thresholds), strict=True):
            new[rows[s], columns[a]] = old[s, a]
        table.best_only[:], table.starts[rows[rows >= 0]] = self.best_only, self.starts[rows >= 0]
        table.is_relative[:] = self.is_relative
        table.recount()
        return table

    def forbid(self, states: list[int], allowed: Bools) -> None:
        newly = ~allowed[states] & (self.q[states] < np.inf)
        if self.best_only[0]:
            before = self.q[states].min(axis=1).sum()
            self.q[states] = np.where(newly, np.inf, self.q[states])
            self.mean[SUM] += self.q[states].min(axis=1).sum() - before
        elif newly.any():
            self.mean[SUM] -= self.q[states][newly].sum()
            self.mean[SHARE] = 1 / (round(1 / self.mean[SHARE]) - newly.sum())
            self.q[states] = np.where(newly, np.inf, self.q[states])

    def recount(self) -> None:
        entries = self.q.min(axis=1) if self.best_only[0] else self.q
        allowed = entries < np.inf
        self.mean[:] = entries.sum(where=allowed), 1 / allowed.sum()

    def make_absolute(self, q: Floats) -> None:
        """Go on from these values without f(Q). Step sizes and averages start anew, since the targets have moved."""
        fresh = self._fresh(self.allowed())
        for name in ("age", "clock", "block_q", "block_level"):
            getattr(self, name)[:] = getattr(fresh, name)
        self.q[:], self.is_relative[0] = q, False
        self.recount()

    def refer_to_best_actions(self, start_over: bool) -> None:
        """Take f over each state's best action, so that a penalty on another cannot drown the table."""
        if start_over:
            fresh = self._fresh(self.allowed())
            for array, zeros in zip(self, fresh._replace(starts=self.starts), strict=True):
                array[:] = zeros
        before = self.mean[SUM] * self.mean[SHARE]
        self.best_only[0] = True
        self.recount()
        shift = before - self.mean[SUM] * self.mean[SHARE]  # keeps f, and so the estimate, where it was
        self.q[:] += shift
        self.block_q[:] += shift * self.block_level[:, 1, None, None]
        self.recount()


# (rule, table, state, action, target): runs the compiled `update` of whichever rule it is given.
apply_update = method_call("update")


@inlined
def least(q: Floats, state: int) -> float:
    """min_a Q(state, a)."""
    row = np.uint32(state)
    value: float = q[row, 0]
    for action in range(1, q.shape[1]):
        value = min(value, q[row, np.uint32(action)])
    return value


@inlined
def level(table: QTable, f: Reference) -> float:
    """f(Q), in constant time."""
    if f.state < 0:
        return float(table.mean[SUM] * table.mean[SHARE])
    return least(table.q, f.state) if f.action < 0 else float(table.q[f.state, f.action])


@inlined
def td_target(table: QTable, f: Reference, gamma: float, cost: float, next_state: int) -> float:
    """cost + gamma V(x'), less f(Q) in a relative table. The position past the last state is the end, of value 0."""
    if table.is_relative[0]:
        return cost + gamma * least(table.q, next_state) - level(table, f)
    return cost + gamma * least(table.q, next_state) if next_state < len(table.q) else cost


@inlined
def step_size(table: QTable, steps: Floats, state: int, action: int) -> float:
    return step_at(steps, table.age[np.uint32(state), np.uint32(action)])


@inlined
def add_to_entry(table: QTable, state: int, action: int, change: float, counting: Counting) -> None:
    """Q(state, action) += change, with the entry's counter and the table's mean kept up."""
    s, a = np.uint32(state), np.uint32(action)
    direction = 1 if change > 0 else -1
    table.age[s, a] += counting.on_sign_change if direction == -table.direction[s, a] else counting.otherwise
    table.direction[s, a] = direction
    table.visits[s, a] += 1
    if table.best_only[0]:
        before = least(table.q, state)
        table.q[s, a] += change
        table.mean[SUM] += least(table.q, state) - before + 0.0 * change  # carries any NaN
    else:
        table.q[s, a] += change
        table.mean[SUM] += change
