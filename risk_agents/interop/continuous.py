"""A model's labels as values of a `Box` of real numbers, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from risk_agents._types import Bools, Ints, Label
from risk_agents.interop.protocols import Space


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
