"""Graph searches on a model: which states can be reached, and which classes cannot be left."""

import numpy as np
from scipy import sparse

from risk_agents._types import Bools, Ints
from risk_agents.mdp.outcomes import Outcomes, Rows


def graph_of(n: int, sources: Ints, targets: Ints) -> sparse.csr_array:
    """The directed graph on n states with these edges, in the form that `scipy.sparse.csgraph` takes."""
    edges = sources.astype(np.int32), targets.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(sources), bool), edges), shape=(n, n))
    graph.sum_duplicates()  # SciPy 1.13 keeps them, and its search for components then never ends
    return graph


def reachable(n: int, sources: Ints, targets: Ints, starts: Ints) -> Bools:
    """The states that the edges lead to from any of `starts`."""
    from scipy.sparse.csgraph import breadth_first_order

    # One more state, n, leads to all the starts.
    graph = graph_of(n + 1, np.concatenate([sources, np.full(len(starts), n)]), np.concatenate([targets, starts]))
    reached = np.zeros(n + 1, bool)
    reached[breadth_first_order(graph, n, return_predecessors=False)] = True
    return reached[:n]


def closed_classes(n: int, sources: Ints, targets: Ints) -> Ints:
    """For each state, a number for the class that it can never leave; -1 if it is transient."""
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(graph_of(n, sources, targets), connection="strong")
    leaky = component[sources[component[sources] != component[targets]]]
    return np.where(np.isin(component, leaky), -1, component)


def drop_dead_ends(model: Outcomes, pairs: Bools, needs_all: bool) -> Bools:
    """Those of `pairs` that can be followed for ever. With `needs_all`, a state that loses one pair loses them all."""
    while True:
        alive = np.bincount(model.state, pairs) > 0
        lost = pairs & ~np.logical_and.reduceat(alive[model.next_state], model.first_row[:-1])
        if not lost.any():
            return pairs
        if needs_all:
            lost = (np.bincount(model.state, lost) > 0)[model.state]
        pairs = pairs & ~lost


def restricted(rows: Rows, kept: Bools) -> Rows:
    """The rows of a closed set of states, renumbered."""
    position = np.cumsum(kept) - 1
    rows = rows.take(kept[rows.state])
    return rows._replace(state=position[rows.state], next_state=position[rows.next_state])
