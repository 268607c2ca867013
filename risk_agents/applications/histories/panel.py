"""The sales of many items, step by step."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import Bools, FilePath, Floats, Ints, Label
from risk_agents.applications.histories.series import Series, calendar_of
from risk_agents.labels.labels import Labels
from risk_agents.tables import Frame
from risk_agents.tables.dates.timeline import Datetimes


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """The sales of many items on one calendar. Make one with `read` or `from_frame`; `len` and slices go by steps.

    It prints what was read, filled and left out.
    """

    _items: Labels
    _by: tuple[str, ...]
    _sales: Floats  # by step and item; NaN before an item's start and after its end
    _in_stock: Bools
    _forecast: Floats | None  # the user's, which goes on past the last step
    _n_seasons: int
    _seasons: Ints  # by step; may go on past the last one
    _season_names: list[str] | None = None
    _dates: Datetimes | None = None
    _account: str = ""

    @classmethod
    def read(
        cls,
        path: FilePath,
        column: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        in_stock: str | Path | Frame | None = None,
        forecast: str | None = None,
        skip_bad: bool = False,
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
    ) -> "Panel":
        """Read a table file. Items may start late or end early.

        The keywords from `date` on are those of `Series.read`. With `fill=0`, an item also sells nothing after its last
        row, rather than end there. Negative amounts are returns: each is netted against its sale, or left out.

        Args:
            path: A long table, with a row for each item and date; or a wide one, with a column for each date.
            column: A long table's sales. Without `by`, several columns are several items; with it, they are a wide
                table's steps. With `how="count"` none is needed, and each row is one unit sold.
            by: The columns that name the item.
            in_stock: A column, or a second file or frame. Where it is false, demand is censored: at least the sales.
            forecast: A column with each date's demand, as forecast a lead time before. Rows after the last sale hold
                the coming steps.
            skip_bad: Leave out, with a warning, an item that has a fault, rather than raise.

        Raises:
            ValueError: An item has a repeated date or a gap, or the tables do not line up.
        """
        from risk_agents.applications.histories.panel_reading import read_panel

        options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        items = by, in_stock, forecast, skip_bad
        return cls(*read_panel(path, options, column, *items, date, every, cycle, how, where, missing, fill))

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        column: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        in_stock: str | Path | Frame | None = None,
        forecast: str | None = None,
        skip_bad: bool = False,
        date: str | Sequence[str] | None = None,
        every: str | None = None,
        cycle: str | int | None = None,
        how: str = "sum",
        where: Mapping[str, object] | None = None,
        missing: float | str | Iterable[float | str] | None = None,
        fill: float | str | None = None,
    ) -> "Panel":
        """Read a pandas or Polars frame, or a dict of columns. The keywords and the errors are those of `read`."""
        from risk_agents.applications.histories.panel_reading import read_panel

        items = by, in_stock, forecast, skip_bad
        return cls(*read_panel(frame, None, column, *items, date, every, cycle, how, where, missing, fill))

    @property
    def items(self) -> list[Label]:
        """The items, in the order first met. Several `by` columns make tuples."""
        return list(self._items)

    @property
    def seasons(self) -> int:
        """The number of steps in a cycle."""
        return self._n_seasons

    def series(self, item: Hashable) -> Series:
        """The sales of one item, from its first step to its last. An item without any raises `KeyError`."""
        place = self._items.find(item)
        if place < 0 or np.isnan(self._sales[:, place]).all():
            raise KeyError(f"The panel has no sales of item {item!r}.")
        steps = np.flatnonzero(~np.isnan(self._sales[:, place]))
        own = self[steps[0] : steps[-1] + 1]
        return Series._of(own._sales[:, place], self.seasons, own._seasons[: len(own)], own._season_names, own._dates)

    def __len__(self) -> int:
        return len(self._sales)

    def __getitem__(self, steps: slice) -> "Panel":
        if not isinstance(steps, slice) or steps.indices(len(self))[2] != 1:
            raise TypeError("Slice a panel by steps, as in panel[:100]; panel.series(item) gives one item.")
        start = steps.indices(len(self))[0]
        return replace(
            self,
            _sales=self._sales[steps],
            _in_stock=self._in_stock[steps],
            _forecast=None if self._forecast is None else self._forecast[start:],
            _seasons=seasons_for(self, max(len(self._seasons), start + 1))[start:],
            _dates=None if self._dates is None else self._dates[steps],
            _account="",
        )

    def __repr__(self) -> str:
        return f"Panel({len(self._items):,} items, {len(self):,} steps, seasons={self.seasons})"

    def __str__(self) -> str:
        return f"{self!r}\n{self._account}".strip()


# The rest of the package reads a panel through these functions, which keeps them out of the public class.


class PanelData(NamedTuple):
    """The fields of a `Panel`, under their names without the underscore."""

    items: Labels
    by: tuple[str, ...]
    sales: Floats
    in_stock: Bools
    forecast: Floats | None
    seasons: Ints
    season_names: list[str] | None
    dates: Any  # by step, or None
    account: str


def data_of(panel: Panel) -> PanelData:
    calendar = panel._seasons, panel._season_names, panel._dates
    return PanelData(panel._items, panel._by, panel._sales, panel._in_stock, panel._forecast, *calendar, panel._account)


def items_of(panel: Panel) -> Labels:
    return panel._items


def seasons_for(panel: Panel, steps: int) -> Ints:
    """The seasons of the first `steps` steps, which may go on past the panel's end."""
    known = panel._seasons[:steps]
    return np.append(known, (known[-1] + 1 + np.arange(steps - len(known))) % panel.seasons)


def as_panel(history: Panel | Series) -> Panel:
    """A panel as it is, or a series as a panel of one item."""
    if isinstance(history, Panel):
        return history
    if not isinstance(history, Series):
        raise TypeError(f"Expected a Panel or a Series, got {type(history).__name__}; wrap values in Series(values).")
    sales = history.values.reshape(len(history), -1)
    if sales.shape[1] > 1 or sales.min() < 0:
        raise ValueError(
            f"Demand must be one column that is never negative; its least is {sales.min():g}. "
            "Panel.read takes several columns, and nets returns."
        )
    return Panel(Labels(["demand"]), (), sales, np.ones(sales.shape, bool), None, *calendar_of(history))
