"""Matching true states with the states of a model, so that round-off never makes a new state."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats
from risk_agents.applications.systems.noise import Conditions
from risk_agents.applications.systems.states import StateCodec
from risk_agents.labels.labels import Labels
from risk_agents.storage import pickles

# Round-off, as a share of a part's greatest value. A user's own sums may be long, so a look-up allows for more.
_ROUND_OFF_IN_MODEL, _ROUND_OFF_IN_LOOK_UP = 1e-12, 1e-9


def state_labels(codec: StateCodec, conditions: Conditions, rows: Floats) -> Labels:
    """The model's label for each row of an encoded state and its condition."""
    return Labels(conditions.label(codec.label(row[:-1]), int(row[-1])) for row in map(np.ndarray.tolist, rows))


@dataclass(frozen=True, eq=False)
class StateMap:
    """Finds the state of a model that stands for a true state in a condition."""

    codec: StateCodec
    conditions: Conditions
    rows: Floats  # by position: the encoded state, then the condition
    states: Labels
    actions: Labels
    mask: Bools

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.state_map(state))

    @cached_property
    def _positions(self) -> dict[tuple[float, ...], int]:
        return {tuple(row): position for position, row in enumerate(self.rows.tolist())}

    @cached_property
    def _levels(self) -> dict[int, Floats]:
        return {part: np.unique(self.rows[:, part]) for part in self.codec.gridless}

    def find(self, state: Any, condition: int) -> int:
        """The position of the state in the model, after rounding; -1 if the model lacks it."""
        if (position := self._positions.get((*self.codec.key(state), condition), -1)) >= 0:
            return position
        return self._positions.get((*self.codec.key(self.without_round_off(state)), condition), -1)

    def without_round_off(self, state: Any) -> Any:
        """The state, with each gridless part moved to the model's level if it differs only by round-off."""
        row = self.codec.encode(state)
        for part, levels in self._levels.items():
            level = float(_nearest(levels, np.array(row[part])))
            tolerance = _ROUND_OFF_IN_LOOK_UP * max(-levels[0], levels[-1])
            if abs(level - row[part]) <= tolerance and not row[part].is_integer():
                row[part] = level
        return self.codec.label(row)

    def nearest(self, state: Any, condition: int) -> int:
        """The position of the nearest state with the same condition and non-numeric parts; -1 if there is none."""
        offsets = np.abs(self.rows - [*self.codec.encode(state), condition])
        is_number = np.array([*self.codec.is_number, False])
        distances = np.where(offsets[:, ~is_number].any(axis=1), np.inf, offsets.sum(axis=1))
        return int(distances.argmin()) if distances.min() < np.inf else -1


class Levels:
    """The values that the gridless parts of a state take, collected while a model is built.

    Whole numbers are levels as they stand. Any other value becomes a level unless it lies within round-off of one.
    """

    def __init__(self, parts: Iterable[int]) -> None:
        self._fractions = {part: np.zeros(0) for part in parts}  # by part: its sorted levels that are not whole
        self._greatest = np.zeros(max(self._fractions, default=-1) + 1)

    def snap(self, rows: Floats) -> None:
        """Move each value to its level, in place."""
        has_fractions = np.zeros(len(self._greatest), bool)
        _scan(rows, self._greatest, has_fractions)
        for part in self._fractions:
            if not has_fractions[part]:
                continue
            inexact = rows[:, part] != np.rint(rows[:, part])
            values, places = np.unique(rows[inexact, part], return_inverse=True)
            rows[inexact, part] = self._levels(part, values, _ROUND_OFF_IN_MODEL * self._greatest[part])[places]

    def _levels(self, part: int, values: Floats, tolerance: float) -> Floats:
        """The level of each of the sorted `values`. Those that have none yet become levels."""
        levels = _nearest(self._fractions[part], values)
        levels = np.where(np.abs(np.rint(values) - values) <= tolerance, np.rint(values) + 0.0, levels)
        is_new = ~(np.abs(levels - values) <= tolerance)
        if is_new.any():
            fresh = values[is_new]
            fresh = _tidied(fresh[np.diff(fresh, prepend=-np.inf) > tolerance], tolerance)
            known = self._fractions[part]
            self._fractions[part] = np.insert(known, np.searchsorted(known, fresh), fresh)
            levels[is_new] = _nearest(fresh, values[is_new])
        return levels


@kernel
def _scan(rows: Floats, greatest: Floats, has_fractions: Bools) -> None:
    """Update each part's greatest absolute value, and mark the parts that have a fraction."""
    for row in range(len(rows)):
        for part in range(len(greatest)):
            x = abs(rows[row, part])
            if x > greatest[part]:
                greatest[part] = x
            if x != np.floor(x):
                has_fractions[part] = True


def _nearest(levels: Floats, values: Floats) -> Floats:
    """For each value, the nearest of the sorted `levels`; NaN if there are none."""
    if not len(levels):
        return np.full(np.shape(values), np.nan)
    above = np.minimum(np.searchsorted(levels, values), len(levels) - 1)
    lower, upper = levels[np.maximum(above - 1, 0)], levels[above]
    return np.where(values - lower < upper - values, lower, upper)


def _tidied(values: Floats, tolerance: float) -> Floats:
    """Shorten 0.30000000000000004 to 0.3. A third keeps all its digits, so that three of them still make 1."""
    short = np.round(values, -3 - int(np.floor(np.log10(tolerance))))
    return np.where(np.abs(short - values) <= tolerance / 100, short, values)
