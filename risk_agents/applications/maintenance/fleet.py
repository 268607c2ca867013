"""The records of a fleet, as users give them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from risk_agents._types import Bools, FilePath, Floats, Label
from risk_agents.applications.maintenance.lives import Column, Lives
from risk_agents.labels.labels import Labels

if TYPE_CHECKING:
    from risk_agents.tables.whole_table import Missing


class Fleet:
    """Inspections of units with their readings, or one lifetime for each unit. Make one with `read` or `from_frame`."""

    _removed: Bools | np.bool_ = np.False_  # by unit; a fleet that 0.4 pickled has none

    def __init__(self, _units: Labels, _lives: Lives, _account: str, _removed: Bools) -> None:
        self._units, self._lives, self._account, self._removed = _units, _lives, _account, _removed

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        age: Column,
        failed: Column | bool,
        by: Column | Iterable[Column] | None = None,
        readings: Column | Iterable[Column] | None = None,
        entry: Column | None = None,
        where: Mapping[str, Any] | None = None,
        missing: "Missing" = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Fleet":
        """From a table file. A text file may be parted by spaces, and needs no header if columns are given by number.

        Args:
            age: The column of ages, in any unit. It may not fall within a unit.
            failed: A column that is true in the last row of a unit that failed; the other units are censored. Or True
                if every unit ran to failure, or False if none has.
            by: What names the unit. Without it, each row is one unit's lifetime, and is named by the row's number.
            readings: Columns of numbers, which may have gaps. Numbers of columns count from 1, as in `range(6, 27)`.
            entry: The column of ages at which the units came under observation; by default 0.
            where: Keeps the rows with these values.
            missing: Codes that stand for no reading. Usual ones such as -999 are recognised, unless this is `[]`.

        Raises:
            ValueError: An age is missing or runs backwards, a row follows a failure, or the fleet is too large.
        """
        from risk_agents.applications.maintenance.reading import read_fleet  # which loads Polars

        options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return cls(*read_fleet(path, options, age, failed, by, readings, entry, where, missing))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        age: Column,
        failed: Column | bool,
        by: Column | Iterable[Column] | None = None,
        readings: Column | Iterable[Column] | None = None,
        entry: Column | None = None,
        where: Mapping[str, Any] | None = None,
        missing: "Missing" = None,
    ) -> "Fleet":
        """From a pandas or Polars frame, or a dict of columns. As `read`, but a number is a column's label."""
        from risk_agents.applications.maintenance.reading import read_fleet

        return cls(*read_fleet(frame, None, age, failed, by, readings, entry, where, missing))

    @property
    def units(self) -> list[Label]:
        """The units' names, in the order first met, which every array by unit follows."""
        return list(self._units)

    @property
    def ages(self) -> Floats:
        """Each unit's last age."""
        return np.array(self._lives.end)

    @property
    def failed(self) -> Bools:
        """Whether each unit failed."""
        return np.array(self._lives.failed)

    def __len__(self) -> int:
        return len(self._units)

    def __repr__(self) -> str:
        return f"Fleet({self._account})"


def lives_of(fleet: Fleet) -> Lives:
    """The fleet's records as arrays. Raises `TypeError` for anything but a `Fleet`."""
    if not isinstance(fleet, Fleet):
        raise TypeError(f"Expected a Fleet, got {type(fleet).__name__}; use Fleet.read or Fleet.from_frame.")
    return fleet._lives
