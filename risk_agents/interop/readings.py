"""The values of spaces that cannot be listed: as rows of numbers, and as a model's labels."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from risk_agents._limits import MOST_READINGS
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.interop.protocols import Space
from risk_agents.interop.spaces import FiniteSpace, table_spaces
from risk_agents.labels.labels import Labels


def _parts(space: Space) -> dict[Any, Space]:
    """Return the parts of a `Dict` by sorted key, or of a `Tuple` by index. A space of numbers has none."""
    if isinstance(space, spaces.Dict):
        return {key: space[key] for key in sorted(space.spaces)}
    if isinstance(space, spaces.Tuple):
        return dict(enumerate(space))
    if space.shape is None or np.dtype(space.dtype).kind not in "biuf":
        raise TypeError(f"The values of {space} are no fixed number of readings. Wrap it with TransformObservation.")
    return {}


def n_readings(space: Space) -> int:
    """Return how many numbers one value of the space has."""
    if parts := _parts(space):
        return sum(map(n_readings, parts.values()))
    return math.prod(space.shape or ())


def as_readings(space: Space, values: Any) -> Floats:
    """Return a row of numbers for one value, or for each value of a batch."""
    if parts := _parts(space):
        return np.hstack([as_readings(part, values[key]) for key, part in parts.items()])
    return np.asarray(values).reshape(-1, n_readings(space))


def from_readings(space: Any, rows: Floats) -> Any:
    """The inverse of `as_readings`. A 2-d array gives a batch, and a 1-d array gives one value."""
    if parts := _parts(space):
        pieces = np.split(rows, np.cumsum([n_readings(part) for part in parts.values()])[:-1], axis=-1)
        by_key = {key: from_readings(parts[key], piece) for key, piece in zip(parts, pieces, strict=True)}
        return by_key if isinstance(space, spaces.Dict) else tuple(by_key.values())
    values = rows.reshape((*rows.shape[:-1], *space.shape)).astype(space.dtype)
    return values if isinstance(space, spaces.Box) else values[()]


class SeenValues:
    """Stands in for a `FiniteSpace` where the values cannot be listed, by numbering them as they are seen.

    A value's label is its one reading, or a flat tuple of its readings.
    """

    def __init__(self, space: Space) -> None:
        self.space, self._width = space, n_readings(space)
        self._labels: list[Label] = []
        self._positions: dict[Label, int] = {}

    def positions(self, values: Any) -> Ints:
        rows = as_readings(self.space, values)
        if not (finite := np.isfinite(rows).all(axis=1)).all():
            raise ValueError(f"A log needs finite readings; got {rows[finite.argmin()]}.")
        if (len(self._labels) + len(rows)) * self._width > MOST_READINGS:
            raise ValueError(f"A log holds at most {MOST_READINGS:,} readings, and each record has {self._width:,}.")
        labels = rows[:, 0].tolist() if self._width == 1 else list(map(tuple, rows.tolist()))
        for label in labels:
            if self._positions.setdefault(label, len(self._labels)) == len(self._labels):
                self._labels.append(label)
        return np.array([self._positions[label] for label in labels], np.int64)

    def position_finder(self) -> Callable[[Any], int]:
        return lambda value: int(self.positions(value).item())

    def labels_at(self, positions: Ints) -> Labels:
        return Labels(self._labels[position] for position in positions.tolist())

    @property
    def labels(self) -> Labels:
        return Labels(self._labels)

    def to_gymnasium(self) -> Space:
        return self.space


Numbered = FiniteSpace | SeenValues


def numbered_spaces(observations: Space, actions: Space) -> tuple[Numbered, Numbered]:
    """Return the spaces as `FiniteSpace`s if a table fits them. Otherwise values are numbered as they are seen."""
    try:
        return table_spaces(observations, actions)
    except (TypeError, ValueError):
        if isinstance(actions, spaces.Discrete):
            return SeenValues(observations), FiniteSpace.of(actions)
        return SeenValues(observations), SeenValues(actions)


def is_continuous(space: Space) -> bool:
    """Whether the space is, or has a part that is, a `Box` of real numbers or one without bounds."""
    if isinstance(space, spaces.Dict):
        return any(map(is_continuous, space.values()))
    return isinstance(space, spaces.Box) and (space.dtype.kind == "f" or not space.is_bounded())


def as_values(space: Any, labels: Sequence[Label], role: str) -> Any:
    """Return a model's labels as a batch of the space's values. The parts of a `Dict` go by sorted key."""
    if isinstance(space, spaces.Dict) and all(isinstance(each, tuple) and len(each) == len(space) for each in labels):
        parts = zip(sorted(space.spaces), zip(*labels, strict=True), strict=True)
        return {key: as_values(space[key], column, role) for key, column in parts}
    try:
        return np.array(list(labels), float).reshape(len(labels), *space.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The policy's space {space} does not fit the model's {role}s, such as {labels[0]!r}. Label them by their "
            "values: numbers, or tuples of numbers."
        ) from None


def nearest_actions(space: Space, picked: ArrayLike, actions: Sequence[Label], allowed: Bools) -> Ints:
    """Return, for each state, the position of the allowed action that is nearest to the one `picked` there."""
    points = as_values(space, actions, "action").reshape(len(actions), -1)
    picked = np.reshape(picked, (len(allowed), -1))
    distances = np.stack([np.square(picked - point).sum(axis=1) for point in points], axis=1)
    if not np.isfinite(distances).all():
        raise ValueError("The policy picks an action that is not finite.")
    return np.asarray(np.where(allowed, distances, np.inf).argmin(axis=1))
