"""A history of inflows, demands or prices: one value a step."""

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats, integer
from risk_agents._types import FilePath, Floats, Label
from risk_agents.tables.values import plain


class TooLittleData(ValueError):
    """The history says nothing about some season and regime."""


class Series:
    """One value for each step, oldest first. Index it like a list; a slice keeps its seasons.

    Args:
        values: Numbers, or tuples of numbers.
        seasons: The number of steps in a cycle, such as 12 for the months of a year.
        first_season: The season of the first value, counted from 0.

    Attributes:
        values: The values, as a read-only array.

    Raises:
        ValueError: A value is missing or infinite, or `first_season` is not below `seasons`.
    """

    def __init__(self, values: ArrayLike, *, seasons: int = 1, first_season: int = 0) -> None:
        self.values: Floats = floats("values", values).copy()
        if self.values.shape[1:] == (1,) and hasattr(values, "columns"):
            self.values = self.values[:, 0]
        self.values.flags.writeable = False
        self.seasons, self.first_season = integer("seasons", seasons), integer("first_season", first_season, 0)
        self._dates: Any = None
        if self.values.ndim not in (1, 2) or not self.values.size:
            raise ValueError(f"A series is a non-empty list of numbers or tuples, got shape {self.values.shape}.")
        if (bad := np.argwhere(~np.isfinite(self.values))).size:
            raise ValueError(f"values[{bad[0, 0]}] is missing or infinite: {self.values[bad[0, 0]]}.")
        if self.first_season >= self.seasons:
            raise ValueError(f"Seasons count from 0 to {self.seasons - 1}, but first_season is {first_season}.")

    @classmethod
    def read(
        cls,
        path: FilePath,
        column: str | Sequence[str],
        *,
        date: str | Sequence[str] | None = None,
        every: str | None = None,
        cycle: str | int | None = None,
        how: str = "sum",
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Series":
        """From a column of a table file. With dates, the rows may stand in any order.

        Args:
            path: Any file that the table reader takes.
            column: The values' column. Several make tuples.
            date: The dates' column, or those of year, month and day. By default one with a usual name, or none.
            every: "hour", "day", "week", "month", "quarter" or "year": the step that records are grouped into.
            cycle: "year", "week", "day", or a number of steps. Seasons count from January, Monday or midnight.
            how: "sum", "mean", "min" or "max" of the records in a step.
            encoding: The code page, if the file is neither UTF nor Windows-1252.
            decimal: "." or ",", where the file leaves doubt.
            sheet: The sheet of a workbook, if several hold such a table.

        Returns:
            The series. A part of a step at either end is left out, with a warning.

        Raises:
            ValueError: A value is missing, or the dates have a gap or a repeat.
        """
        from risk_agents.histories.reading import read_history

        options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return cls._dated(*read_history(path, options, column, date, every, cycle, how))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        column: str | Sequence[str],
        *,
        date: str | Sequence[str] | None = None,
        every: str | None = None,
        cycle: str | int | None = None,
        how: str = "sum",
    ) -> "Series":
        """From a table in memory. `column`, `date`, `every`, `cycle` and `how` are as in `read`.

        Args:
            frame: A pandas or Polars frame, or a dict of columns. A pandas index may hold the dates.

        Returns:
            The series.

        Raises:
            ValueError: A value is missing, or the dates have a gap or a repeat.
        """
        from risk_agents.histories.reading import read_history

        return cls._dated(*read_history(frame, None, column, date, every, cycle, how))

    @classmethod
    def _dated(cls, values: Floats, seasons: int, first_season: int, dates: Any) -> "Series":
        series = cls(values, seasons=seasons, first_season=first_season)
        series._dates = dates
        return series

    def _season_numbers(self) -> Any:
        return (self.first_season + np.arange(len(self))) % self.seasons

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Label]:
        return map(plain, self.values.tolist())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.values, dtype)

    @overload
    def __getitem__(self, index: int) -> Any: ...

    @overload
    def __getitem__(self, index: slice) -> "Series": ...

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            return plain(self.values[index])
        start, _, stride = index.indices(len(self))
        if stride != 1:
            raise ValueError("A slice of a series must keep every step, in order.")
        dates = None if self._dates is None else self._dates[index]
        return self._dated(self.values[index], self.seasons, (self.first_season + start) % self.seasons, dates)

    def __repr__(self) -> str:
        return f"Series({len(self):,} values, seasons={self.seasons}, first_season={self.first_season})"
