"""The paper's iterations, and a damped one, for the average risk optimality equation (Section 2.3):

    g + h(x) = (Th)(x) = min_a risk(cost + h(x') | x, a)

T is the paper's G. Each iteration yields (v, Tv - v, its estimate of g) for ever.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats, Label
from risk_agents.labels.labels import Labels, summarise
from risk_agents.mdp.model import pair_table
from risk_agents.planning.bellman import Bellman

Iterates = Iterator[tuple[Floats, Floats, float]]


class Reference(NamedTuple):
    """The paper's f: the level that relative iterations subtract, and that converges to the average risk.

    It is the mean if `state` is -1; the least entry at `state` if `action` is -1; and else one entry.
    """

    state: int = -1
    action: int = -1

    @classmethod
    def parse(cls, reference: Label, states: Labels, actions: Labels, allowed: Bools) -> "Reference":
        """From None or "mean", a state, or a (state, action) pair."""
        if reference is None or (isinstance(reference, str) and reference == "mean"):
            return cls()
        if reference in states:
            return cls(states.index(reference))
        if isinstance(reference, tuple | list) and len(reference) == 2:
            found = cls(states.find(reference[0]), actions.find(reference[1]))
            if min(found) >= 0 and allowed[found]:
                return found
        raise ValueError(
            f"reference must be 'mean', a state, or an allowed (state, action) pair; got {reference!r}. "
            f"The states are {summarise(states)}."
        )

    def of_values(self, v: Floats) -> float:
        return float(v.mean() if self.state < 0 else v[self.state])

    def of_table(self, q: Floats) -> float:
        if self.state < 0:
            return float(q.mean(where=q < np.inf))
        return float(q[self.state].min() if self.action < 0 else q[self])


def relative_value_iteration(bellman: Bellman, f: Reference) -> Iterates:
    """Section 3.1, Algorithm 1. V converges to h, and f(V) to g.

    V <- TV - f(V)
    """
    v = np.zeros(bellman.n_states)
    while True:
        residual = bellman.residual(v)
        following = v + (residual - f.of_values(v))
        yield v, residual, f.of_values(following)
        v = following


def relative_q_iteration(bellman: Bellman, f: Reference) -> Iterates:
    """Section 3.2, Algorithm 2. min Q converges to h, and f(Q) to g.

        Q(x, a) <- risk(cost + min Q(x', .) | x, a) - f(Q)

    min Q is held as v + level, or a big-M cost in f(Q) would take its digits.
    """
    v, level, estimate = np.zeros(bellman.n_states), 0.0, 0.0
    while True:
        advantages = pair_table(bellman.mdp, bellman.advantages(v))  # risk(cost + v(x')) - v(x)
        residual = advantages.min(axis=1)
        level -= estimate  # - f(Q)
        estimate = f.of_table(v[:, None] + advantages) + level  # f of the new Q
        yield v, residual, estimate
        growth = f.of_values(residual)
        v, level = v + (residual - growth), level + growth


def value_iteration(bellman: Bellman, f: Reference) -> Iterates:
    """V <- TV, with the estimate f(V) / n. The growing level is kept apart, so that it costs no digits."""
    v, level = np.zeros(bellman.n_states), 0.0
    for n in itertools.count(1):
        residual = bellman.residual(v)
        growth = f.of_values(residual)
        level += growth
        yield v, residual, level / n
        v = v + (residual - growth)


def damped_iteration(bellman: Bellman, v: Floats, weight: float) -> Iterates:
    """V <- V + weight (TV - V), kept centred. A weight below 1 is the aperiodicity transformation."""
    while True:
        residual = bellman.residual(v)
        yield v, residual, float(residual.max() + residual.min()) / 2
        v = v + weight * (residual - residual.mean())
