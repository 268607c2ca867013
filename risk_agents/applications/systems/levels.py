"""The values that a state's parts take where they have no grid. Round-off makes no new one."""

from collections.abc import Iterable

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats

_ROUND_OFF = 1e-12  # as a share of the part's greatest value


class Levels:
    """Whole numbers are levels as they stand. Any other value becomes one unless it lies within round-off of one."""

    def __init__(self, parts: Iterable[int]) -> None:
        self._fractions = {part: np.zeros(0) for part in parts}  # sorted
        self._greatest = np.zeros(max(self._fractions, default=-1) + 1)

    def settle(self, rows: Floats) -> None:
        """Put each value on its level, in place."""
        _scan(rows, self._greatest, has_fractions := np.zeros(len(self._greatest), bool))
        for part in filter(has_fractions.__getitem__, self._fractions):
            inexact = rows[:, part] != np.rint(rows[:, part])
            values, places = np.unique(rows[inexact, part], return_inverse=True)
            rows[inexact, part] = self._levels(part, values, _ROUND_OFF * self._greatest[part])[places]

    def _levels(self, part: int, values: Floats, tolerance: float) -> Floats:
        levels = nearest(self._fractions[part], values)
        levels = np.where(np.abs(np.rint(values) - values) <= tolerance, np.rint(values) + 0.0, levels)
        is_new = ~(np.abs(levels - values) <= tolerance)
        if (fresh := values[is_new]).size:
            fresh = _tidied(fresh[np.diff(fresh, prepend=-np.inf) > tolerance], tolerance)
            known = self._fractions[part]
            self._fractions[part] = np.insert(known, np.searchsorted(known, fresh), fresh)
            levels[is_new] = nearest(fresh, values[is_new])
        return levels


@kernel
def _scan(rows: Floats, greatest: Floats, has_fractions: Bools) -> None:
    for row in range(len(rows)):
        for part in range(len(greatest)):
            x = abs(rows[row, part])
            if x > greatest[part]:
                greatest[part] = x
            if x != np.floor(x):
                has_fractions[part] = True


def nearest(levels: Floats, values: Floats) -> Floats:
    """Among sorted `levels`; NaN if there are none."""
    if not len(levels):
        return np.full(np.shape(values), np.nan)
    above = np.minimum(np.searchsorted(levels, values), len(levels) - 1)
    lower, upper = levels[np.maximum(above - 1, 0)], levels[above]
    return np.where(values - lower < upper - values, lower, upper)


def _tidied(values: Floats, tolerance: float) -> Floats:
    """0.30000000000000004 is 0.3. A third keeps all its digits, so that three of them still make 1."""
    short = np.round(values, -3 - int(np.floor(np.log10(tolerance))))
    return np.where(np.abs(short - values) <= tolerance / 100, short, values)
