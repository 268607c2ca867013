"""A policy's Markov chain, worked on one strongly connected component at a time.

SciPy's constructors alone would cost a small model more than all of this, and its LU fills in across components.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.planning.components import tarjan

_LARGEST_BLOCK = 1500  # states, held as a dense square
_FREE_WORK, _WORK_PER_ENTRY = 4_000_000, 500  # multiplications, past which a sparse or iterative solver is faster


@dataclass(frozen=True, eq=False)
class Chain:
    """The moves that have weight, row by row."""

    first: Ints
    targets: Ints
    probs: Floats

    @classmethod
    def of(cls, model: Outcomes, share: Floats, weights: Floats) -> "Chain":
        """With `share` by pair, and `weights` by outcome."""
        first, pairs = np.empty(len(model.first_pair), np.int64), np.flatnonzero(share != 0)
        size = int((model.first_row[pairs + 1] - model.first_row[pairs]).sum())
        targets, probs = np.empty(size, np.int32), np.empty(size)
        _gather(model.first_pair, model.first_row, model.next_state, share, weights, first, targets, probs)
        return cls(first, targets[: first[-1]], probs[: first[-1]])

    def __len__(self) -> int:
        return len(self.first) - 1

    @cached_property
    def sources(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.first[1:] - self.first[:-1])

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(np.bincount(self.sources, self.probs * x[self.targets], len(self)), float)

    def matrix(self) -> Any:
        return sparse.csr_array((self.probs, self.targets, self.first.astype(np.int32)), shape=(len(self),) * 2)

    def only(self, moves: Bools) -> "Chain":
        return Chain(np.append(0, np.cumsum(moves))[self.first], self.targets[moves], self.probs[moves])

    @cached_property
    def _components(self) -> tuple[Ints, Ints, Bools]:
        """The states, by component and each after those it leads to; where each ends; and whether it can be left."""
        return tarjan(self.first, self.targets)[:3]

    @property
    def n_closed(self) -> int:
        return int(np.count_nonzero(~self._components[2]))

    def closed_classes(self) -> Ints:
        """For each state, the number of the class that it can never leave, from 0; -1 if it is transient."""
        (states, ends, leaves), classes = self._components, np.empty(len(self), np.int64)
        classes[states] = np.repeat(np.where(leaves, -1, np.cumsum(~leaves) - 1), np.diff(ends, prepend=0))
        return classes

    def least_reachable(self, values: Floats) -> Floats:
        least = np.array(values, float)
        _spread_least(self.first, self.targets, *self._components[:2], least)
        return least

    def solve(self, leak: Floats, right: Floats) -> Floats | None:
        """The x with leak * x + sum of prob * (x - x[target]) = right; None where that would take too long."""
        (states, ends, _), x = self._components, np.empty(len(self))
        if (size := max(ends[0], (ends[1:] - ends[:-1]).max(initial=0))) > _LARGEST_BLOCK:
            return None
        block, places = np.empty((size + 2, size)), np.full(len(self) + size, -1)
        budget = _FREE_WORK + _WORK_PER_ENTRY * len(self.probs)
        done = _eliminate(self.first, self.targets, self.probs, states, ends, leak, right, block, places, budget, x)
        return x if done else None


@kernel
def _gather(
    first_pair: Ints, first_row: Ints, next_state: Ints, share: Floats, weights: Floats,
    first: Ints, targets: Ints, probs: Floats,
) -> None:  # fmt: skip
    size = first[0] = 0
    for state in range(len(first) - 1):
        for pair in range(first_pair[state], first_pair[state + 1]):
            if share[pair] != 0:
                for row in range(first_row[pair], first_row[pair + 1]):
                    targets[size], probs[size] = next_state[row], share[pair] * weights[row]
                    size += probs[size] != 0
        first[state + 1] = size


@kernel
def _spread_least(first: Ints, targets: Ints, states: Ints, ends: Ints, least: Floats) -> None:
    start = 0
    for end in ends:
        found = np.inf
        for state in states[start:end]:
            found = min(found, least[state])
            for entry in range(first[state], first[state + 1]):
                found = min(found, least[targets[entry]])
        for state in states[start:end]:
            least[state] = found
        start = end


@kernel
def _eliminate(
    first: Ints, targets: Ints, probs: Floats, states: Ints, ends: Ints, leak: Floats, right: Floats,
    block: Floats, places: Ints, budget: int, x: Floats,
) -> bool:  # fmt: skip
    """Gaussian elimination that skips zeros. As in the GTH algorithm a pivot is a sum, so a tiny leak keeps its digits.

    Row k ends as x[k] = value[k] + block[k, k + 1 : reach[k]] @ x, whose weights add up to 1 - lost[k].
    """
    start, value, lost, reach = 0, block[-1], block[-2], places[len(x) :]
    for end in ends:
        size = end - start
        for k in range(size):
            places[states[start + k]] = start + k
        for i in range(size):
            state, row, low, high = states[start + i], block[i], i, i + 1
            total, out = right[state], leak[state]
            for j in range(size):
                row[j] = 0.0
            for entry in range(first[state], first[state + 1]):
                j = places[targets[entry]] - start
                if j < 0:
                    total, out = total + probs[entry] * x[targets[entry]], out + probs[entry]
                else:
                    row[j] += probs[entry]
                    low, high = min(low, j), max(high, j + 1)
            for k in range(low, i):
                weight = row[k]
                if weight != 0:
                    for column in range(np.uint64(k + 1), np.uint64(reach[k])):
                        row[column] += weight * block[k, column]
                    total, out, high = total + weight * value[k], out + weight * lost[k], max(high, reach[k])
                    budget -= reach[k] - k
            if budget < 0:
                return False
            pivot = out
            for j in range(i + 1, high):
                pivot += row[j]
            for j in range(i + 1, high):
                row[j] /= pivot
            value[i], lost[i], reach[i] = total / pivot, out / pivot, high
        for i in range(size - 1, -1, -1):
            total = value[i]
            for j in range(i + 1, reach[i]):
                total += block[i, j] * value[j]
            x[states[start + i]] = value[i] = total
        start = end
    return True
