"""A policy's Markov chain, and its strongly connected components.

It is held in plain arrays, since SciPy's constructors alone would slow a small model down.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.outcomes import Outcomes


@dataclass(frozen=True, eq=False)
class Chain:
    """A transition matrix in compressed sparse rows. State i has the moves from `first[i]` to `first[i + 1]`."""

    first: Ints
    targets: Ints
    probs: Floats

    @classmethod
    def of(cls, model: Outcomes, share: Floats, weights: Floats) -> "Chain":
        """The chain of the policy `share`, in which the model's rows have the probabilities `weights`."""
        first, pairs = np.empty(len(model.first_pair), np.int64), np.flatnonzero(share != 0)
        size = int((model.first_row[pairs + 1] - model.first_row[pairs]).sum())
        targets, probs = np.empty(size, np.int32), np.empty(size)
        _gather(model.first_pair, model.first_row, model.next_state, share, weights, first, targets, probs)
        return cls(first, targets[: first[-1]], probs[: first[-1]])

    def __len__(self) -> int:
        return len(self.first) - 1

    @cached_property
    def sources(self) -> Ints:
        """The state that each move starts from."""
        return np.repeat(np.arange(len(self)), self.first[1:] - self.first[:-1])

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(np.bincount(self.sources, self.probs * x[self.targets], len(self)), float)

    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.probs, self.targets, self.first.astype(np.int32)), shape=(len(self),) * 2)

    def transposed(self) -> "Chain":
        matrix = self.matrix().T.tocsr()
        return Chain(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)

    def only(self, moves: Bools) -> "Chain":
        """The chain with only these moves."""
        return Chain(np.append(0, np.cumsum(moves))[self.first], self.targets[moves], self.probs[moves])

    @cached_property
    def components(self) -> tuple[Ints, Ints, Bools]:
        """The first three results of `tarjan`."""
        return tarjan(self.first, self.targets)[:3]

    @property
    def n_closed(self) -> int:
        """The number of classes that cannot be left."""
        return int(np.count_nonzero(~self.components[2]))

    def closed_classes(self) -> Ints:
        """For each state, the number of the class that it can never leave, from 0; -1 if it is transient."""
        states, ends, leaves = self.components
        classes = np.empty(len(self), np.int64)
        classes[states] = np.repeat(np.where(leaves, -1, np.cumsum(~leaves) - 1), np.diff(ends, prepend=0))
        return classes

    def reaches(self, states: Bools) -> Bools:
        """For each state, whether it can get to any of `states`."""
        return np.asarray(self.least_reachable(np.where(states, 0.0, 1.0)) == 0)

    def least_reachable(self, values: Floats) -> Floats:
        """For each state, the least of `values` over the states that it can get to, itself included."""
        least = np.array(values, float)
        _propagate_least(self.first, self.targets, *self.components[:2], least)
        return least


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
                    size += probs[size] != 0  # a move without weight is overwritten by the next
        first[state + 1] = size


@kernel
def _propagate_least(first: Ints, targets: Ints, states: Ints, ends: Ints, least: Floats) -> None:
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


def tarjan(edges: Ints, targets: Ints) -> tuple[Ints, Ints, Bools, Ints]:
    """The strongly connected components of a graph in compressed sparse rows.

    Returns the states, ordered by component, with each component after those that it leads to; where each component
    ends in that order; whether each can be left; and each state's depth in the search.
    """
    n = len(edges) - 1
    states, ends, depth = np.empty((3, n), np.int32)
    leaves = np.zeros(n, bool)
    count = _tarjan(edges, targets, np.zeros((5, n), np.int32), np.empty(n, np.int64), depth, states, ends, leaves)
    return states, ends[:count], leaves[:count], depth


@kernel
def _tarjan(
    edges: Ints, targets: Ints, work: Ints, cursor: Ints, depth: Ints, states: Ints, ends: Ints, leaves: Bools
) -> int:
    """Tarjan's search. Unlike SciPy's, it also gives the order in which states finish: successors mostly first.

    `low` is -1 once a state's component is complete. `place` is the height of the stack `finished` when a state is
    entered; its bits are inverted once the state is known to lead out of its component.
    """
    entered, low, path, finished, place = work[0], work[1], work[2], work[3], work[4]
    clock = n_finished = n_done = count = 0
    for root in range(len(depth)):
        if entered[root]:
            continue
        top, state = -1, root
        while True:
            if state >= 0:
                clock, top = clock + 1, top + 1
                entered[state] = low[state] = clock
                path[top], cursor[top], depth[state], place[state] = state, edges[state], top, n_finished
            here, state = path[top], -1
            for row in range(cursor[top], edges[here + 1]):
                target = targets[row]
                if entered[target] == 0:
                    state, cursor[top] = target, row  # it is looked at again once it has finished
                    break
                if low[target] < 0:
                    if place[here] >= 0:
                        place[here] = ~place[here]
                else:
                    low[here] = min(low[here], low[target])
            if state >= 0:
                continue
            finished[n_finished] = here
            n_finished += 1
            if low[here] == entered[here]:
                start = place[here] if place[here] >= 0 else ~place[here]
                for i in range(start, n_finished):
                    states[n_done], low[finished[i]] = finished[i], -1
                    leaves[count] |= place[finished[i]] < 0
                    n_done += 1
                ends[count], n_finished, count = n_done, start, count + 1
            top -= 1
            if top < 0:
                break
    return count
