"""Episodes in a model: the steps that end one lead to a free, absorbing state."""

from typing import Any

import numpy as np

from risk_agents.labels.labels import Labels
from risk_agents.mdp.outcomes import Rows


class _Added(str):
    """A state of our own making, whatever the user's are called."""


# These come after the user's states, in this order. Only a log's model has the second, whose one action draws a start.
END, START = _Added("(end)"), _Added("(start)")


def n_own_states(states: Labels) -> int:
    return len(states) - sum(isinstance(label, _Added) for label in states[-2:])


def own_states(states: Labels) -> Labels:
    return states if (n := n_own_states(states)) == len(states) else Labels(states[:n])


def with_end(states: Labels, rows: Rows) -> tuple[Labels, Rows]:
    """For rows in which the position past the last state stands for the end."""
    columns: Any = zip(rows, (len(states), 0, len(states), 1.0, 0.0), strict=True)
    return Labels((*states, END)), Rows(*(np.append(column, last) for column, last in columns))
