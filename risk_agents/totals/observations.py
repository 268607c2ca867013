"""Observations with the budget and the step added, in a form that the same policy class still takes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from risk_agents._types import Floats, Ints

_RESOLUTIONS = np.array([0.25, 1.0, 4.0])  # so that a network can tell budgets apart even if the scale is rough
_N_FEATURES = len(_RESOLUTIONS) + 1
_KEY = "total_risk"
_SHORT_EPISODE = 10  # steps; without a time limit, the step's feature is halfway there


class Augmenter:
    """An image gets more channels and a `Dict` another key. Any other observation is flattened, and gets more entries.

    `horizon` is the period or the time limit, or 0 if there is none.
    """

    def __init__(self, plain_space: spaces.Space[Any], horizon: int) -> None:
        self.plain_space: Any = plain_space
        self.horizon = horizon
        self._is_image = isinstance(plain_space, spaces.Box) and len(plain_space.shape) == 3
        if self._is_image:  # Stable-Baselines3's rule for where the channels are
            self._axis = 0 if np.argmin(np.array(plain_space.shape)) == 0 else 2

    @cached_property
    def space(self) -> spaces.Space[Any]:
        plain, ones = self.plain_space, np.ones(_N_FEATURES, np.float32)
        if isinstance(plain, spaces.Dict):
            return spaces.Dict({**plain.spaces, _KEY: spaces.Box(-ones, ones)})
        if not plain.is_np_flattenable:
            raise TypeError(f"TotalRisk cannot add a budget to {plain}. Wrap the environment to give arrays first.")
        box: Any = plain if self._is_image else spaces.flatten_space(plain)
        low, high = self._joined(box.low, -ones), self._joined(box.high, ones)
        return spaces.Box(low, high, dtype=low.dtype)

    def __call__(self, observations: Sequence[Any], budgets: Floats, steps: Ints) -> list[Any]:
        """`budgets` are in standard deviations of the total."""
        elapsed = np.minimum(steps / (self.horizon or steps + _SHORT_EPISODE), 1)
        features = np.column_stack([np.tanh(budgets[:, None] * _RESOLUTIONS), 2 * elapsed - 1]).astype(np.float32)
        pairs = zip(observations, features, strict=True)
        if isinstance(self.plain_space, spaces.Dict):
            return [{**each, _KEY: row} for each, row in pairs]
        if self._is_image:
            return [self._joined(np.asarray(each), row) for each, row in pairs]
        return [self._joined(spaces.flatten(self.plain_space, each), row) for each, row in pairs]

    def _joined(self, array: Any, features: Any) -> Any:
        if not self._is_image:
            return np.concatenate([array, features], dtype=np.float32)
        kind = np.uint8 if self.plain_space.dtype == np.uint8 else np.float32
        levels = np.rint((features + 1) * 127.5) if kind is np.uint8 else (features + 1) / 2
        pixels = np.moveaxis(array, self._axis, 2)
        planes = np.broadcast_to(levels, (*pixels.shape[:2], _N_FEATURES))
        return np.moveaxis(np.concatenate([pixels.astype(kind), planes.astype(kind)], 2), 2, self._axis)
