"""Episodes in a model: the steps that end one lead to a free, absorbing state."""

import numpy as np

from risk_agents._types import Floats
from risk_agents.labels.labels import Labels
from risk_agents.mdp.outcomes import Rows


class _Added(str):
    """The label of a state that the package adds. Its type tells it from a user's state of the same name."""


# These come after the user's states, in this order. Only a log's model has the second, whose one action draws a start.
END, START = _Added("(end)"), _Added("(start)")


def n_own_states(states: Labels) -> int:
    """The number of the user's states, without END and START."""
    return len(states) - sum(isinstance(label, _Added) for label in states[-2:])


def own_states(states: Labels) -> Labels:
    """The user's states, without END and START."""
    n = n_own_states(states)
    return states if n == len(states) else Labels(states[:n])


def with_end(states: Labels, rows: Rows) -> tuple[Labels, Rows]:
    """Add the state END, which stays put at no cost. `rows` lead to it by the position past the last state."""
    end = np.array([len(states)])
    stays = Rows(end, np.array([0]), end, np.ones(1), np.zeros(1))
    return Labels((*states, END)), Rows.concatenate([rows, stays])


def restarting(rows: Rows, starts: Floats) -> Rows:
    """The rows without the end. A step that led there becomes one row for each possible start."""
    end, start_states = len(starts), np.flatnonzero(starts)
    rows = rows.take(rows.state < end)
    ends = rows.next_state == end
    repeats = np.where(ends, len(start_states), 1)
    rows = rows.take(np.repeat(np.arange(len(ends)), repeats))
    restarts = np.repeat(ends, repeats)
    rows.next_state[restarts] = np.tile(start_states, ends.sum())
    rows.prob[restarts] *= starts[rows.next_state[restarts]]
    return rows


def with_end_recognised(states: Labels, rows: Rows) -> tuple[Labels, Rows]:
    """Make a file's state "(end)" the state END, and move it last, if it stays put at no cost."""
    end = states.find(END)
    own = rows.take(rows.state == end)
    if end < 0 or len(states) == 1 or (own.next_state != end).any() or own.cost.any():
        return states, rows
    order = np.append(np.delete(np.arange(len(states)), end), end)
    position = np.argsort(order)
    rows = rows._replace(state=position[rows.state], next_state=position[rows.next_state])
    return Labels((*states.take(order[:-1]), END)), rows
