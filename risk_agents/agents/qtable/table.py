"""The Q-table of a learner, with its level f(Q), its step counts and its running average."""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.agents.qtable.steps import Ageing, step_at
from risk_agents.planning.reference import Reference

# Snapshots are summed in blocks that grow by 2^(1/3). The last four cover the latter 50-60% of all learning,
# however that was split into calls.
_BLOCKS, _GROWTH = 4, 2 ** (1 / 3)
_SUM, _SHARE = range(2)
_COUNTDOWN, _SNAPSHOTS, _BLOCK, _BLOCK_END = range(4)


class QTable(NamedTuple):
    q: Floats  # (S, A); infinite where the action is not allowed
    visits: Ints  # (S, A)
    age: Ints  # (S, A); the n of the next step size
    direction: Ints  # (S, A); the sign of the last change, 0 before the first
    mean: Floats  # the sum of the allowed entries, and one over their number
    clock: Ints
    block_q: Floats  # (blocks, S, A); no blocks without averaging
    block_level: Floats  # (blocks, 2); the sum of f(Q), and the number of snapshots
    adapts: Bools  # one flag: whether a steady drift lengthens the steps
    best_only: Bools  # one flag: whether `mean` is over each state's least entry, in place of all entries

    @classmethod
    def zeros(cls, allowed: Bools, averaging: bool, adapts: bool) -> "QTable":
        blocks, shape = _BLOCKS * averaging, allowed.shape
        by_pair = (np.where(allowed, 0.0, np.inf), np.zeros(shape, np.int64), np.zeros(shape, np.int64))
        direction, mean = np.zeros(shape, np.int8), np.array([0.0, 1 / allowed.sum()])
        clock = np.array([allowed.size, 0, 0, 1], np.int64)
        sums = np.zeros((blocks, *shape)), np.zeros((blocks, 2))
        return cls(*by_pair, direction, mean, clock, *sums, np.array([adapts]), np.array([False]))

    def allowed(self) -> Bools:
        return self.q < np.inf

    def moved(self, rows: Ints, columns: Ints, allowed: Bools) -> "QTable":
        """A table for other labels that keeps what this one has learned. -1 marks a label that is gone."""
        table = QTable.zeros(allowed, len(self.block_q) > 0, bool(self.adapts[0]))
        s, a = np.nonzero((self.q < np.inf) & (rows >= 0)[:, None] & (columns >= 0))
        kept = allowed[rows[s], columns[a]]
        s, a = s[kept], a[kept]
        for new, old in zip(table[:4], self[:4], strict=True):
            new[rows[s], columns[a]] = old[s, a]
        table.best_only[:] = self.best_only
        table.recount()
        return table

    def forbid(self, states: list[int], allowed: Bools) -> None:
        newly = ~allowed[states] & (self.q[states] < np.inf)
        if self.best_only[0]:
            before = self.q[states].min(axis=1).sum()
            self.q[states] = np.where(newly, np.inf, self.q[states])
            self.mean[_SUM] += self.q[states].min(axis=1).sum() - before
        elif newly.any():
            self.mean[_SUM] -= self.q[states][newly].sum()
            self.mean[_SHARE] = 1 / (round(1 / self.mean[_SHARE]) - newly.sum())
            self.q[states] = np.where(newly, np.inf, self.q[states])

    def recount(self) -> None:
        entries = self.q.min(axis=1) if self.best_only[0] else self.q
        allowed = entries < np.inf
        self.mean[:] = entries.sum(where=allowed), 1 / allowed.sum()

    def ignore_losers(self, start_over: bool) -> None:
        """Take f over each state's best action, so that a penalty on another cannot drown the table."""
        if start_over:
            fresh = QTable.zeros(self.q < np.inf, len(self.block_q) > 0, bool(self.adapts[0]))
            for array, zeros in zip(self, fresh, strict=True):
                array[:] = zeros
        before = self.mean[_SUM] * self.mean[_SHARE]
        self.best_only[0] = True
        self.recount()
        shift = before - self.mean[_SUM] * self.mean[_SHARE]  # keeps f, and so the estimate, where it was
        self.q[:] += shift
        self.block_q[:] += shift * self.block_level[:, 1, None, None]
        self.recount()

    def estimate(self, f: Reference) -> float:
        """The average risk: f(Q), averaged if the table averages."""
        total, count = self.block_level.sum(axis=0)
        return float(total / count) if count else level(self, f)

    def is_drifting(self) -> bool:
        """Whether the values still move one way. Where the model mixes slowly, f(Q) can stand still meanwhile."""
        if len(self.block_q) == 0 or _drift(self) < 0.8:
            return False
        blocks = (self.clock[_BLOCK] - np.array([0, 2])) % _BLOCKS
        new, old = (self.block_q[blocks] / self.block_level[blocks, 1, None, None]).min(axis=2)
        return bool(np.ptp(new - old) > 0.01 * np.ptp(new))

    def averaged(self) -> Floats:
        count = self.block_level[:, 1].sum()
        return np.where(self.q < np.inf, self.block_q.sum(axis=0) / count, np.inf) if count else self.q.copy()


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
        return float(table.mean[_SUM] * table.mean[_SHARE])
    return least(table.q, f.state) if f.action < 0 else float(table.q[f.state, f.action])


@inlined
def step_size(table: QTable, steps: Floats, state: int, action: int) -> float:
    return step_at(steps, table.age[np.uint32(state), np.uint32(action)])


@inlined
def move(table: QTable, state: int, action: int, change: float, ageing: Ageing) -> None:
    """Add `change` to an entry."""
    s, a = np.uint32(state), np.uint32(action)
    direction = 1 if change > 0 else -1
    table.age[s, a] += ageing[0] if direction == -table.direction[s, a] else ageing[1]
    table.direction[s, a] = direction
    table.visits[s, a] += 1
    if table.best_only[0]:
        before = least(table.q, state)
        table.q[s, a] += change
        table.mean[_SUM] += least(table.q, state) - before + 0.0 * change  # carries any NaN
    else:
        table.q[s, a] += change
        table.mean[_SUM] += change


@kernel
def _drift(table: QTable) -> float:
    """The cosine between the last two moves of the block means: near 1 on the way, 0 or less in noise."""
    newest = table.clock[_BLOCK]
    middle, oldest = (newest + _BLOCKS - 1) % _BLOCKS, (newest + _BLOCKS - 2) % _BLOCKS
    sums, counts = table.block_q, table.block_level[:, 1]
    if counts[oldest] < 4:
        return 0.0
    product = early_size = late_size = 0.0
    for s in range(table.q.shape[0]):
        best = least(table.q, s)
        for a in range(table.q.shape[1]):
            if table.q[s, a] == best if table.best_only[0] else table.q[s, a] < math.inf:
                centre = sums[middle, s, a] / counts[middle]
                early, late = centre - sums[oldest, s, a] / counts[oldest], sums[newest, s, a] / counts[newest] - centre
                product, early_size, late_size = product + early * late, early_size + early**2, late_size + late**2
    return product / math.sqrt(early_size * late_size) if product > 0 else 0.0


@kernel
def snapshot(table: QTable, f: Reference) -> None:
    """Add Q to the average, and refresh its sum so that rounding cannot build up."""
    q, clock = table.q, table.clock
    total = 0.0
    for s in range(q.shape[0]):
        if table.best_only[0]:
            total += least(q, s)
            continue
        for a in range(q.shape[1]):
            total += 0.0 if q[s, a] == math.inf else q[s, a]
    table.mean[_SUM] = total if math.isfinite(table.mean[_SUM]) else math.nan
    clock[_COUNTDOWN] = max(q.size, 32)
    if len(table.block_q) == 0:
        return
    keep = clock[_SNAPSHOTS] < clock[_BLOCK_END]
    if not keep:
        if table.adapts[0] and _drift(table) > 0.5:  # a slow-mixing model: double the steps
            for s in range(q.shape[0]):
                for a in range(q.shape[1]):
                    table.age[s, a] //= 2
        clock[_BLOCK] = (clock[_BLOCK] + 1) % _BLOCKS
        clock[_BLOCK_END] = math.ceil(clock[_BLOCK_END] * _GROWTH)
    sums, levels = table.block_q[clock[_BLOCK]], table.block_level[clock[_BLOCK]]
    for s in range(q.shape[0]):
        for a in range(q.shape[1]):
            sums[s, a] = q[s, a] + (sums[s, a] if keep else 0.0)
    levels[0] = level(table, f) + (levels[0] if keep else 0.0)
    levels[1] = 1.0 + (levels[1] if keep else 0.0)
    clock[_SNAPSHOTS] += 1


@inlined
def count_update(table: QTable, f: Reference) -> None:
    """Take a snapshot once every table's worth of single updates, which is constant work for each."""
    table.clock[_COUNTDOWN] -= 1
    if table.clock[_COUNTDOWN] <= 0:
        snapshot(table, f)
