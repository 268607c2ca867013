"""A learner's Q-table, with the reference f(Q), each entry's step counter, and tail averaging (Polyak-Ruppert).

For the averaging, snapshots of Q are summed in blocks that grow by 2^(1/3). The last four blocks cover the latter
50-60% of all learning, however that was split into calls.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from risk_agents._compile import compiled, inlined, kernel, method_call
from risk_agents._types import Bools, Floats, Ints
from risk_agents.agents.qtable.steps import Counting, step_at
from risk_agents.planning.sweeps import Reference

_BLOCKS, _GROWTH = 4, 2 ** (1 / 3)
_SUM, _SHARE = range(2)  # the entries of `QTable.mean`
# The entries of `QTable.clock`: the updates until the next snapshot, the snapshots so far, the current block, and the
# number of snapshots at which that block ends.
_COUNTDOWN, _SNAPSHOTS, _BLOCK, _BLOCK_END = range(4)


class QTable(NamedTuple):
    """The arrays that kernels update in place, so even a flag is an array. Saved files hold them by these names."""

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
        """A relative table that has learned nothing."""
        shape, blocks = allowed.shape, _BLOCKS if averaging else 0
        return cls(
            q=np.where(allowed, 0.0, np.inf),
            visits=np.zeros(shape, np.int64),
            age=np.zeros(shape, np.int64),
            direction=np.zeros(shape, np.int8),
            mean=np.array([0.0, 1 / allowed.sum()]),
            clock=np.array([allowed.size, 0, 0, 1], np.int64),
            block_q=np.zeros((blocks, *shape)),
            block_level=np.zeros((blocks, 2)),
            adapts=np.array([adapts]),
            best_only=np.array([False]),
            is_relative=np.array([True]),
            starts=np.zeros(shape[0]),
            thresholds=np.zeros((*shape, n_thresholds)),
        )

    def _fresh(self, allowed: Bools) -> "QTable":
        return QTable.zeros(allowed, len(self.block_q) > 0, bool(self.adapts[0]), self.thresholds.shape[2])

    def allowed(self) -> Bools:
        return self.q < np.inf

    def moved(self, rows: Ints, columns: Ints, allowed: Bools) -> "QTable":
        """A table for other labels that keeps what this one has learned.

        `rows` and `columns` give the new position of each state and action, or -1 for one that is gone.
        """
        table = self._fresh(allowed)
        s, a = np.nonzero((self.q < np.inf) & (rows >= 0)[:, None] & (columns >= 0))
        kept = allowed[rows[s], columns[a]]
        s, a = s[kept], a[kept]
        for name in ("q", "visits", "age", "direction", "thresholds"):
            getattr(table, name)[rows[s], columns[a]] = getattr(self, name)[s, a]
        table.starts[rows[rows >= 0]] = self.starts[rows >= 0]
        table.best_only[:] = self.best_only
        table.is_relative[:] = self.is_relative
        table.recount()
        return table

    def forbid(self, states: list[int], allowed: Bools) -> None:
        """In these states, set Q to infinity wherever `allowed` is False, and keep `mean` up to date."""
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
        """Compute `mean` from scratch."""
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
        """Take f as the mean over each state's best action, so that a penalty on another one does not dominate it."""
        if start_over:
            fresh = self._fresh(self.allowed())
            for array, zeros in zip(self, fresh._replace(starts=self.starts), strict=True):
                array[:] = zeros
        before = self.mean[_SUM] * self.mean[_SHARE]
        self.best_only[0] = True
        self.recount()
        shift = before - self.mean[_SUM] * self.mean[_SHARE]  # keeps f, and so the estimate, where it was
        self.q[:] += shift
        self.block_q[:] += shift * self.block_level[:, 1, None, None]
        self.recount()


class UpdateRule(Protocol):
    """A learner's update of one entry: a named tuple with a compiled method `update`."""

    @property
    def steps(self) -> Floats: ...

    def update(self, table: QTable, state: int, action: int, target: float) -> None: ...

    def _replace(self, *, steps: Floats, counting: Counting) -> "UpdateRule": ...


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
        return float(table.mean[_SUM] * table.mean[_SHARE])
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
        table.mean[_SUM] += least(table.q, state) - before + 0.0 * change  # carries any NaN
    else:
        table.q[s, a] += change
        table.mean[_SUM] += change


# Tail averaging.


def averaged_q(table: QTable) -> Floats:
    """The tail average of Q; the last iterate, if the table does not average."""
    count = table.block_level[:, 1].sum()
    return np.where(table.q < np.inf, table.block_q.sum(axis=0) / count, np.inf) if count else table.q.copy()


def averaged_level(table: QTable, f: Reference) -> float:
    """The tail average of f(Q); its last value, if the table does not average."""
    total, count = table.block_level.sum(axis=0)
    return float(total / count) if count else level(table, f)


def is_drifting(table: QTable) -> bool:
    """Whether the values still move one way. Where the model mixes slowly, f(Q) can stand still meanwhile."""
    if len(table.block_q) == 0 or _drift(table) < 0.8:
        return False
    blocks = (table.clock[_BLOCK] - np.array([0, 2])) % _BLOCKS
    new, old = (table.block_q[blocks] / table.block_level[blocks, 1, None, None]).min(axis=2)
    return bool(np.ptp(new - old) > 0.01 * np.ptp(new))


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
            is_in_mean = table.q[s, a] == best if table.best_only[0] else table.q[s, a] < math.inf
            if is_in_mean:
                centre = sums[middle, s, a] / counts[middle]
                early = centre - sums[oldest, s, a] / counts[oldest]
                late = sums[newest, s, a] / counts[newest] - centre
                product += early * late
                early_size += early**2
                late_size += late**2
    return product / math.sqrt(early_size * late_size) if product > 0 else 0.0


@compiled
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
    if not keep:  # the oldest block is overwritten by a new one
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
