"""Whether a time limit is part of the task: whether the observations are time-aware, as when they show the day."""

import numpy as np

from risk_agents._types import Floats

TRUNCATIONS = ("auto", "end", "continue")
_LEAST_EPISODES = 3
_ROUNDING = 1e-5  # of a reading that VecNormalize has scaled and scaled back


class Clock:
    """They are if, in some feature, every truncated episode ends beyond all states that were acted in.

    Bootstrapping from those last states would then rest on values that nothing trains.
    """

    def __init__(self, n_readings: int) -> None:
        self._acted, self._last = (np.repeat([[np.inf], [-np.inf]], n_readings, axis=1) for _ in range(2))
        self._episodes = 0

    def note_acted(self, rows: Floats) -> None:
        _widen(self._acted, rows)

    def note_truncated(self, rows: Floats) -> None:
        _widen(self._last, rows)
        self._episodes += len(rows)

    @property
    def is_observed(self) -> bool:
        (low, high), (last_low, last_high) = self._acted, self._last
        slack = _ROUNDING * np.abs(self._acted).max(axis=0)
        return self._episodes >= _LEAST_EPISODES and bool(((last_low > high + slack) | (last_high < low - slack)).any())


def _widen(bounds: Floats, rows: Floats) -> None:
    if len(rows):
        np.minimum(bounds[0], rows.min(axis=0), out=bounds[0])
        np.maximum(bounds[1], rows.max(axis=0), out=bounds[1])
