"""From a table to a panel's sales, net of returns, and its stock-outs and forecasts."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cells import Cells, account_of, monthly_rows, require_dates
from risk_agents.applications.histories.items import BadItems, open_table
from risk_agents.applications.histories.matching import positions
from risk_agents.applications.histories.resampling import Resampler, Resampling, report_first_fault
from risk_agents.applications.histories.steps import Fill, step_of
from risk_agents.labels.labels import Labels, named, summarise, warn_of_similar_spellings
from risk_agents.tables.dates.calendars import STEPS, seasons_of, step_numbers
from risk_agents.tables.dates.headers import date_columns
from risk_agents.tables.dates.timeline import Datetimes, Timeline
from risk_agents.tables.roles import header_key
from risk_agents.tables.whole_table import Missing, Names, Where, WholeTable

PanelFields = tuple[
    Labels, tuple[str, ...], Floats, Bools, Floats | None, int, Ints, list[str] | None, Datetimes | None, str
]


def read_panel(
    source: object,
    options: Mapping[str, str | None] | None,
    column: Names | None,
    by: Names | None,
    in_stock: object,
    forecast: str | None,
    skip_bad: bool,
    date: Names | None,
    every: str | None,
    cycle: str | int | None,
    how: str,
    where: Where,
    missing: Missing,
    fill: Fill,
) -> PanelFields:
    """Read a file with its `options`, or a frame if they are None. The other arguments are those of `Panel.read`."""
    by = [by] if isinstance(by, str) else list(by or ())
    resampling = Resampling(every, how, fill)
    table = WholeTable(source, options, [] if column is None else column, date, where, by)
    cells = _cells_of_sales(table, by, resampling, missing)
    require_dates(cells.dates, every, cycle, table.source)
    records, bad = cells.records, BadItems(cells.items, skip_bad)
    steps, sales = _read_sales(cells, resampling, missing, bad)

    if in_stock is None:
        stocked = np.ones(sales.shape, bool)
    elif _names_a_column(in_stock, records):
        stocked = _stock_flags_from_column(str(in_stock), cells, resampling, steps)[: len(sales)] != 0
    else:
        flag_table = open_table(in_stock, {**(options or {}), "sheet": None}, by, "in_stock")
        flags = _stock_flags_from_table(flag_table, by, cells, resampling, steps)[: len(sales)]
        problem = f"{flag_table.source} does not line up: it has nothing for"
        report_first_fault(bad.add, np.isnan(flags) & (sales > 0), steps, lambda when: f"{problem} {when}")
        stocked = flags != 0
    expected = None if forecast is None else _read_forecast(forecast, cells, resampling, steps, missing)

    is_empty = np.isnan(sales if expected is None else np.vstack([sales, expected])).all(axis=0)
    if is_empty.any():
        empty = cells.items.take(np.flatnonzero(is_empty))
        warn(f"{records.source} has no value at all for {named('item', empty, 3)}.")
    records.account.note(int((~bad.kept).sum()), "faulty items left out")
    kept = slice(None) if bad.kept.all() else bad.kept  # a slice saves a copy
    return (
        cells.items.take(np.flatnonzero(bad.kept)),
        tuple(records.header[place] for place in records.item_places),
        np.ascontiguousarray(sales[:, kept]),
        np.ascontiguousarray(stocked[:, kept]),
        None if expected is None else np.ascontiguousarray(expected[:, kept]),
        *seasons_of(steps, STEPS[every] if every else steps.spacing, cycle),
        steps[: len(sales)].calendar_dates,
        account_of(records, cells.dates, steps[: len(sales)], every),
    )


def _cells_of_sales(records: WholeTable, by: list[str], resampling: Resampling, missing: Missing) -> Cells:
    """Recognise the layout: long, wide, or a row for each item and year with a column for each month."""
    places, fill = records.value_places, resampling.fill
    if not (places or by):
        raise ValueError("Name the columns of the items with by= (--by), or those of the sales (--values).")
    if resampling.how == "count" and by:
        return Cells.long(records, by, records.item_places[:1], fill)
    if not by or len(places) == 1:
        return Cells.long(records, by, places, fill)
    places = places or date_columns(records)
    if not places:
        raise ValueError(
            f"{records.source} has no column for each date, only {summarise(list(map(repr, records.header)), 10)}. "
            "Name the column of sales, or list those of the steps (--values). If each row is one unit sold, pass "
            "how='count' (--how count)."
        )
    if by_month := monthly_rows(records, places, missing):
        return Cells.long(by_month, by, by_month.value_places, fill)
    return Cells.wide(records, by, places, fill)


def _read_sales(cells: Cells, resampling: Resampling, missing: Missing, bad: BadItems) -> tuple[Timeline, Floats]:
    """The steps, and the sales by step and item. The steps go on past the sales if later rows hold only forecasts."""
    records = cells.records
    values = cells.values(lambda place: resampling.read_values(records, place, missing))
    values = records.without_codes(values, missing, may_be_negative=True)
    warn_of_similar_spellings(records.source, "items", cells.items)
    values = _without_returns(cells, values, resampling.every)
    steps, sales = Resampler(cells, resampling, bad.add, is_panel=True).resample(values)
    if not len(sales):
        raise ValueError(f"{records.source} holds no sales.")
    report_first_fault(
        bad.add, sales < 0, steps, lambda when: f"its sales on {when} are filled with a negative number; use fill=0"
    )
    return steps, sales


def _without_returns(cells: Cells, values: Floats, every: str | None) -> Floats:
    """Remove the negative amounts, which are returns.

    A return cancels the item's last sale of the same amount. Failing that, it is netted within its step if the step's
    total stays at or above 0, and otherwise it is left out.
    """
    n_returns, account = (values < 0).sum(), cells.records.account
    if not n_returns:
        return values
    if n_returns > (values > 0).sum():
        raise ValueError(f"{account}: most amounts are negative, and would count as returns. Write sales as positive.")
    values, cancelled = values.copy(), _cancelled_cells(cells, values)
    values[cancelled] = 0
    account.note(len(cancelled) // 2, "returns netted against a sale of the same amount")
    is_left_out = values < 0
    if every:
        step = step_numbers(cells.times.wall, STEPS[every])[cells.time]
        group = np.unique((step - step.min()) * len(cells.items) + cells.item.astype(np.int64), return_inverse=True)[1]
        is_left_out &= (np.bincount(group, np.nan_to_num(values)) < 0)[group]
        account.note(int((values < 0).sum() - is_left_out.sum()), f"returns netted within their {every}")
    account.note(int(is_left_out.sum()), "returns left out")
    return np.where(is_left_out, 0, values)


def _cancelled_cells(cells: Cells, values: Floats) -> Ints:
    """The positions of each return that matches an earlier sale, and of that sale."""
    is_return = values < 0
    involved = np.flatnonzero(np.isin(cells.item, cells.item[is_return]) & np.isin(np.abs(values), -values[is_return]))
    involved = involved[np.lexsort((is_return[involved], cells.time[involved]))]
    open_sales: dict[tuple[int, float], list[int]] = defaultdict(list)
    cancelled = []
    for cell, item, value in zip(
        involved.tolist(), cells.item[involved].tolist(), values[involved].tolist(), strict=True
    ):
        if value > 0:
            open_sales[item, value].append(cell)
        elif open_sales[item, -value]:
            cancelled += [cell, open_sales[item, -value].pop()]
    return np.array(cancelled, np.int64)


def _names_a_column(in_stock: object, records: WholeTable) -> bool:
    """Text names a column, unless the table has none of that name and there is such a file."""
    if not isinstance(in_stock, str):
        return False
    return header_key(in_stock) in map(header_key, records.header) or not Path(in_stock).exists()


def _stock_flags_from_column(name: str, cells: Cells, resampling: Resampling, steps: Timeline) -> Floats:
    """By step and item: 0 if the item was out of stock at any time in the step."""
    flags = np.tile(cells.records.flags(cells.records.place_of(name)), len(cells.places))
    step = step_of(cells.times, steps, resampling.every)[cells.time]
    return resampling.aggregate(cells.item, step, flags, (len(steps), len(cells.items)), "min")


def _stock_flags_from_table(
    records: WholeTable, by: list[str], sales: Cells, resampling: Resampling, steps: Timeline
) -> Floats:
    """Like `_stock_flags_from_column`, from a second table. NaN marks what that table does not cover."""
    cells = _cells_of_flags(records, by, sales.items)
    if cells.times.is_dated != steps.is_dated:
        raise ValueError(f"{records.source} does not line up with {sales.records.source}: only one has dates.")
    item = positions(cells.items, sales.items)[cells.item]
    step = step_of(cells.times, steps, resampling.every)[cells.time]
    return resampling.aggregate(item, step, cells.values(records.flags), (len(steps), len(sales.items)), "min")


def _cells_of_flags(records: WholeTable, by: list[str], items: Labels) -> Cells:
    """Recognise the layout. A long table needs one column of flags, or one among them with "stock" in its name."""
    if not by:
        return Cells.long(records, [], [records.place_of(str(item)) for item in items])
    if places := date_columns(records):
        return Cells.wide(records, by, places)
    flags = [place for place in records.other_places if records.table.holds_flags(place)]
    flags = [place for place in flags if "stock" in header_key(records.header[place])] or flags
    if len(flags) != 1:
        raise ValueError(f"{records.source} needs a column for each date, or one named in_stock of true and false.")
    return Cells.long(records, by, flags)


def _read_forecast(name: str, cells: Cells, resampling: Resampling, steps: Timeline, missing: Missing) -> Floats:
    """The user's forecast, by step and item."""
    if len(cells.places) > 1:
        raise ValueError("forecast is a column, so it needs a long table with one column of sales.")
    values = cells.records.numbers(cells.records.place_of(name), missing)
    step = step_of(cells.times, steps, resampling.every)[cells.time]
    forecast = resampling.aggregate(cells.item, step, values, (len(steps), len(cells.items)))
    return np.maximum(forecast, 0)  # forecasting tools give slightly negative values for slow items
