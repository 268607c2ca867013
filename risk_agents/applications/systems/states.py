"""A system's states as rows of numbers, so that compiled code can round them and look them up."""

import copy
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from risk_agents._compile import inlined
from risk_agents._types import Floats, Ints, Label
from risk_agents.applications.systems.grid import Grid
from risk_agents.applications.systems.kinds import field_names, restored
from risk_agents.labels.values import is_missing, plain
from risk_agents.storage import pickles

LARGEST = 2.0**53
_NUMBER = int, float


class Points(NamedTuple):
    """Every part's grid, side by side. A part without one has no points."""

    first: Ints
    values: Floats


@inlined
def snapped(points: Points, part: int, x: float) -> float:
    """The nearest point of the part's grid, if it has one."""
    start, last = points.first[part], points.first[part + 1] - 1
    if start > last:
        return x + 0.0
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

    def __init__(self, start: Any, grid: Any, others: Iterable[Label] = ()) -> None:
        self.like = copy.deepcopy(start)  # whose kind every state is given in
        self.is_tuple = isinstance(plain(start), tuple)
        self.fields = field_names(start)
        parts = self._parts(start)
        self.size = len(parts)
        self.is_number = [isinstance(part, numbers.Real) for part in parts]
        self._others = list(others)
        self._serials = {label: serial for serial, label in enumerate(self._others)}
        self.grids = self._checked(grid)
        arrays = [np.zeros(0) if each is None else each.points for each in self.grids]
        self.points = Points(np.cumsum([0, *map(len, arrays)]), np.concatenate(arrays))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.state_codec(state))

    @property
    def names(self) -> list[str]:
        """Of the parts, as a table's columns."""
        numbered = [f"state_{i + 1}" for i in range(self.size)] if self.is_tuple else ["state"]
        return list(map(str, self.fields)) or numbered

    @property
    def others(self) -> list[Label]:
        """The parts that are no numbers, by serial number."""
        return list(self._others)

    @property
    def gridless(self) -> list[int]:
        """The parts that are numbers and have no grid."""
        return [part for part, grid in enumerate(self.grids) if grid is None and self.is_number[part]]

    def _checked(self, grid: Any) -> list[Grid | None]:
        if isinstance(grid, Mapping):
            if unknown := [name for name in grid if name not in self.fields]:
                raise ValueError(f"grid names {unknown[0]!r}, which is no field of start.")
            grid = list(map(grid.get, self.fields))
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

    def _parts(self, state: Any) -> tuple[Any, ...]:
        if self.fields and isinstance(state, Mapping) and isinstance(self.like, Mapping):
            if state.keys() != self.like.keys():
                raise ValueError(f"the state {state!r} has other keys than start")
            state = [state[key] for key in self.fields]
        label = plain(state)
        return label if isinstance(label, tuple) and self.is_tuple else () if self.is_tuple else (label,)

    def encode(self, state: Any) -> list[float]:
        if len(parts := self._parts(state)) != self.size or (isinstance(parts[0], tuple) and not self.is_tuple):
            raise ValueError(f"the state {state!r} has another shape than start")
        return list(map(self._code, parts, self.is_number))

    def _code(self, part: Label, is_number: bool) -> float:
        if is_number and isinstance(part, _NUMBER) and abs(part) <= LARGEST:
            return float(part)
        if is_number:
            raise ValueError(f"the state holds {part!r} where start has a number; it must be finite, and at most 2^53")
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
        """A true state, encoded and rounded to the grids."""
        return tuple(
            x if self.grids[i] is None else snapped(self.points, i, x) for i, x in enumerate(self.encode(state))
        )

    def label(self, row: Any) -> Label:
        parts = tuple(
            self._others[int(x)] if not is_number else int(x) if x.is_integer() else x
            for x, is_number in zip(row, self.is_number, strict=True)
        )
        return parts if self.is_tuple else parts[0]

    def given(self, state: Any, arrays: bool = True) -> Any:
        """As `step` takes it: a value of the same kind as start."""
        parts = self._parts(state)
        if self.fields and isinstance(self.like, Mapping):
            return {key: restored(part, self.like[key], arrays) for key, part in zip(self.fields, parts, strict=True)}
        return restored(parts if self.is_tuple else parts[0], self.like, arrays)
