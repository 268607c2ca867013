"""A log's labels as a network's inputs and outputs. Saved files name `LogCoding`, so it stays importable from here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from risk_agents._types import Floats, Ints, Label
from risk_agents.interop.readings import as_readings, from_readings, n_readings
from risk_agents.labels.labels import Labels, summarise

_MAX_NAMES = 1000  # of actions, or in a column of text


@dataclass(frozen=True)
class LogCoding:
    """The encoding of a log that came with no spaces. A column of text is one-hot encoded, and actions are numbered."""

    names: tuple[Labels | None, ...]  # for each column of the states; None for one of numbers
    actions: Labels

    @classmethod
    def of(cls, states: Labels, actions: Labels) -> Self:
        if len(actions) > _MAX_NAMES:
            raise ValueError(
                f"The log has {len(actions):,} different actions. Put them in a few bins, with "
                "TransitionLog.read(path, bins={'action': 10}) or --bins action=10."
            )
        return cls(tuple(map(_names_in, _as_table(states).T)), actions)

    def spaces(self) -> tuple[spaces.Box, spaces.Space[Any]]:
        """The spaces of the encoded states and actions."""
        width = sum(len(names) if names else 1 for names in self.names)
        return spaces.Box(-np.inf, np.inf, (width,)), spaces.Discrete(len(self.actions))

    def encode_states(self, observation: Label) -> Floats:
        """The network's input for one state, or a row for each state of a batch."""
        table, width = np.asarray(observation, object), len(self.names)
        if table.ndim == 1 and table.size and isinstance(table[0], tuple):  # as a log's `states`
            table = _as_table(table.tolist())
        is_single = table.ndim <= 1 and table.size == width
        is_batch = table.shape[1:] == (width,) or table.ndim == width == 1
        if not (is_single or is_batch):
            raise ValueError(f"The log's states have {width} readings each; got the shape {table.shape}.")
        columns = zip(table.reshape(-1, width).T, self.names, strict=True)
        rows = np.column_stack([_encode_column(column, names) for column, names in columns])
        return rows[0] if is_single else rows

    def decode_actions(self, positions: Ints) -> Label:
        return self.actions.to_array()[positions]

    def encode_log(self, states: Labels, actions: Labels) -> tuple[Floats, Ints]:
        """A row of readings for each of a log's states, and the network's output for each of its actions."""
        return self.encode_states(_as_table(states)), _positions(actions, self.actions)


def encode_log_for_spaces(
    states: Labels, actions: Labels, observation_space: spaces.Space[Any], n_actions: int
) -> tuple[Floats, Ints]:
    """As `LogCoding.encode_log`, for an agent that has an environment's spaces."""
    table = _as_table(states)
    if table.shape[1] == n_readings(observation_space) and not any(map(_names_in, table.T)):
        rows = table.astype(float)
        if _fits(observation_space, rows):
            return rows, _positions(actions, Labels(range(n_actions)))
    raise ValueError(
        f"The log's states, such as {states[0]!r}, do not fit the agent's space {observation_space}. With env=None, "
        "the agent takes its spaces from the log."
    )


def as_observation(space: spaces.Space[Any], given: Label) -> Label:
    """A log's flat state, or a batch of them, in the shape of the space. Anything else is returned as it is."""
    if isinstance(given, dict) or (isinstance(given, tuple) and any(isinstance(part, dict) for part in given)):
        return given
    rows = np.array(given.tolist()) if isinstance(given, np.ndarray) and given.dtype == object else np.asarray(given)
    if space.shape is not None and rows.shape[rows.ndim - len(space.shape) :] == space.shape:
        return rows
    width = n_readings(space)
    if width == 1 and rows.shape[-1:] != (1,):
        rows = rows[..., None]
    return from_readings(space, rows) if rows.ndim <= 2 and rows.shape[-1:] == (width,) else given


def _fits(space: spaces.Space[Any], rows: Floats) -> bool:
    """Whether the space can hold these readings. The bounds of a `Box` do not matter to a network."""
    if not np.allclose(as_readings(space, from_readings(space, rows)), rows):
        return False
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):  # a value past the end has no one-hot input
        return all(space.contains(from_readings(space, row)) for row in (rows.min(axis=0), rows.max(axis=0)))
    return True


def _as_table(states: Sequence[Label]) -> NDArray[np.object_]:
    """A row for each state, and a column for each of its readings."""
    rows = [list(_flatten(state)) for state in states]
    if len(set(map(len, rows))) > 1:
        raise ValueError("A neural agent needs the same number of readings in every state of the log.")
    return np.array(rows, object)


def _flatten(label: Label) -> Iterator[Label]:
    if isinstance(label, tuple | list):
        for part in label:
            yield from _flatten(part)
    else:
        yield label


def _names_in(column: NDArray[np.object_]) -> Labels | None:
    """The distinct values of a column of text, sorted, or None for a column of numbers."""
    if all(isinstance(cell, int | float) for cell in column):
        return None
    names = Labels.sorted(column)
    if len(names) > _MAX_NAMES or any(isinstance(name, float) for name in names):
        text = [name for name in names if not isinstance(name, int | float)]
        raise ValueError(
            f"A state's column must hold numbers, or a few names; one has {summarise(text, 3)} among many."
        )
    return names


def _encode_column(column: NDArray[np.object_], names: Labels | None) -> Floats:
    if names:
        return np.eye(len(names))[[names.index(cell) for cell in column]]
    try:
        return np.asarray(column, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"A reading must be a number, as in the log: {error}.") from None


def _positions(actions: Labels, known: Labels) -> Ints:
    positions = known.find_all(actions)
    if positions.min() < 0:
        raise ValueError(f"The log has the action {actions[positions.argmin()]!r}; the agent's are {summarise(known)}.")
    return positions
