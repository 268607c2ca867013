"""The paper's f: the level that relative iterations subtract, and that converges to the average risk."""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats, Label
from risk_agents.labels.labels import Labels, summarise


class Reference(NamedTuple):
    """The mean if `state` is -1; the least entry at `state` if `action` is -1; else one entry."""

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
