"""A log's labels as a network's inputs and outputs. Saved files name `LogCoding`, so it stays importable from here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from risk_agents._types import Floats, Ints, Label
from risk_agents.interop.readings import as_readings, from_readings, n_readings
from risk_agents.labels.labels import Labels, summarise

_MOST_NAMES = 1000  # of actions, or in a column of text


def _flat(label: Label) -> Iterator[Any]:
    if isinstance(label, tuple | list):
        for part in label:
            yield from _flat(part)
    else:
        yield label


def _as_table(states: Sequence[Label]) -> Any:
    rows = [list(_flat(state)) for state in states]
    if len(set(map(len, rows))) > 1:
        raise ValueError("A neural agent needs the same number of readings in every state of the log.")
    return np.array(rows, object)


def _names_in(column: Any) -> Labels | None:
    if all(isinstance(cell, int | float) for cell in column):
        return None
    names = Labels.sorted(column)
    if len(names) > _MOST_NAMES or any(isinstance(name, float) for name in names):
        text = [name for name in names if not isinstance(name, int | float)]
        raise ValueError(
            f"A state's column must hold numbers, or a few names; one has {summarise(text, 3)} among many."
        )
    return names


@dataclass(frozen=True)
class LogCoding:
    """For a log that came with no spaces. A column of text is one-hot encoded."""

    names: tuple[Labels | None, ...]  # by column
    actions: Labels

    @classmethod
    def of(cls, states: Labels, actions: Labels) -> Self:
        if len(actions) > _MOST_NAMES:
            raise ValueError(
                f"The log has {len(actions):,} different actions. Put them in a few bins, with "
                "TransitionLog.read(path, bins={'action': 10}) or --bins action=10."
            )
        return cls(tuple(map(_names_in, _as_table(states).T)), actions)

    def spaces(self) -> tuple[Any, Any]:
        width = sum(len(names) if names else 1 for names in self.names)
        return spaces.Box(-np.inf, np.inf, (width,)), spaces.Discrete(len(self.actions))

    def inputs(self, observation: Any) -> Floats:
        """For one state, or a batch with a row for each."""
        table, width = np.asarray(observation, object), len(self.names)
        if table.ndim == 1 and table.size and isinstance(table[0], tuple):  # as a log's `states`
            table = _as_table(table.tolist())
        is_one = table.ndim <= 1 and table.size == width
        if not (is_one or table.shape[1:] == (width,) or table.ndim == width == 1):
            raise ValueError(f"The log's states have {width} readings each; got the shape {table.shape}.")
        columns = table.reshape(-1, width).T
        rows = np.column_stack([_coded(*each) for each in zip(columns, self.names, strict=True)])
        return rows[0] if is_one else rows

    def labels(self, positions: Any) -> Any:
        return self.actions.to_array()[positions]

    def of_log(self, states: Labels, actions: Labels) -> tuple[Floats, Ints]:
        return self.inputs(_as_table(states)), _positions(actions, self.actions)


def _coded(column: Any, names: Labels | None) -> Floats:
    if names:
        return np.eye(len(names))[[names.index(cell) for cell in column]]
    try:
        return np.asarray(column, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"A reading must be a number, as in the log: {error}.") from None


def _positions(actions: Labels, known: Labels) -> Ints:
    if (positions := known.find_all(actions)).min() < 0:
        raise ValueError(f"The log has the action {actions[positions.argmin()]!r}; the agent's are {summarise(known)}.")
    return positions


def in_spaces(states: Labels, actions: Labels, observation_space: Any, action_space: Any) -> tuple[Floats, Ints]:
    """As `LogCoding.of_log`, for an agent that has an environment's spaces."""
    table = _as_table(states)
    if table.shape[1] == n_readings(observation_space) and not any(map(_names_in, table.T)):
        rows = table.astype(float)
        kept = as_readings(observation_space, from_readings(observation_space, rows))
        if np.allclose(kept, rows) and _counts_fit(observation_space, rows):
            return rows, _positions(actions, Labels(range(action_space.n)))
    raise ValueError(
        f"The log's states, such as {states[0]!r}, do not fit the agent's space {observation_space}. With env=None, "
        "the agent takes its spaces from the log."
    )


def as_observation(space: Any, given: Any) -> Any:
    """A log's state, or a batch of them, is flat whatever the space. Anything else is left as it is."""
    if isinstance(given, dict) or (isinstance(given, tuple) and any(isinstance(part, dict) for part in given)):
        return given
    rows = np.array(given.tolist()) if isinstance(given, np.ndarray) and given.dtype == object else np.asarray(given)
    if space.shape is not None and rows.shape[rows.ndim - len(space.shape) :] == space.shape:
        return rows
    rows = rows[..., None] if n_readings(space) == 1 and rows.shape[-1:] != (1,) else rows
    return from_readings(space, rows) if rows.ndim <= 2 and rows.shape[-1:] == (n_readings(space),) else given


def _counts_fit(space: Any, rows: Floats) -> bool:
    """A `Box`'s bounds do not matter to a network, but a count past its end has no input."""
    extremes = (from_readings(space, row) for row in (rows.min(axis=0), rows.max(axis=0)))
    return not isinstance(space, spaces.Discrete | spaces.MultiDiscrete) or all(map(space.contains, extremes))
