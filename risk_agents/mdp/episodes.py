"""Episodes in a model: the steps that end one lead to a free, absorbing state."""

from typing import Any

import numpy as np

from risk_agents._types import Floats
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


def restarting(rows: Rows, starts: Floats) -> Rows:
    """With each step that ends an episode leading to a fresh start, and without the rows of the end itself."""
    rows, firsts = rows.take(rows.state < len(starts)), np.flatnonzero(starts)
    ends = rows.next_state == len(starts)
    repeats = np.where(ends, len(firsts), 1)
    rows, restarts = rows.take(np.repeat(np.arange(len(ends)), repeats)), np.repeat(ends, repeats)
    rows.next_state[restarts] = np.tile(firsts, ends.sum())
    rows.prob[restarts] *= starts[rows.next_state[restarts]]
    return rows


def with_end_recognised(states: Labels, rows: Rows) -> tuple[Labels, Rows]:
    """For a file, in which the end is only a name: a free, absorbing state called "(end)" is the end."""
    end = states.find(END)
    own = rows.take(rows.state == end)
    if end < 0 or len(states) == 1 or (own.next_state != end).any() or own.cost.any():
        return states, rows
    order = np.append(np.delete(np.arange(len(states)), end), end)
    position = np.argsort(order)
    rows = rows._replace(state=position[rows.state], next_state=position[rows.next_state])
    return Labels((*states.take(order[:-1]), END)), rows
