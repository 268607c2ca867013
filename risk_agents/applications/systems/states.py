"""States and actions in their three forms: as the user gives them, as a model's plain labels, and as rows of floats.

Compiled code works on the rows. It rounds them to a `Grid`, and looks them up.
"""

import copy
import enum
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import inlined
from risk_agents._limits import MOST_SYSTEM_STATES
from risk_agents._types import Floats, Ints, Label
from risk_agents.labels.values import is_missing, plain
from risk_agents.storage import pickles

LARGEST = 2.0**53  # up to here, a float holds every whole number
_NUMBER = int, float

_PLAIN = {int, float, str, type(None)}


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
        """The points, in increasing order."""
        n = math.ceil((self.high - self.low) / self.spacing - 1e-9)
        inner = np.round(self.low + self.spacing * np.arange(n, dtype=float), self._decimals)
        return np.asarray(np.append(inner, self.high) + 0.0)

    def _nearest(self, x: float) -> float:
        """The point that a model rounds `x` to, found without listing the points."""
        inner = self.low + self.spacing * max(round((x - self.low) / self.spacing), 0)
        point = inner if inner < self.high and abs(inner - x) <= abs(self.high - x) else self.high
        if abs(point - x) < 1e-9 * self.spacing:
            return x
        return float(round(point, self._decimals))

    @property
    def _decimals(self) -> int:
        """Points are rounded to this many decimals, so that 0.30000000000000004 is 0.3."""
        return 9 - math.floor(math.log10(self.spacing))


GridLike = Grid | Sequence[Grid | None] | Mapping[Label, Grid | None] | None


class Points(NamedTuple):
    """The grid points of all parts of a state, in one array. Part i has `values[first[i] : first[i + 1]]`."""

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
    """Converts between states and rows of floats. A number stands for itself; any other part gets a serial number."""

    def __init__(self, start: Any, grid: GridLike, others: Iterable[Label] = ()) -> None:
        self.like = copy.deepcopy(start)  # `given` returns values of the same kind as this
        self.is_tuple = isinstance(plain(start), tuple)
        self.fields = field_names(start)
        parts = self._parts(start)
        self.size = len(parts)
        self.is_number = [isinstance(part, numbers.Real) for part in parts]
        self._others = list(others)
        self._serials = {label: serial for serial, label in enumerate(self._others)}
        self.grids = self._grid_by_part(grid)
        arrays = [np.zeros(0) if each is None else each.points for each in self.grids]
        self.points = Points(np.cumsum([0, *map(len, arrays)]), np.concatenate(arrays))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.state_codec(state))

    @property
    def names(self) -> list[str]:
        """The parts' names, as a table's columns."""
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

    def _grid_by_part(self, grid: GridLike) -> list[Grid | None]:
        if isinstance(grid, Mapping):
            if unknown := [name for name in grid if name not in self.fields]:
                raise ValueError(f"grid names {unknown[0]!r}, which is no field of start.")
            grid = list(map(grid.get, self.fields))
        if grid is None:
            return [None] * self.size
        grids: list[Any] = list(grid) if isinstance(grid, tuple | list) else [grid]
        if len(grids) != self.size or not all(each is None or isinstance(each, Grid) for each in grids):
            raise ValueError(
                f"grid must be a Grid, or for a tuple state one Grid or None for each of its {self.size} parts."
            )
        if any(each and not is_number for each, is_number in zip(grids, self.is_number, strict=True)):
            raise ValueError("Only a number can have a Grid, and that part of start is none.")
        return grids

    def _parts(self, state: Any) -> tuple[Label, ...]:
        if self.fields and isinstance(state, Mapping) and isinstance(self.like, Mapping):
            if state.keys() != self.like.keys():
                raise ValueError(f"the state {state!r} has other keys than start")
            state = [state[key] for key in self.fields]
        label = plain(state)
        if not self.is_tuple:
            return (label,)
        return label if isinstance(label, tuple) else ()

    def encode(self, state: Any) -> list[float]:
        """The state as a row of floats, not rounded to any grid."""
        parts = self._parts(state)
        if len(parts) != self.size or (isinstance(parts[0], tuple) and not self.is_tuple):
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

    def label(self, row: Sequence[float]) -> Label:
        """The plain label of an encoded state. Whole numbers become integers."""
        parts = []
        for x, is_number in zip(row, self.is_number, strict=True):
            if is_number:
                parts.append(int(x) if x.is_integer() else x)
            else:
                parts.append(self._others[int(x)])
        return tuple(parts) if self.is_tuple else parts[0]

    def given(self, state: Any, arrays: bool = True) -> Any:
        """The state as `step` takes it: a value of the same kind as `start`."""
        parts = self._parts(state)
        if self.fields and isinstance(self.like, Mapping):
            return {key: restored(part, self.like[key], arrays) for key, part in zip(self.fields, parts, strict=True)}
        return restored(parts if self.is_tuple else parts[0], self.like, arrays)


def restored(label: Label, like: Any, arrays: bool = True) -> Any:
    """`label` as a value of the same kind as `like`. Lists become tuples, and so do arrays unless `arrays`."""
    if type(like) in _PLAIN or (type(like) is tuple and set(map(type, like)) <= _PLAIN):
        return label
    if isinstance(like, bool | np.bool_):
        return type(like)(label) if label in (0, 1) else label
    if isinstance(like, enum.Enum):
        return type(like)(label) if isinstance(label, int) else label
    if not isinstance(label, tuple):
        return label
    if isinstance(like, np.ndarray) or hasattr(like, "iloc"):
        return _as_array(label, like) if arrays else label
    if not isinstance(like, Mapping | tuple | list) or len(like) != len(label):
        return label
    if isinstance(like, Mapping):
        by_key = dict(zip(sorted(like), label, strict=True))
        return {key: restored(by_key[key], each, arrays) for key, each in like.items()}
    make_tuple = getattr(like, "_make", tuple)
    return make_tuple(restored(part, each, arrays) for part, each in zip(label, like, strict=True))


def _as_array(label: tuple[Label, ...], like: Any) -> Any:
    """`label` as a new array or pandas series. It is never shared, since a step may change it in place."""
    array = np.array(label, object if like.dtype == object else None)
    if like.dtype.kind == "f" or (like.dtype.kind in "biu" and (array.astype(like.dtype) == array).all()):
        array = array.astype(like.dtype)
    return array if isinstance(like, np.ndarray) else type(like)(array, index=like.index)


def action_labels(actions: object, given: dict[Label, Any]) -> list[Label]:
    """The distinct labels of `actions`, each recorded in `given`."""
    if isinstance(actions, str) or not isinstance(actions, Iterable):
        raise TypeError(f"actions must be a list, or a function of the state that returns one; got {actions!r}.")
    return list(dict.fromkeys(action_label(action, given) for action in actions))


def action_label(action: object, given: dict[Label, Any]) -> Label:
    """The action's plain label. `given` records each action by label, as the user first wrote it."""
    label = plain(action)
    if not isinstance(action, float):
        known = given.setdefault(label, action)
        if known is not action and field_names(action) and set(field_names(known)) != set(field_names(action)):
            raise ValueError(f"The actions {known!r} and {action!r} differ only in their fields; give all the same.")
    return label


def field_names(value: object) -> list[Label]:
    """The keys of a dict or the fields of a named tuple. Other values have none."""
    return list(value if isinstance(value, Mapping) else getattr(value, "_fields", ()))
