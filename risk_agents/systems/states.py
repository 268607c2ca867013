"""A system's states as rows of numbers, so that compiled code can round them and look them up."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from risk_agents._compile import inlined
from risk_agents._types import Floats, Ints, Label
from risk_agents.systems.grid import Grid
from risk_agents.tables.values import is_missing, plain

LARGEST = 2.0**53


class Points(NamedTuple):
    """Every part's grid, side by side. A part without one has no points."""

    first: Ints
    values: Floats


@inlined
def snapped(points: Points, part: int, x: float, before: float) -> float:
    """The nearest point of the part's grid. Without one, x less the dust that arithmetic from `before` leaves."""
    start, last = points.first[part], points.first[part + 1] - 1
    if start > last:
        if x == math.floor(x):
            return x + 0.0
        scale = 10.0 ** (11 - math.floor(math.log10(max(abs(x), abs(before)))))
        return float(np.rint(x * scale) / scale + 0.0)
    if start == last or x <= points.values[start]:
        return float(points.values[start])
    below = start + int(
        min((x - points.values[start]) / (points.values[start + 1] - points.values[start]), last - start - 1)
    )
    lower, upper = points.values[below], points.values[below + 1]
    if x - lower == upper - x:  # a tie goes to the even point, so that ties do not drift one way
        return float(upper if (below - start) % 2 else lower)
    return float(lower if x - lower < upper - x else upper)


class StateCodec:
    """A part that is a number stands for itself. Any other gets a serial number."""

    def __init__(self, start: Any, grid: Any) -> None:
        self.is_tuple = isinstance(start, tuple | list | np.ndarray)
        self.named = type(start) if hasattr(start, "_fields") else None
        parts = self._parts(plain(start))
        self.size = len(parts)
        self.names = list(start._fields) if self.named else [f"state_{i + 1}" for i in range(self.size)]
        self.is_number = [isinstance(part, numbers.Real) for part in parts]
        self._serials: dict[Label, int] = {}
        self._others: list[Label] = []
        self.grids = self._checked(grid)
        arrays = [np.zeros(0) if each is None else each.points for each in self.grids]
        self.points = Points(np.cumsum([0, *map(len, arrays)]), np.concatenate(arrays))

    def _checked(self, grid: Any) -> list[Grid | None]:
        if grid is None:
            return [None] * self.size
        grids = list(grid) if isinstance(grid, tuple | list) else [grid]
        if len(grids) != self.size or not all(each is None or isinstance(each, Grid) for each in grids):
            raise ValueError(
                f"grid must be a Grid, or for a tuple state one Grid or None for each of its {self.size} parts."
            )
        if any(each and not is_number for each, is_number in zip(grids, self.is_number, strict=True)):
            raise ValueError("Only a number can have a Grid, and that part of start is none.")
        return grids

    def _parts(self, state: Label) -> tuple[Any, ...]:
        return tuple(state) if self.is_tuple else (state,)

    def encode(self, state: Any) -> list[float]:
        state = plain(state)
        if self.is_tuple != isinstance(state, tuple) or len(parts := self._parts(state)) != self.size:
            raise ValueError(f"the state {state!r} has another shape than start")
        return [self._code(part, is_number) for part, is_number in zip(parts, self.is_number, strict=True)]

    def _code(self, part: Label, is_number: bool) -> float:
        if is_number and not (isinstance(part, int | float) and abs(part) <= LARGEST):
            raise ValueError(f"the state holds {part!r} where start has a number; it must be finite, and at most 2^53")
        if is_number:
            return float(part)
        if is_missing(part) and part is not None:
            raise ValueError(f"the state holds {part!r}")
        if self._serials.setdefault(part, len(self._others)) == len(self._others):
            self._others.append(part)
        return float(self._serials[part])

    def require_inside(self, start: Any) -> None:
        for x, grid in zip(self.encode(start), self.grids, strict=True):
            if grid is not None and not grid.low <= x <= grid.high:
                raise ValueError(f"start is {start!r}, which lies outside {grid}.")

    def key(self, state: Any) -> tuple[float, ...]:
        """The model's state that stands for a true one."""
        parts = enumerate(zip(self.encode(state), self.grids, strict=True))
        return tuple(
            x if grid is None and x.is_integer() else snapped(self.points, i, x, 0.0) for i, (x, grid) in parts
        )

    def label(self, row: Any) -> Label:
        parts = tuple(
            self._others[int(x)] if not is_number else int(x) if x.is_integer() else x
            for x, is_number in zip(row, self.is_number, strict=True)
        )
        return parts if self.is_tuple else parts[0]

    def given(self, state: Any) -> Any:
        """As `step` takes it: a named tuple if start is one."""
        return self.named(*state) if self.named else tuple(state) if self.is_tuple else state
