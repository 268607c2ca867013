"""From the cells of a table to a panel's sales, stock-outs and forecasts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import one_of, warn
from risk_agents._limits import MOST_PANEL_CELLS
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cells import Cells, no_date_columns
from risk_agents.applications.histories.gaps import (
    HOW_TO_FILL,
    Fill,
    checked_fill,
    filled,
    warn_of_codes,
    warn_of_total_labels,
)
from risk_agents.applications.histories.items import BadItems, open_table
from risk_agents.applications.histories.matching import positions
from risk_agents.applications.histories.steps import SUMMARIES, grouped, one_a_step
from risk_agents.labels.labels import named
from risk_agents.tables.dates.calendars import STEPS, seasons_of, step_numbers
from risk_agents.tables.dates.headers import date_columns
from risk_agents.tables.dates.timeline import Timeline
from risk_agents.tables.roles import header_key
from risk_agents.tables.whole_table import Missing, Names, Where, WholeTable


@dataclass
class PanelReader:
    by: Names | None
    date: Names | None
    every: str | None
    cycle: str | int | None
    how: str
    where: Where
    missing: Missing
    fill: Fill
    skip_bad: bool

    def __post_init__(self) -> None:
        self._by = [self.by] if isinstance(self.by, str) else list(self.by or ())
        self.every, self.fill = self.every and one_of("every", self.every, STEPS), checked_fill(self.fill)
        one_of("how", self.how, SUMMARIES)

    def read(self, source: Any, options: Any, column: Names | None, in_stock: Any, forecast: str | None) -> Any:
        """The fields of a `Panel`. `options` are for a file, and None for a frame."""
        records = WholeTable(source, options, [] if column is None else column, self.date, self.where, by=self._by)
        cells = self._cells(records, column is None)
        steps, step = self._steps(cells)
        bad, values = BadItems(cells.items, self.skip_bad), cells.values(lambda at: records.numbers(at, self.missing))
        warn_of_codes(values, records.source)
        warn_of_total_labels(records, list(map(records.first.place_of, self._by)))
        self._refuse_repeats(cells, bad)
        sales = self._table(cells, cells.item, step[cells.time], values, len(steps), self.how)
        if not (sold := np.flatnonzero(~np.isnan(sales).all(axis=1))).size:
            raise ValueError(f"{records.source} holds no sales.")
        sales = self._imputed(sales[: sold[-1] + 1], steps, bad)
        stocked = self._in_stock(in_stock, options, cells, steps, step, sales, bad)
        expected = None if forecast is None else self._forecast(forecast, cells, steps, step, bad)
        if (is_empty := np.isnan(sales if expected is None else np.vstack([sales, expected])).all(axis=0)).any():
            empty = cells.items.take(np.flatnonzero(is_empty))
            warn(f"{records.source} has no figure at all for {named('item', empty, 3)}.")
        keep = slice(None) if bad.kept.all() else bad.kept
        return (
            cells.items.take(np.flatnonzero(bad.kept)),
            tuple(records.header[records.first.place_of(name)] for name in self._by),
            np.ascontiguousarray(sales[:, keep]),
            np.ascontiguousarray(stocked[:, keep]),
            None if expected is None else np.ascontiguousarray(expected[:, keep]),
            *seasons_of(steps, STEPS[self.every] if self.every else steps.spacing, self.cycle),
            steps.wall[: len(sales)] if steps.is_dated and steps.has_year else None,
        )

    def _cells(self, records: WholeTable, is_wide: bool) -> Cells:
        if is_wide and not self._by:
            raise ValueError("Name the columns of the items with by= (--by), or those of the sales (--values).")
        if is_wide and not (places := date_columns(records)):
            raise no_date_columns(records)
        if self._by and len(records.value_places) > 1:
            raise ValueError("With by= (--by), the sales are one column.")
        return Cells.wide(records, self._by, places) if is_wide else Cells.long(records, self._by, records.value_places)

    def _steps(self, cells: Cells) -> tuple[Timeline, Ints]:
        """The panel's steps, and the step of each of the table's times: -1 for a part of one at either end."""
        times, source, ones = cells.times, cells.records.source, np.ones(len(cells.times))
        if (self.every or isinstance(self.cycle, str)) and not times.is_dated:
            raise ValueError(f"{source} has no dates for every= and cycle= to go by; name them with date= (--date).")
        if self.every:
            steps, _ = grouped(times, ones, self.every, "sum", self.fill, source)
            step = _step_of(times, steps, self.every)
        else:
            steps, step = one_a_step(times, ones, self.fill, source)[0], times.slots
        if len(steps) * len(cells.items) > MOST_PANEL_CELLS:
            raise ValueError(
                f"{len(cells.items):,} items x {len(steps):,} steps is too large: the limit is {MOST_PANEL_CELLS:,}. "
                "Take longer steps with every= (--every), or some items at a time with where= (--where)."
            )
        return steps, step

    def _refuse_repeats(self, cells: Cells, bad: BadItems) -> None:
        """Rows of a till may repeat, if they are to be added up. A wide table's rows never may."""
        if self.every and cells.records.value_places:
            return
        counts = np.bincount(cells.item * len(cells.times) + cells.time, minlength=len(cells.items) * len(cells.times))
        repeats = counts.reshape(len(cells.items), -1) > 1
        when = cells.times.shown(int(repeats.argmax()) % len(cells.times))
        remedy = "name all the item's columns in by= (--by), or add rows up with every= (--every)"
        bad.add(repeats.any(axis=1), f"{when} comes more than once in {cells.records.source}; {remedy}")

    def _table(self, cells: Cells, item: Ints, step: Ints, values: Floats, n_steps: int, how: str) -> Floats:
        """By step and item, with NaN where there is no value."""
        table = np.full((n_steps, len(cells.items)), np.nan)
        if not (used := (step >= 0) & (item >= 0) & ~np.isnan(values)).all():
            item, step, values = item[used], step[used], values[used]
        if self.every:
            frame = pl.DataFrame({"step": step, "item": item, "value": values}).group_by("step", "item")
            step, item, values = (each.to_numpy() for each in frame.agg(getattr(pl.col("value"), how)()))
        table[step, item] = values
        return table

    def _imputed(self, sales: Floats, steps: Timeline, bad: BadItems) -> Floats:
        known = ~np.isnan(sales)
        is_live = np.logical_or.accumulate(known)
        if self.fill != 0:
            is_live &= np.logical_or.accumulate(known[::-1])[::-1]
        if self.fill is None:
            _add_faults(bad, is_live & ~known, steps, f"it has no value on {{}}; {HOW_TO_FILL}")
        else:
            sales = np.where(is_live, filled(sales, self.fill), np.nan)
        _add_faults(bad, sales < 0, steps, "its sales on {} are negative; leave returns out, or net them with every=")
        return sales

    def _in_stock(
        self, given: Any, options: Any, cells: Cells, steps: Timeline, step: Ints, sales: Floats, bad: BadItems
    ) -> Bools:
        if given is None:
            return np.ones(sales.shape, bool)
        records, keys = cells.records, list(map(header_key, cells.records.header))
        if isinstance(given, str) and (header_key(given) in keys or not Path(given).exists()):
            flags = np.tile(records.flags(records.first.place_of(given)), len(cells.places))
            flags = self._table(cells, cells.item, step[cells.time], flags, len(steps), "min")
            return np.asarray(flags[: len(sales)] != 0)
        other = self._flag_cells(open_table(given, (options or {}) | {"sheet": None}, self._by, "in_stock"), cells)
        if other.times.is_dated != steps.is_dated:
            raise ValueError(f"{other.records.source} does not line up with {records.source}: only one has dates.")
        item, at = positions(other.items, cells.items)[other.item], _step_of(other.times, steps, self.every)[other.time]
        flags = self._table(cells, item, at, other.values(other.records.flags), len(steps), "min")[: len(sales)]
        source = other.records.source.replace("{", "{{").replace("}", "}}")
        _add_faults(bad, np.isnan(flags) & (sales > 0), steps, f"{source} does not line up: it has nothing for {{}}")
        return np.asarray(flags != 0)

    def _flag_cells(self, records: WholeTable, sales: Cells) -> Cells:
        """A long table's flags are in the column that is left, or in one with "stock" in its name."""
        if not self._by:
            return Cells.long(records, [], [records.first.place_of(str(item)) for item in sales.items])
        if places := date_columns(records):
            return Cells.wide(records, self._by, places)
        flags = [place for place in records.other_places if records.first.holds_flags(place)]
        flags = [place for place in flags if "stock" in header_key(records.header[place])] or flags
        if len(flags) != 1:
            raise ValueError(f"{records.source} needs a column for each date, or one named in_stock of true and false.")
        return Cells.long(records, self._by, flags)

    def _forecast(self, column: str, cells: Cells, steps: Timeline, step: Ints, bad: BadItems) -> Floats:
        if len(cells.places) > 1:
            raise ValueError("forecast is a column, so it needs a long table with one column of sales.")
        values = cells.records.numbers(cells.records.first.place_of(column), self.missing)
        # Forecasting tools give slightly negative figures for slow items.
        return np.maximum(self._table(cells, cells.item, step[cells.time], values, len(steps), self.how), 0)


def _step_of(times: Timeline, steps: Timeline, every: str | None) -> Ints:
    """-1 for a time that is in none."""
    if every is None and steps.spacing.unit == "M":
        every = "month"  # whichever day stands for it
    ours, theirs = (step_numbers(each.wall, STEPS[every]) if every else each.ticks for each in (steps, times))
    found = np.minimum(np.searchsorted(ours, theirs), len(ours) - 1)
    return np.where(ours[found] == theirs, found, -1)


def _add_faults(bad: BadItems, is_faulty: Bools, steps: Timeline, problem: str) -> None:
    """By step and item. `problem` takes the date."""
    by_item = np.asarray(is_faulty.any(axis=0))
    bad.add(by_item, problem.format(steps.shown(int(is_faulty[:, np.argmax(by_item)].argmax()))))
