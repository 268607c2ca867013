"""The form in which all experience reaches a learner."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._types import Bools, Floats, Ints

STARTS, TERMINATED = 1, 2  # the bits of `flags`: an episode's first step, and a step that ends it


class Transitions(NamedTuple):
    """Equal-length columns, with states and actions as positions. A terminated step leads to the next start."""

    state: Ints
    action: Ints
    cost: Floats
    next_state: Ints
    flags: Ints = None  # type: ignore[assignment]  # pickles of early releases lack it

    @classmethod
    def of(
        cls, state: ArrayLike, action: ArrayLike, cost: ArrayLike, next_state: ArrayLike, flags: ArrayLike | None = None
    ) -> "Transitions":
        """Convert the columns to the one set of types that the kernels are compiled for."""
        s, a, y = (np.require(column, np.int32, ["C", "W"]) for column in (state, action, next_state))
        flags = np.zeros(len(s), np.int8) if flags is None else np.require(flags, np.int8, ["C", "W"])
        return cls(s, a, np.require(cost, float, ["C", "W"]), y, flags)

    @classmethod
    def empty(cls, size: int = 0) -> "Transitions":
        return cls.of(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), np.empty(size, np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Transitions"]) -> "Transitions":
        return parts[0] if len(parts) == 1 else cls.of(*map(np.concatenate, zip(cls.empty(), *parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def starts(self) -> Bools:
        return np.asarray(self.flags & STARTS > 0)

    @property
    def terminated(self) -> Bools:
        return np.asarray(self.flags & TERMINATED > 0)

    def take(self, which: Ints | Bools | slice) -> "Transitions":
        return Transitions.of(*(column[which] for column in self))

    def renumbered(self, states: Ints, actions: Ints) -> "Transitions":
        """Return the transitions with each position replaced by its entry in `states` or `actions`."""
        return Transitions.of(states[self.state], actions[self.action], self.cost, states[self.next_state], self.flags)

    def ending_in(self, end: int) -> "Transitions":
        """Return the transitions with the terminated ones leading to the position `end`, in place of a start."""
        return self._replace(next_state=np.where(self.terminated, np.int32(end), self.next_state))

    def among_seen_states(self) -> tuple[Ints, "Transitions"]:
        """Return the states that occur, and the transitions with their positions among those."""
        occurs = np.zeros(max(self.state.max(initial=0), self.next_state.max(initial=0)) + 1, bool)
        occurs[self.state] = occurs[self.next_state] = True
        seen = np.flatnonzero(occurs)
        position = np.empty(len(occurs), np.int32)
        position[seen] = np.arange(len(seen))
        return seen, self._replace(state=position[self.state], next_state=position[self.next_state])


def flags_of(starts: Any, terminated: Any) -> Any:
    """Return the flags of one step from two booleans, or those of many steps from two arrays."""
    return STARTS * starts + TERMINATED * terminated


def restarts(terminated_rows: Ints, start_rows: Ints, start_states: Ints) -> Ints:
    """Return the state after each terminated row: the next start in the log.

    The rows after the last start take the log's first starts in turn.
    """
    following = np.searchsorted(start_rows, terminated_rows, "right")
    late = following == len(start_rows)
    following[late] = np.arange(late.sum()) % len(start_rows)
    return start_states[following]


def restarted(steps: Transitions) -> Transitions:
    """Make each terminated step lead to the next start, in place. The steps must be in order."""
    ends, starts = np.flatnonzero(steps.terminated), np.flatnonzero(steps.starts)
    if len(ends):
        if not len(starts):
            raise ValueError("An episode ends in this data, but none starts, so what follows it is unknown.")
        steps.next_state[ends] = restarts(ends, starts, steps.state[starts])
    return steps
