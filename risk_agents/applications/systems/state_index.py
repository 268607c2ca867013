"""Numbering the states that steps lead to, and merging outcomes as they are made."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.systems.states import Points, snapped
from risk_agents.applications.systems.stepping import Batch
from risk_agents.mdp.outcomes import FORBIDDING


class StateIndex(NamedTuple):
    """A hash table of rows: a state's parts, then its condition."""

    rows: Floats
    slots: Ints  # a row's number, or -1; twice as many as rows, and a power of two
    latest: Ints  # by state: the last outcome that led there
    size: Ints  # one number: the rows in use

    @classmethod
    def of(cls, rows: Floats, room: int) -> "StateIndex":
        """An index of these distinct rows, with space for `room` rows in all."""
        size = 1 << max(room - 1, 1).bit_length()
        index = cls(
            rows=np.empty((size, rows.shape[1])),
            slots=np.full(2 * size, -1, np.int32),
            latest=np.full(size, -1),
            size=np.zeros(1, int),
        )
        _add_all(index, rows + 0.0)  # without minus zero, whose bits differ
        return index


class Merged(NamedTuple):
    """The merged outcomes of one batch."""

    sizes: Ints  # by pair; 0 if an infinite cost forbids it
    pair_cost: Floats  # by pair: the mean
    rounding: Floats  # three sums: the chances of moving on a grid, those of a move that is undone, the rounded steps
    next_state: Ints
    prob: Floats
    cost: Floats
    earlier: Ints  # the pair's previous outcome with the same next state

    @classmethod
    def empty(cls, n_pairs: int, n_rows: int) -> "Merged":
        return cls(
            sizes=np.zeros(n_pairs, np.int64),
            pair_cost=np.zeros(n_pairs),
            rounding=np.zeros(3),
            next_state=np.empty(n_rows, np.int32),
            prob=np.empty(n_rows),
            cost=np.empty(n_rows),
            earlier=np.empty(n_rows, int),
        )


@inlined
def _number(index: StateIndex, row: Floats) -> int:
    """The row's number in the index. A new row is added, by open addressing."""
    mixed = np.uint64(0)
    for part in range(len(row)):
        mixed = (mixed ^ np.float64(row[part]).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    slot = np.int64((mixed * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)) & (len(index.slots) - 1)
    while True:
        number = index.slots[slot]
        if number < 0:
            number = index.slots[slot] = index.size[0]
            index.size[0] += 1
            for part in range(len(row)):
                index.rows[number, part] = row[part]
            return int(number)
        same = True
        for part in range(len(row)):
            same &= index.rows[number, part] == row[part]
        if same:
            return int(number)
        slot = (slot + 1) & (len(index.slots) - 1)


@kernel
def _add_all(index: StateIndex, rows: Floats) -> None:
    for i in range(len(rows)):
        _number(index, rows[i])


@inlined
def _round(points: Points, before: Floats, true: Floats, row: Floats) -> tuple[bool, bool, bool, bool]:
    """Round the `true` next state to the grids, into `row`.

    Returns whether `row` changed, whether the step moved within a grid, whether rounding undid that move, and whether
    anything was rounded.
    """
    changed = moved = left_its_point = rounded = False
    for part in range(len(row) - 1):
        x = snapped(points, part, true[part])
        changed |= x != row[part]
        row[part] = x
        start, stop = points.first[part], points.first[part + 1]
        if stop - start > 1:
            spacing = points.values[start + 1] - points.values[start]
            moved |= (
                abs(true[part] - before[part]) > 1e-9 * spacing
                and points.values[start] <= true[part] <= points.values[stop - 1]
            )
            left_its_point |= x != before[part]
            rounded |= abs(true[part] - x) > 1e-9 * spacing
    return changed, moved, moved and not left_its_point, rounded


@kernel
def merge(
    index: StateIndex, points: Points, batch: Batch, first: Ints, probs: Floats, conditions: Ints, steps: Floats,
    by_cost: bool, row: Floats, out: Merged,
) -> int:  # fmt: skip
    """Number the next states of a batch's `steps`, and write its outcomes to `out`. Returns how many there are.

    A pair's outcomes with the same next state are merged; with `by_cost`, only if their costs agree too.
    """
    call = size = 0
    for pair in range(len(batch.state)):
        low, high = first[batch.noise[pair]], first[batch.noise[pair] + 1]
        results, start, state = steps[call : call + high - low], size, -1
        call += high - low
        forbidden = False
        for k in range(high - low):
            forbidden |= results[k, -1] >= FORBIDDING
        for k in range(0 if forbidden else high - low):
            prob, cost = probs[low + k], results[k, -1]
            changed = False
            if len(points.values):
                before = index.rows[batch.state[pair]]
                changed, moved, undone, is_rounded = _round(points, before, results[k], row)
                out.rounding[0] += prob * moved
                out.rounding[1] += prob * undone
                out.rounding[2] += is_rounded
            else:
                for part in range(len(row) - 1):
                    changed |= row[part] != results[k, part]
                    row[part] = results[k, part] + 0.0
            if changed or state < 0 or row[-1] != conditions[low + k]:
                row[-1] = conditions[low + k]
                state = _number(index, row)
            out.pair_cost[pair] += prob * cost
            latest = index.latest[state]
            if not (start <= latest < size and out.next_state[latest] == state):
                latest = -1
            same = latest
            while by_cost and same >= 0 and out.cost[same] != cost:
                same = out.earlier[same]
            if same >= 0:
                out.prob[same] += prob
            else:
                out.next_state[size], out.prob[size], out.cost[size], out.earlier[size] = state, prob, cost, latest
                index.latest[state] = size
                size += 1
        out.sizes[pair] = size - start
    return size
