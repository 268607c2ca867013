"""The tables that have a row for each item: its settings, and its stock today."""

import difflib
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cycles import spacing_of
from risk_agents.applications.histories.items import BadItems, TableFile, item_codes, open_table, row_of_each
from risk_agents.applications.histories.panel import Panel, items_of
from risk_agents.applications.inventory.settings import (
    KEYWORDS,
    Settings,
    checked_setting,
    columns_that_name_items,
    named_items,
)
from risk_agents.labels.labels import named, summarise
from risk_agents.tables import Frame
from risk_agents.tables.dates.calendars import STEPS
from risk_agents.tables.roles import header_key
from risk_agents.tables.spelling import MISSING_MARKS
from risk_agents.tables.whole_table import WholeTable

_SETTINGS = {header_key(name): name for name in KEYWORDS} | dict.fromkeys(
    ("moq", "minimumorder", "minorderqty", "minorderquantity", "minimumorderquantity"), "min_order"
)
_WITH_A_UNIT = re.compile(r"(leadtime|shelflife)(?:in)?(hour|day|week|month)s?")
_DELIVERY = re.compile(r"(expected|due|(next|expected)?(delivery|arrival|receipt))(date|on|at)?|eta")
_ROW_NUMBERS = re.compile(r"|index|unnamed0")  # as pandas writes them
_UNITS = "(?:qty|quantity|units|stock)?"
_STOCK = re.compile(rf"stock|inventory|{_UNITS}onhand{_UNITS}")
_BY_AGE = re.compile(r"stock(\d{1,3})left")
_ARRIVING = re.compile(r"arriving(?:in)?(\d{0,3})")
_ON_ORDER = re.compile(rf"{_UNITS}(?:onorder|openorders?|intransit|incoming|inbound){_UNITS}")


TableSource = str | Path | TableFile | Frame


class Positions(NamedTuple):
    stock: Floats  # by item; and by the steps that it has left, if there are several columns
    arriving: Floats
    account: str


def names_stock(column: object) -> bool:
    """Whether a column's name stands for stock on hand."""
    return any(pattern.fullmatch(header_key(column)) for pattern in (_STOCK, _BY_AGE))


def _open(source: TableSource, options: dict[str, Any], panel: Panel, name: str) -> tuple[WholeTable, Ints]:
    """The table, and each item's row in it or -1."""
    records = open_table(source, options, columns_that_name_items(panel), name)
    records.account.dates = "by item"
    return records, row_of_each(records, columns_that_name_items(panel), items_of(panel))


def _numbers(records: WholeTable, place: int, rows: Ints) -> Floats:
    """A column's number for each item; NaN for one that has no row."""
    records.observe_numbers([place])
    return np.where(rows < 0, np.nan, records.numbers(place, None)[rows])


def _account(records: WholeTable, known: Collection[str]) -> str:
    """What was read, in words. Warns of unused columns that hold numbers or resemble a `known` one."""
    unused = [place for place in records.other_places if place not in records.used]
    records.account.unused = [records.header[place] for place in unused]
    misspelt, numeric = [], []
    for place, name in zip(unused, records.account.unused, strict=True):
        if near := difflib.get_close_matches(header_key(name), known, n=1, cutoff=0.7):
            misspelt.append(f"{name!r} (is it {near[0]}?)")
        elif not _ROW_NUMBERS.fullmatch(header_key(name)) and _holds_numbers(records, place):
            numeric.append(repr(name))
    if misspelt or numeric:
        names = summarise(misspelt + numeric, len(misspelt) + 10)
        warn(f"{records.source}: no use is made of {names}; what counts is {', '.join(known)}.")
    return records.account.text


def _holds_numbers(records: WholeTable, place: int) -> bool:
    try:
        return not np.isnan(records.table.numbers_or_gaps(place, [])).all()
    except (TypeError, ValueError):
        return False


def read_settings(table: TableSource, panel: Panel) -> tuple[dict[str, Any], str]:
    """The settings by item, with NaN or None where the shop's own holds, and what was read in words."""
    records, rows = _open(table, {}, panel, "items")
    found: dict[str, Any] = {}
    if (rows < 0).any():
        warn(f"{records.source} has no row for {named_items(panel, rows < 0)}, so the shop's own settings hold there.")
    for place in records.other_places:
        key = header_key(records.header[place])
        in_units = _WITH_A_UNIT.fullmatch(key)
        name = _SETTINGS.get(in_units[1] if in_units else key)
        if name is None:
            continue
        if name in found:
            raise ValueError(f"{records.source} has two columns for {name}; keep one.")
        cells = _texts(records, place, rows) if name == "order_days" else _numbers(records, place, rows).tolist()
        cells = [cell if cell == cell else None for cell in cells]  # NaN differs from itself
        if in_units:
            cells = _in_steps(records, place, cells, in_units[2], panel)
        values = {
            cell: _checked_cell(records, name, cell, panel, cells) for cell in dict.fromkeys(cells) if cell is not None
        }
        own = list(map(values.get, cells))
        found[name] = own if name == "order_days" else np.array(own, float)
        records.account.note(cells.count(None), f"items that take the shop's {name}")
    if not found:
        raise ValueError(f"{records.source} has no column of settings; those are {', '.join(KEYWORDS)}.")
    return found, _account(records, KEYWORDS)


def _in_steps(
    records: WholeTable, place: int, cells: list[float | None], unit: str, panel: Panel
) -> list[float | None]:
    """Convert durations in `unit`, such as weeks, to steps of the sales."""
    step, given = spacing_of(panel), STEPS[unit]
    if step is not None and step.unit == given.unit:
        steps = [cell and cell * given.size / step.size for cell in cells]
        if not any(each % 1 for each in steps if each):
            return steps
    raise ValueError(
        f"{records.source}: {records.header[place]!r} is no whole number of the sales' steps. Give it in steps, and "
        "leave the unit out of the column's name."
    )


def _checked_cell(records: WholeTable, name: str, cell: object, panel: Panel, cells: Sequence[object]) -> object:
    try:
        return checked_setting(name, cell)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{records.source}, item {items_of(panel)[cells.index(cell)]!r}: {error}") from None


def _texts(records: WholeTable, place: int, rows: Ints) -> list[Any]:
    """A column's text for each item; None for one that has no row or an empty cell."""
    records.used.add(place)
    codes, names = records.table.names_at(place)
    cells = [names[code] for code in codes]
    return [
        None if row < 0 or str(cells[row]).lower() in {*MISSING_MARKS, "()"} else cells[row] for row in rows.tolist()
    ]


def read_positions(
    source: TableSource,
    options: dict[str, Any],
    panel: Panel,
    settings: Settings,
    is_needed: Bools,
    bad: BadItems,
    has_open_orders: bool = True,
) -> Positions:
    """Read the stock and the open orders, given as totals or by step. Items that `bad` leaves out get zeros.

    `is_needed` marks the items that must have a row. With `has_open_orders` false, the caller has those from elsewhere.
    """
    records, rows = _open(source, options, panel, "stock")
    bad.add((rows < 0) & is_needed, f"it has no row in {records.source}")
    if len(records.rows) > (rows >= 0).sum():
        codes, names = item_codes(records, columns_that_name_items(panel))
        unknown = names.take(np.delete(codes, rows[rows >= 0]))
        records.account.note(len(unknown), "items without sales")
        warn(f"{records.source} has {named('item', unknown, 3)}, with no sales in the history, and so no order.")
    total, by_age = _numbered_columns(records, rows, _STOCK), _numbered_columns(records, rows, _BY_AGE)
    on_order, arriving = _numbered_columns(records, rows, _ON_ORDER), _numbered_columns(records, rows, _ARRIVING)
    if not (total.size or by_age.size):
        raise ValueError(f"{records.source} has no column `stock`, only {', '.join(records.header)}.")
    stock = _stock_by_age(total, by_age, settings, bad, records.source) if by_age.size else total
    bad.add(np.isnan(stock).any(axis=1), f"its stock in {records.source} is missing")
    on_order, arriving = np.nan_to_num(on_order), np.nan_to_num(arriving)
    bad.add((np.hstack([on_order, arriving]) < 0).any(axis=1), f"its open orders in {records.source} are negative")
    if on_order.size:
        undated = np.maximum(on_order[:, 0] - arriving.sum(axis=1), 0)
        if undated.any():
            _refuse_delivery_dates(records)
        records.account.note(int(np.count_nonzero(undated)), "open orders without a date, spread over the lead time")
        stock, arriving = _add_undated_orders(stock, arriving, undated, settings)
    elif has_open_orders and not arriving.size and settings.lead_time.max() > 1:
        warn(f"{records.source} has no column on_order, nor arriving_in_1, ..., so nothing is taken to be on its way.")
    account = _account(records, ("stock", "stock_1_left", "on_order", "arriving_in_1"))
    return Positions(np.where(bad.kept[:, None], stock, 0), np.where(bad.kept[:, None], arriving, 0), account)


def _refuse_delivery_dates(records: WholeTable) -> None:
    for place in records.other_places:
        name = records.header[place]
        if _DELIVERY.fullmatch(header_key(name)):
            raise ValueError(
                f"{records.source}: {name!r} seems to say when the open orders come, but is not read. Put each amount "
                "in a column arriving_in_1, arriving_in_2, ... by its steps from now; or remove that column, and they "
                "come within the lead time."
            )


def _numbered_columns(records: WholeTable, rows: Ints, pattern: re.Pattern[str]) -> Floats:
    """The columns that match `pattern`, by item and by the number in the column's name. Without one it is 1."""
    numbers = {}  # by place
    for place in records.other_places:
        if match := pattern.fullmatch(header_key(records.header[place])):
            digits = match[1] if pattern.groups else ""
            numbers[place] = max(int(digits or 1), 1)
    if len(set(numbers.values())) < len(numbers):
        names = [records.header[place] for place in numbers]
        raise ValueError(f"{records.source} has two columns for one thing among {names}. Add them up, or keep one.")
    records.observe_numbers(list(numbers))
    table = np.zeros((len(rows), max(numbers.values(), default=0)))
    for place, number in numbers.items():
        table[rows >= 0, number - 1] = records.numbers(place, None)[rows[rows >= 0]]
    return table


def _stock_by_age(total: Floats, by_age: Floats, settings: Settings, bad: BadItems, source: str) -> Floats:
    """The stock by item and steps left. What the total has beyond the columns by age counts as fresh."""
    ages = np.maximum(settings.shelf_life, 1)
    stock = np.pad(np.nan_to_num(by_age) if total.size else by_age, [(0, 0), (0, max(ages.max() - by_age.shape[1], 1))])
    if total.size:
        fresh = np.where((total[:, 0] < 0) & ~stock.any(axis=1), total[:, 0], total[:, 0] - stock.sum(axis=1))
        bad.add((fresh < -1e-9) & stock.any(axis=1), f"its stock by age in {source} is more than its total")
        stock[np.arange(len(ages)), ages - 1] += fresh
        ageless = np.flatnonzero((fresh > 1e-9) & (ages > 1))
        if len(ageless):
            items = named("item", bad.items.take(ageless), 3)
            warn(f"{source}: the stock of {items} is more than its columns by age add up to. The rest counts as fresh.")
    return stock


def _add_undated_orders(stock: Floats, arriving: Floats, undated: Floats, settings: Settings) -> tuple[Floats, Floats]:
    """Spread undated orders evenly over the steps before today's order arrives. Without a lead time they are stock."""
    lead, steps = settings.lead_time, np.maximum(settings.lead_time - 1, 1)
    arriving = np.pad(arriving, [(0, 0), (0, max(steps.max() - arriving.shape[1], 0))])
    arriving += (np.arange(arriving.shape[1]) < steps[:, None]) * (undated * (lead > 0) / steps)[:, None]
    stock = stock.copy()
    stock[np.arange(len(lead)), np.clip(settings.shelf_life, 1, stock.shape[1]) - 1] += undated * (lead == 0)
    return stock, arriving
