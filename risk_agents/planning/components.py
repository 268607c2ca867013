"""A model's strongly connected components, and an order in which values propagate far within one sweep."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.mdp.outcomes import Outcomes


class Components(NamedTuple):
    core: Ints  # the states of the components that cannot be left
    others: Ints  # the rest, component by component, each after those that it leads to
    first: Ints  # where each of those components starts in `others`, and one past the end


def tarjan(edges: Ints, targets: Ints) -> tuple[Ints, Ints, Bools, Ints]:
    """The states by component, where each component ends, whether it can be left, and each state's depth."""
    n = len(edges) - 1
    (states, ends, depth), leaves = np.empty((3, n), np.int32), np.zeros(n, bool)
    count = _tarjan(edges, targets, np.zeros((5, n), np.int32), np.empty(n, np.int64), depth, states, ends, leaves)
    return states, ends[:count], leaves[:count], depth


def components_of(model: Outcomes) -> Components:
    edges = model.first_row[model.first_pair]
    states, ends, leaves, depth = tarjan(edges, model.next_state)
    sizes = np.diff(ends, prepend=0)
    is_other = np.repeat(leaves, sizes)
    core = states[~is_other]
    if (period := _period(edges, model.next_state, depth, core)) > 1:  # seasons: sweep the year backwards
        core = core[np.argsort(-depth[core] % period, kind="stable")]
    return Components(core, states[is_other], np.concatenate([[0], np.cumsum(sizes[leaves])]))


def homing_policy(model: Outcomes, home: int) -> Floats:
    """A shortest-path policy. By pair, 1 for the action after which `home` is the fewest steps away, on average."""
    from scipy.sparse.csgraph import dijkstra

    n = len(model.first_pair) - 1
    graph = sparse.csr_array((model.prob, model.next_state, model.first_row[model.first_pair].astype(np.int32)), (n, n))
    steps = np.minimum(dijkstra(graph.T, indices=home, unweighted=True), n)
    expected = np.add.reduceat(model.prob * steps[model.next_state], model.first_row[:-1])
    share = np.zeros(len(expected))
    share[np.lexsort((expected, model.state))[model.first_pair[:-1]]] = 1.0
    return share


@kernel
def _tarjan(
    edges: Ints, targets: Ints, work: Ints, cursor: Ints, depth: Ints, states: Ints, ends: Ints, leaves: Bools
) -> int:
    """Tarjan's search. Unlike SciPy's, it also gives the order in which states finish: successors mostly first."""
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
                    place[here] = ~place[here] if place[here] >= 0 else place[here]  # it leaves its component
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


@kernel
def _period(edges: Ints, targets: Ints, depth: Ints, core: Ints) -> int:
    period = 0
    for state in core:
        for row in range(edges[state], edges[state + 1]):
            gap = np.int64(depth[state] + 1 - depth[targets[row]])
            if period == 0 or gap % period:
                period = math.gcd(period, gap)
            if period == 1:
                return 1
    return period
