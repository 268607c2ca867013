"""A history of inflows, demands or prices: one value a step."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from risk_agents._checks import floats, integer
from risk_agents._types import FilePath, Floats, Ints, Label
from risk_agents.labels.values import plain
from risk_agents.tables import Frame
from risk_agents.tables.dates.timeline import Datetimes


class TooLittleData(ValueError):
    """The history has no record of some season or regime that a plan needs."""


class Series:
    """A time series: one value for each step, oldest first. It has a `len` and indexes like a list.

    A slice is a `Series` that keeps its seasons. One that comes from a table prints what was read, filled and left out.

    Args:
        values: Numbers, or tuples of numbers.
        seasons: The number of steps in a cycle, such as 12 for the months of a year.
        first_season: The season of the first value, counted from 0. By default 0, but a pandas object with dates in
            its index gets their order and the calendar's seasons.

    Attributes:
        values: The values, as a read-only array.
        seasons: The number of steps in a cycle.
        first_season: The season of the first value.

    Raises:
        ValueError: A value is missing or infinite, or `first_season` is not below `seasons`.
    """

    _account = ""
    _dates: Datetimes | None = None
    _seasons: Ints | None = None  # of each value, where a calendar has set them
    _season_names: list[str] | None = None

    def __init__(self, values: ArrayLike, *, seasons: int = 1, first_season: int | None = None) -> None:
        self._account = ""
        self.values: Floats = floats("values", values).copy()
        if self.values.shape[1:] == (1,) and hasattr(values, "columns"):
            self.values = self.values[:, 0]
        self.values.flags.writeable = False
        self.seasons, self.first_season = integer("seasons", seasons), integer("first_season", first_season or 0, 0)
        if self.values.ndim not in (1, 2) or not self.values.size:
            raise ValueError(f"A series is a non-empty list of numbers or tuples, got shape {self.values.shape}.")
        if (bad := np.argwhere(~np.isfinite(self.values))).size:
            raise ValueError(f"values[{bad[0, 0]}] is missing or infinite: {self.values[bad[0, 0]]}.")
        if self.first_season >= self.seasons:
            raise ValueError(f"Seasons count from 0 to {self.seasons - 1}, but first_season is {first_season}.")
        if hasattr(values, "iloc") and values.index.dtype.kind not in "iufb":  # type: ignore[union-attr]
            self._follow_dates(values.index, first_season)  # type: ignore[union-attr]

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
        where: Mapping[str, object] | None = None,
        missing: float | str | Iterable[float | str] | None = None,
        fill: float | str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Series":
        """Read a column of a table file.

        With dates, the rows may stand in any order. A part of a step at either end is left out, and noted.

        Args:
            path: A CSV, TSV, JSON Lines, Parquet or xlsx file, compressed or not, or a Parquet folder.
            column: The values' column. Several make tuples; but the twelve months, with a row for each year and
                a yearly `cycle`, make one series.
            date: The dates' column, or those of their parts; [] for none. By default whichever holds dates.
            every: "hour", "day", "week", "month", "quarter" or "year": the step that records are grouped into.
            cycle: "year", "week", "day", or a number of steps. Seasons count from January, Monday or midnight.
            how: "sum", "mean", "min", "max" or "count" of the records in a step.
            where: The rows to keep, as {column: a value, or a list of values}.
            missing: The codes for a missing value, such as -999 or "Ice".
            fill: A number, "previous" or "linear": how to impute missing values and absent dates.
            encoding: The code page, if the file is neither UTF nor Windows-1252.
            decimal: "." or ",", where the file is ambiguous.
            sheet: The sheet of a workbook, if several hold such a table.

        Raises:
            ValueError: The dates repeat; or, without `fill`, a value or a date is missing.
        """
        from risk_agents.applications.histories.series_reading import read_series

        options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return cls._of(*read_series(path, options, column, date, every, cycle, how, where, missing, fill))

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        column: str | Sequence[str],
        *,
        date: str | Sequence[str] | None = None,
        every: str | None = None,
        cycle: str | int | None = None,
        how: str = "sum",
        where: Mapping[str, object] | None = None,
        missing: float | str | Iterable[float | str] | None = None,
        fill: float | str | None = None,
    ) -> "Series":
        """Read a column of a table in memory. The keywords and the errors are those of `read`.

        Args:
            frame: A pandas or Polars frame, or a dict of columns. A pandas index may hold the dates.
        """
        from risk_agents.applications.histories.series_reading import read_series

        return cls._of(*read_series(frame, None, column, date, every, cycle, how, where, missing, fill))

    @classmethod
    def _of(
        cls,
        values: Floats,
        n_seasons: int,
        seasons: Ints,
        names: list[str] | None,
        dates: Datetimes | None,
        account: str = "",
    ) -> "Series":
        """Make a series whose seasons and dates are already known."""
        series = cls(values, seasons=n_seasons, first_season=int(seasons[0]) if len(seasons) else 0)
        series._seasons, series._season_names, series._dates = seasons, names, dates
        series._account = account
        return series

    def _follow_dates(self, index: object, first_season: int | None) -> None:
        """If a pandas index holds dates, sort the values by them and take their seasons."""
        from risk_agents.applications.histories.series_reading import index_calendar

        if (found := index_calendar(index, self.seasons)) is None:
            return
        order, seasons, names, self._dates = found
        self.values = self.values[order]
        self.values.flags.writeable = False
        if first_season in (None, seasons[0]):
            self.first_season, self._seasons, self._season_names = int(seasons[0]), seasons, names

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Label]:
        return map(plain, self.values.tolist())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype)

    @overload
    def __getitem__(self, index: int) -> Label: ...

    @overload
    def __getitem__(self, index: slice) -> "Series": ...

    def __getitem__(self, index: int | slice) -> Label:
        if not isinstance(index, slice):
            return plain(self.values[index])
        if index.indices(len(self))[2] != 1:
            raise ValueError("A slice of a series must keep every step, in order.")
        n_seasons, seasons, names, dates = calendar_of(self)
        return self._of(self.values[index], n_seasons, seasons[index], names, None if dates is None else dates[index])

    def __repr__(self) -> str:
        return f"Series({len(self):,} values, seasons={self.seasons}, first_season={self.first_season})"

    def __str__(self) -> str:
        return f"{self!r}\n{self._account}".strip()


class Calendar(NamedTuple):
    """Where a series' steps lie in their cycle and in time."""

    n_seasons: int
    seasons: Ints  # by step
    season_names: list[str] | None
    dates: Any  # by step, or None


def calendar_of(series: Series) -> Calendar:
    """The series' seasons and dates. This is a function, which keeps it out of the public class."""
    seasons = series._seasons
    if seasons is None:
        seasons = (series.first_season + np.arange(len(series))) % series.seasons
    return Calendar(series.seasons, seasons, series._season_names, series._dates)
