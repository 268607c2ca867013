"""The second stage of reading a series or a panel: the cells become one value for each step and item.

1. Cells that repeat an item and a time are refused, unless they are a till's rows, which are added up.
2. `steps.py` makes the steps.
3. With `every`, missing records are filled, and then the records of each step are aggregated.
4. Steps that still lack a value are filled, or refused.

An item of a panel has a *span*, from its first value to its last, and only that must be free of gaps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_agents._checks import number, one_of, warn
from risk_agents._limits import MOST_PANEL_CELLS
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cells import Cells
from risk_agents.applications.histories.steps import HOW_TO_FILL, Fill, Schedule, step_of, whole_steps, without_gaps
from risk_agents.labels.labels import named
from risk_agents.tables.dates.calendars import STEPS
from risk_agents.tables.dates.timeline import Timeline
from risk_agents.tables.whole_table import Missing, WholeTable

OnFault = Callable[[Bools, str], None]  # gets a mask of the faulty items, and the first one's problem
# Sales at random times that come on most days repeat on over 0.3 of them. A lower share points to duplicate rows.
_FEW_REPEATS = 0.1


@dataclass
class Resampling:
    """The keywords of `Series.read` that say how to group and fill, checked."""

    every: str | None
    how: str
    fill: Fill

    def __post_init__(self) -> None:
        if one_of("how", self.how, ("sum", "mean", "min", "max", "count")) == "count" and not self.every:
            raise ValueError("how='count' counts the rows in each step, so it needs every= (--every).")
        if self.every:
            one_of("every", self.every, STEPS)
        if isinstance(self.fill, str):
            one_of("fill (or a number)", self.fill, ("previous", "linear"))
        elif self.fill is not None:
            self.fill = number("fill", self.fill)

    def read_values(self, records: WholeTable, place: int, missing: Missing) -> Floats:
        """The column's numbers, or 1 for each row if rows are counted."""
        return np.ones(len(records.rows)) if self.how == "count" else records.numbers(place, missing)

    def aggregate(
        self,
        item: Ints,
        step: Ints,
        values: Floats,
        shape: tuple[int, int],
        how: str | None = None,
        weights: Ints | None = None,
    ) -> Floats:
        """Collect values in a table by step and item, with NaN where there is none. The `weights` are for a mean.

        A value is passed over if it is NaN, or if its item or step is -1.
        """
        how = how or self.how
        is_used = (step >= 0) & (item >= 0) & ~np.isnan(values)
        used = slice(None) if is_used.all() else is_used  # a slice saves a copy
        keys, values = step[used].astype(np.int64) * shape[1] + item[used], values[used]
        table = np.full(shape[0] * shape[1], np.nan)
        if not self.every:
            table[keys] = values
        elif how == "min":
            np.fmin.at(table, keys, values)
        elif how == "max":
            np.fmax.at(table, keys, values)
        elif how == "mean":
            weights = np.ones(len(keys), int) if weights is None else weights[used]
            table[keys] = np.bincount(keys, values * weights)[keys] / np.bincount(keys, weights)[keys]
        else:
            table[keys] = np.bincount(keys, values)[keys]
        return table.reshape(shape)


class _Records(NamedTuple):
    """Equally long columns. `slot` counts on the timeline of the cells."""

    item: Ints
    slot: Ints
    value: Floats

    def take(self, which: Ints | Bools) -> "_Records":
        return _Records(self.item[which], self.slot[which], self.value[which])


class Resampler:
    """Resamples one table's cells. In a series, unlike a panel, every item spans the whole table."""

    def __init__(self, cells: Cells, options: Resampling, on_fault: OnFault, is_panel: bool) -> None:
        self._cells, self._options, self._on_fault, self._is_panel = cells, options, on_fault, is_panel
        self._every, self._how, self._fill = options.every, options.how, options.fill
        self._times, self._n_items, self._account = cells.times, len(cells.items), cells.records.account
        self._taken_as_nothing: list[str] = []  # what is missing without being filled or refused, for one warning

    def resample(self, values: Floats) -> tuple[Timeline, Floats]:
        """The steps, and the values by step and item. They are NaN outside a span, and where nothing can fill them."""
        may_be_gauge = self._how != "count" and not self._are_till_rows()
        steps, schedule = self._make_steps(may_be_gauge)
        step, shape = step_of(self._times, steps, self._every), (len(steps), self._n_items)
        if self._every and self._how != "count":
            table = self._aggregate_filled(self._complete_records(values, step, schedule), steps, schedule)
        else:
            table = self._options.aggregate(self._cells.item, step[self._cells.time], values, shape)
        if self._is_panel:  # later rows may hold forecasts alone
            last_step = np.flatnonzero(~np.isnan(table).all(axis=1)).max(initial=-1)
            table = table[: last_step + 1]
        table = self._fill_steps(table, steps, has_record=np.isin(np.arange(len(table)), step))
        if self._taken_as_nothing:
            remedy = "" if self._fill == 0 else "; say fill=0 (--fill 0) if that is right"
            warn(f"{self._account} {', and '.join(self._taken_as_nothing)}. They count as nothing{remedy}.")
        return steps, table

    def _are_till_rows(self) -> bool:
        """Whether items have several rows for a time that are to be added up. Any other repeat is a fault."""
        pairs, counts = self._cells.pair_counts
        if counts.max() == 1:
            return False
        item, time = np.divmod(pairs, len(self._times))
        is_faulty = counts > 1
        if self._every and not self._cells.is_wide:
            # An item is regular if it has a row at most of the times, and those are evenly spaced.
            is_regular = (2 * np.bincount(item)[item] >= len(self._times)) & (self._times.coverage >= 0.5)
            if is_regular.any() and not np.ptp(counts):
                warn(
                    f"{self._account} has {counts[0]} rows for each time, which are taken together; "
                    "where= (--where) picks some."
                )
            share = is_faulty[is_regular].mean() if is_regular.any() else 0
            if not 0 < share < _FEW_REPEATS:
                return True
            is_faulty &= is_regular
        remedy = "name all the item's columns in by= (--by)" if self._is_panel else "pick rows with where= (--where)"
        remedy += ", or remove the repeat" if self._every else ", or add rows up with every= (--every)"
        when = self._times.shown(int(time[is_faulty.argmax()]))
        self._report(item[is_faulty], f"{when} comes more than once in {self._account}; {remedy}")
        return False

    def _make_steps(self, may_be_gauge: bool) -> tuple[Timeline, Schedule | None]:
        if self._every:
            n_rows = np.bincount(self._cells.time) // (1 if self._cells.is_wide else len(self._cells.places))
            steps, schedule, skipped = whole_steps(
                self._times, n_rows, self._every, self._how, self._fill, self._account, may_be_gauge
            )
            if len(skipped) and self._fill != 0:
                self._taken_as_nothing.append(
                    f"lacks {len(skipped):,} of the times that usually have a record, first {skipped.shown(0)}"
                )
        else:
            steps, schedule = without_gaps(self._times, self._fill, self._account), None
        if len(steps) * self._n_items > MOST_PANEL_CELLS:
            raise ValueError(
                f"{self._n_items:,} items x {len(steps):,} steps is too large: the limit is {MOST_PANEL_CELLS:,}. "
                "Take longer steps with every= (--every), or some items at a time with where= (--where)."
            )
        return steps, schedule

    def _complete_records(self, values: Floats, step: Ints, schedule: Schedule | None) -> _Records:
        """The records within each item's span, with NaN for each one that is to be filled."""
        records = _Records(self._cells.item, self._times.slots[self._cells.time], values)
        first, last = self._spans(records)
        if np.isnan(values).any():
            self._note_partial_ends(records, first, last, step)
            is_inside = (first[records.item] <= records.slot) & (records.slot <= last[records.item])
            records = records.take(is_inside)
        is_empty = np.isnan(records.value)
        if self._fill is not None:
            self._account.note(int(is_empty.sum()), f"missing values filled with {self._fill!r}")
        elif is_empty.any():
            when = self._first_of(records.item[is_empty], records.slot[is_empty])[1]
            self._report(records.item[is_empty], self._no_value_on(when))
        if schedule and not self._sums_with_zeros:
            return self._with_absent_rows(records, schedule, first, last)
        return records

    @property
    def _sums_with_zeros(self) -> bool:
        """Whether filling a missing record gives the same result as leaving it out."""
        return self._fill == 0 and self._how == "sum"

    def _spans(self, records: _Records) -> tuple[Ints, Ints]:
        """Each item's first and last slot. The last is -1 for an item of a panel that has no value."""
        end = self._times.slots[-1]
        if not self._is_panel:
            return np.full(self._n_items, 0), np.full(self._n_items, end)
        first, last, is_known = np.full(self._n_items, end + 1), np.full(self._n_items, -1), ~np.isnan(records.value)
        np.minimum.at(first, records.item[is_known], records.slot[is_known])
        np.maximum.at(last, records.item[is_known], records.slot[is_known])
        return first, last

    def _note_partial_ends(self, records: _Records, first: Ints, last: Ints, step: Ints) -> None:
        """Note the items whose first or last step also has empty cells outside their span, and so may be too low."""
        item, slot, _ = records
        for end, bound, is_outside in (("first", first, slot < first[item]), ("last", last, slot > last[item])):
            time = np.searchsorted(self._times.slots, bound).clip(0, len(step) - 1)
            end_step = np.where(last < 0, -1, step[time])[item]
            partial = np.unique(item[is_outside & (end_step >= 0) & (end_step == step[self._cells.time])])
            self._account.note(len(partial), f"items whose {end} {self._every} has empty cells")
            if len(partial) and not self._sums_with_zeros:
                items = named("item", self._cells.items.take(partial), 3)
                self._taken_as_nothing.append(f"has empty cells in the {end} {self._every} of {items}")

    def _with_absent_rows(self, records: _Records, schedule: Schedule, first: Ints, last: Ints) -> _Records:
        """Add an empty record where an item lacks a row that the schedule calls for.

        Without `fill` nothing is added, and it is no error: other items have a row there, so the time was recorded.
        """
        item, slot = _absent_rows(records, schedule.slots, first, last)
        if not len(item):
            return records
        n_absent = int(np.isin(slot, self._times.slots).sum())  # the times that no item has are noted already
        if self._fill is None:
            self._account.note(n_absent, "absent rows counted as nothing")
            name, when = self._first_of(item, slot)
            self._taken_as_nothing.append(
                f"lacks {len(item):,} rows of items that usually have one, first {name!r} on {when}"
            )
            return records
        self._account.note(n_absent, f"absent rows filled with {self._fill!r}")
        values = np.append(records.value, np.full(len(item), np.nan))
        return _Records(np.append(records.item, item), np.append(records.slot, slot), values)

    def _aggregate_filled(self, records: _Records, steps: Timeline, schedule: Schedule | None) -> Floats:
        """Fill the records first and aggregate them afterwards, since otherwise a total would be too low."""
        item, slot, value = _filled_by_item(records, self._fill)
        slots = schedule.slots if schedule else self._times.slots
        position = np.searchsorted(slots, slot)
        step = step_of(self._times.at(slots), steps, self._every)[position]
        weights = schedule.lengths[position] if schedule else None
        table = self._options.aggregate(item, step, value, (len(steps), self._n_items), weights=weights)
        if self._fill is not None:  # a record that could not be filled makes its whole step unknown
            is_unknown = np.isnan(value) & (step >= 0)
            table[step[is_unknown], item[is_unknown]] = np.nan
        return table

    def _fill_steps(self, table: Floats, steps: Timeline, has_record: Bools) -> Floats:
        """Fill the steps that lack a value within each item's span. Without `fill`, report them as faults."""
        is_gap = np.isnan(table)
        if not is_gap.any():
            return table
        if self._is_panel:
            is_known = ~is_gap
            is_gap &= np.logical_or.accumulate(is_known)
            if self._fill != 0:  # with fill=0 an item does not end, but goes on selling nothing
                is_gap &= np.logical_or.accumulate(is_known[::-1])[::-1]
        if self._fill is None:
            report_first_fault(self._on_fault, is_gap, steps, self._no_value_on)
            return table
        table = np.where(is_gap, filled(table, self._fill), table)
        n_filled = int((is_gap & ~np.isnan(table))[has_record].sum())  # the steps without any record are noted already
        what = "steps of an item" if self._every else "missing values"
        self._account.note(n_filled, f"{what} filled with {self._fill!r}")
        return table

    def _report(self, faulty_items: Ints, problem: str) -> None:
        self._on_fault(np.bincount(faulty_items, minlength=self._n_items) > 0, problem)

    def _no_value_on(self, when: str) -> str:
        return f"it has no value on {when}; {HOW_TO_FILL}{self._cells.records.code_hint}"

    def _first_of(self, item: Ints, slot: Ints) -> tuple[object, str]:
        """For a message about some records: the name of their first item, and its earliest time among them."""
        earliest = slot[item == item.min()].min(keepdims=True)
        return self._cells.items[item.min()], self._times.at(earliest).shown(0)


def _absent_rows(records: _Records, scheduled: Ints, first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """The item and slot of each absent row, for items that have at least half the scheduled rows in their span."""
    starts = np.searchsorted(scheduled, first)
    n_expected = np.searchsorted(scheduled, last, "right") - starts
    n_present = np.bincount(records.item, minlength=len(first))
    sizes = np.where((n_present < n_expected) & (2 * n_present >= n_expected), n_expected, 0)
    item = np.arange(len(sizes)).repeat(sizes)
    if not len(item):
        return item, item
    position_in_span = np.arange(len(item)) - (sizes.cumsum() - sizes)[item]
    slot, width = scheduled[starts[item] + position_in_span], scheduled[-1] + 1
    is_absent = ~np.isin(item * width + slot, records.item.astype(np.int64) * width + records.slot)
    return item[is_absent], slot[is_absent]


def _filled_by_item(records: _Records, fill: Fill) -> _Records:
    if fill is None or not np.isnan(records.value).any():
        return records
    if not isinstance(fill, str):
        return records._replace(value=filled(records.value, fill))
    item, slot, value = records.take(np.lexsort((records.slot, records.item)))
    by_item = np.split(value, np.flatnonzero(np.diff(item)) + 1)
    return _Records(item, slot, np.concatenate([filled(each, fill) for each in by_item]))


def filled(values: Floats, fill: Fill) -> Floats:
    """Impute NaN along the first axis. It stays before the first value, and with "linear" also after the last."""
    if not isinstance(fill, str):
        return values if fill is None else np.where(np.isnan(values), fill, values)
    if values.ndim > 1:
        return np.column_stack([filled(column, fill) for column in values.T])
    steps, known = np.arange(len(values)), ~np.isnan(values)
    if fill == "previous" or not known.any():
        return np.asarray(values[np.maximum.accumulate(np.where(known, steps, 0))])
    return np.asarray(np.interp(steps, steps[known], values[known], left=np.nan, right=np.nan))


def report_first_fault(on_fault: OnFault, is_faulty: Bools, steps: Timeline, problem: Callable[[str], str]) -> None:
    """Report the items with a fault in a mask by step and item. `problem` words it, given the first one's date."""
    by_item = np.asarray(is_faulty.any(axis=0))
    if by_item.any():
        first_step = int(is_faulty[:, by_item.argmax()].argmax())
        on_fault(by_item, problem(steps.shown(first_step)))
