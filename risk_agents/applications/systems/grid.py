"""Evenly spaced points that stand for a continuous quantity."""

import math
from dataclasses import dataclass

import numpy as np

from risk_agents._checks import number
from risk_agents._limits import MOST_SYSTEM_STATES
from risk_agents._types import Floats


@dataclass(frozen=True)
class Grid:
    """The points low, low + spacing, ..., high. A model rounds a quantity to the nearest one.

    Args:
        low: The first point.
        high: The last point. It is one even if it is less than a whole `spacing` from the one before.
        spacing: The distance between points.

    Raises:
        ValueError: `high` is below `low`, `spacing` is not positive, or there are too many points.
    """

    low: float
    high: float
    spacing: float

    def __post_init__(self) -> None:
        number("high", self.high, number("low", self.low))
        if (self.high - self.low) / number("spacing", self.spacing, 0, ends="()") >= MOST_SYSTEM_STATES:
            raise ValueError(f"{self} has too many points: the limit is {MOST_SYSTEM_STATES:,} states.")

    @property
    def points(self) -> Floats:
        """The points, rising."""
        n = math.ceil((self.high - self.low) / self.spacing - 1e-9)
        digits = 9 - math.floor(math.log10(self.spacing))  # so that the fourth point is 0.3, not 0.30000000000000004
        inner = np.round(self.low + self.spacing * np.arange(n, dtype=float), digits)
        return np.asarray(np.append(inner, self.high) + 0.0)

    def _nearest(self, x: float) -> float:
        """As the model rounds, without listing the points."""
        inner = self.low + self.spacing * max(round((x - self.low) / self.spacing), 0)
        point = inner if inner < self.high and abs(inner - x) <= abs(self.high - x) else self.high
        return (
            x if abs(point - x) < 1e-9 * self.spacing else float(round(point, 9 - math.floor(math.log10(self.spacing))))
        )
