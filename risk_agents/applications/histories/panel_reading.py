"""From the cells of a table to a panel's sales, stock-outs and forecasts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import warn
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
from risk_agents.applications.histories.records import account_of, checked_steps, unpivoted, values_of
from risk_agents.applications.histories.steps import grouped, is_gauge, one_a_step, repeats_are_faults
from risk_agents.labels.labels import named, warn_of_twins
from risk_agents.tables.account import Account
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
        checked_steps(self.every, self.how)
        self.fill, self._summary = checked_fill(self.fill), "sum" if self.how == "count" else self.how

    def read(self, source: Any, options: Any, column: Names | None, in_stock: Any, forecast: str | None) -> Any:
        """The fields of a `Panel`. `options` are for a file, and None for a frame."""
        cells = self._cells(
            WholeTable(source, options, [] if column is None else column, self.date, self.where, self._by)
        )
        records, (steps, step), bad = cells.records, self._steps(cells), BadItems(cells.items, self.skip_bad)
        values = cells.values(lambda place: values_of(records, place, self.how, self.missing))
        warn_of_codes(values, records.source)
        warn_of_total_labels(records, list(map(records.first.place_of, self._by)))
        warn_of_twins(records.source, "items", cells.items)
        self._refuse_repeats(cells, bad)
        item, at = cells.item, step[cells.time]
        may_lack_rows = self.fill != 0 and len(cells.counts[0]) < len(cells.items) * (cells.times.slots[-1] + 1)
        if self.every and self.how != "count" and (may_lack_rows or np.isnan(values).any()):
            item, at, values = self._with_gaps_filled(cells, values, steps, bad)
        sales = self._table(cells, item, at, values, len(steps), self._summary)
        if not (sold := np.flatnonzero(~np.isnan(sales).all(axis=1))).size:
            raise ValueError(f"{records.source} holds no sales.")
        sales = self._imputed(sales[: sold[-1] + 1], steps, bad, records.account)
        stocked = self._in_stock(in_stock, options, cells, steps, step, sales, bad)
        expected = None if forecast is None else self._forecast(forecast, cells, steps, step, bad)
        if (is_empty := np.isnan(sales if expected is None else np.vstack([sales, expected])).all(axis=0)).any():
            empty = cells.items.take(np.flatnonzero(is_empty))
            warn(f"{records.source} has no figure at all for {named('item', empty, 3)}.")
        records.account.note(int((~bad.kept).sum()), "faulty items left out")
        keep = slice(None) if bad.kept.all() else bad.kept
        return (
            cells.items.take(np.flatnonzero(bad.kept)),
            tuple(records.header[records.first.place_of(name)] for name in self._by),
            np.ascontiguousarray(sales[:, keep]),
            np.ascontiguousarray(stocked[:, keep]),
            None if expected is None else np.ascontiguousarray(expected[:, keep]),
            *seasons_of(steps, STEPS[self.every] if self.every else steps.spacing, self.cycle),
            steps.wall[: len(sales)] if steps.is_dated and steps.has_year else None,
            account_of(records, cells.dates, steps[: len(sales)], self.every),
        )

    def _cells(self, records: WholeTable) -> Cells:
        places = records.value_places
        if not (places or self._by):
            raise ValueError("Name the columns of the items with by= (--by), or those of the sales (--values).")
        if self.how == "count" and self._by:
            return Cells.long(records, self._by, records.first.places("item")[:1], self.fill)
        if not self._by or len(places) == 1:
            return Cells.long(records, self._by, places, self.fill)
        if not (places := places or date_columns(records)):
            raise no_date_columns(records)
        if by_month := unpivoted(records, places, self.missing):
            return Cells.long(by_month, self._by, by_month.value_places, self.fill)
        return Cells.wide(records, self._by, places, self.fill)

    def _steps(self, cells: Cells) -> tuple[Timeline, Ints]:
        """The panel's steps, and the step of each of the table's times: -1 for a part of one at either end."""
        times, source, ones = cells.times, cells.records.account, np.ones(len(cells.times))
        if (self.every or isinstance(self.cycle, str)) and not times.is_dated:
            raise ValueError(f"{source} has no dates for every= and cycle= to go by; name them with date= (--date).")
        if self.every:
            steps, _ = grouped(times, ones, self.every, self.how, self.fill, source)
            step = _step_of(times, steps, self.every)
        else:
            steps, step = one_a_step(times, ones, self.fill, source)[0], times.slots
        if len(steps) * len(cells.items) > MOST_PANEL_CELLS:
            raise ValueError(
                f"{len(cells.items):,} items x {len(steps):,} steps is too large: the limit is {MOST_PANEL_CELLS:,}. "
                "Take longer steps with every= (--every), or some items at a time with where= (--where)."
            )
        return steps, step

    def _with_gaps_filled(
        self, cells: Cells, values: Floats, steps: Timeline, bad: BadItems
    ) -> tuple[Ints, Ints, Floats]:
        """Each record's item, step and value, before they are added up. Gaps mean what they do in a `Series`."""
        times, account = cells.times, cells.records.account
        rows = pl.DataFrame({"item": cells.item, "slot": times.slots[cells.time], "value": values}, nan_to_null=True)
        item, slot, value = map(pl.col, rows.columns)
        lives = rows.drop_nulls().group_by("item").agg(first=slot.min(), last=slot.max(), n=slot.n_unique())
        inside = rows.join(lives, on="item").filter(slot.is_between("first", "last")).select(rows.columns)
        if self.fill is None and (empty := inside.filter(value.is_null()).sort("item", "slot")).height:
            when = times.at(empty["slot"].to_numpy()[:1]).shown(0)
            bad.add(np.isin(np.arange(len(cells.items)), empty["item"]), f"it has no value on {when}; {HOW_TO_FILL}")
        account.note(
            inside["value"].null_count() * (self.fill is not None), f"missing values filled with {self.fill!r}"
        )
        self._warn_of_late_starts(cells, rows.join(lives, on="item").filter(slot < pl.col("first")), steps)
        if self.fill != 0 and is_gauge(times):  # then an item with a row at most times owes one at all of them
            owed = lives.filter(2 * pl.col("n") > pl.col("last") - pl.col("first"))
            owed = owed.select(item, slot=pl.int_ranges("first", pl.col("last") + 1)).explode("slot")
            absent = owed.join(inside, on=["item", "slot"], how="anti").sort("item", "slot")
            if absent.height and inside.n_unique(["item", "slot"]) == inside.height:
                inside = inside if self.fill is None else pl.concat([inside, absent], how="diagonal")
                self._report_absent(cells, absent)
        if isinstance(self.fill, str):
            known = value.forward_fill() if self.fill == "previous" else value.interpolate()
            inside = inside.sort("item", "slot", maintain_order=True).with_columns(known.over("item"))
        elif self.fill is not None:
            inside = inside.with_columns(value.fill_null(self.fill))
        slots, which = np.unique(inside["slot"].to_numpy(), return_inverse=True)
        return (
            inside["item"].to_numpy(),
            _step_of(times.at(slots), steps, self.every)[which],
            inside["value"].to_numpy(),
        )

    def _warn_of_late_starts(self, cells: Cells, early: pl.DataFrame, steps: Timeline) -> None:
        """`early` has the empty cells before each item's first value."""
        early = early.group_by("item").agg(pl.max("slot"), pl.first("first")).sort("item")
        empty, first = (
            _step_of(cells.times.at(early[name].to_numpy()), steps, self.every) for name in ("slot", "first")
        )
        if len(late := early["item"].to_numpy()[(empty == first) & (first >= 0)]):
            cells.records.account.note(len(late), f"items whose first {self.every} has empty cells")
            warn(
                f"{cells.records.source}: the first {self.every} of {named('item', cells.items.take(late), 3)} has "
                "empty cells, which count as nothing."
            )

    def _report_absent(self, cells: Cells, absent: pl.DataFrame) -> None:
        what = "counted as nothing" if self.fill is None else f"filled with {self.fill!r}"
        cells.records.account.note(absent.height, f"absent rows {what}")
        if self.fill is None:
            item, when = cells.items[absent["item"][0]], cells.times.at(absent["slot"].to_numpy()[:1]).shown(0)
            warn(
                f"{cells.records.source} lacks {absent.height:,} rows of items that usually have one, first {item!r} "
                f"on {when}. They count as nothing; say fill=0 (--fill 0) if that is right."
            )

    def _refuse_repeats(self, cells: Cells, bad: BadItems) -> None:
        """As in a `Series`, a till's rows are to be added up, but a few repeats among regular records are a fault."""
        is_added_up = self.every and (len(cells.places) == 1 or not self._by)
        if is_added_up and (self.how == "count" or cells.times.coverage < 0.5):
            return
        pairs, counts = cells.counts
        if counts.max() == 1:
            return
        item, time = np.divmod(pairs, len(cells.times))
        if is_added_up:
            is_regular = 2 * np.bincount(item)[item] >= len(cells.times)
            if not (is_regular.any() and repeats_are_faults(counts[is_regular])):
                return
            counts = np.where(is_regular, counts, 1)
        repeats = np.isin(np.arange(len(cells.items)), item[counts > 1])
        when = cells.times.shown(int(time[(counts > 1).argmax()]))
        remedy = "name all the item's columns in by= (--by), or "
        remedy += "remove the repeat" if self.every else "add rows up with every= (--every)"
        bad.add(repeats, f"{when} comes more than once in {cells.records.source}; {remedy}")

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

    def _imputed(self, sales: Floats, steps: Timeline, bad: BadItems, account: Account) -> Floats:
        known = ~np.isnan(sales)
        is_live = np.logical_or.accumulate(known)
        if self.fill != 0:
            is_live &= np.logical_or.accumulate(known[::-1])[::-1]
        if self.fill is None:
            _add_faults(bad, is_live & ~known, steps, f"it has no value on {{}}; {HOW_TO_FILL}")
        else:
            account.note(int((is_live & ~known).sum()), f"steps of an item filled with {self.fill!r}")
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
        return np.maximum(self._table(cells, cells.item, step[cells.time], values, len(steps), self._summary), 0)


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
