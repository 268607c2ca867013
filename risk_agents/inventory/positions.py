"""The stock and the open orders that a user gives, as shelves."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from risk_agents._checks import floats, warn
from risk_agents._types import Bools, FilePath, Floats
from risk_agents.histories.items import BadItems, open_table, positions, row_of_each
from risk_agents.histories.panel import Panel
from risk_agents.inventory.settings import Settings
from risk_agents.inventory.shelves import Shelves
from risk_agents.tables.labels import Labels
from risk_agents.tables.roles import header_key
from risk_agents.tables.values import plain

_STOCK = re.compile(r"stock|onhand|stockonhand|inventory")
_BY_AGE = re.compile(r"stock(\d{1,3})left")
_ARRIVING = re.compile(r"arriving(?:in)?(\d{0,3})")


def shelves_of(stock: Any, arriving: Any, items: Labels, settings: Settings) -> Shelves:
    """Stock without ages counts as fresh."""
    shelves, ages = Shelves.empty(settings), np.maximum(settings.shelf_life, 1)
    if stock is not None:
        if (table := _amounts("stock", stock, items)).shape[1] == 1:
            shelves.stock[np.arange(len(items)), ages - 1] = table[:, 0]
        elif (beyond := (table > 0) & (np.arange(table.shape[1]) >= ages[:, None])).any():
            raise ValueError(f"The stock of item {items[beyond.any(axis=1).argmax()]!r} outlasts its shelf life.")
        else:
            shelves.stock[:, : table.shape[1]] = table[:, : ages.max()]
    if arriving is None:
        return shelves
    table = _amounts("arriving", arriving, items)
    return shelves._replace(arriving=np.pad(table, [(0, 0), (0, max(shelves.arriving.shape[1] - table.shape[1], 0))]))


def _amounts(name: str, given: Any, items: Labels) -> Floats:
    """A row for each item. A dict, or a pandas object with an index of its own, goes by the items' names."""
    is_indexed = hasattr(given, "iloc") and type(given.index).__name__ != "RangeIndex"
    if isinstance(given, Mapping) or is_indexed:
        rows = positions(items, list(map(plain, given.index if is_indexed else given)))
        if (rows < 0).any():
            raise ValueError(f"{name} has nothing for item {items[rows.argmin()]!r}.")
        given = floats(name, given if is_indexed else list(given.values()))[rows]
    table = floats(name, given)
    if not table.ndim or (table.ndim == 1 and (len(items) == 1 or not table.size)):
        table = np.tile(table, (len(items), 1))
    if len(table) != len(items) or table.ndim > 2:
        raise ValueError(f"{name} has the shape {table.shape}, but needs a row for each of the {len(items):,} items.")
    table = table[:, None] if table.ndim == 1 else table
    if (bad := ~(np.isfinite(table) & (table >= 0))).any():
        raise ValueError(
            f"{name} of item {items[bad.any(axis=1).argmax()]!r} is {table[bad][0]}; it must be 0 or more."
        )
    return np.array(table)


def read_positions(
    path: FilePath, options: dict[str, Any], panel: Panel, settings: Settings, is_needed: Bools, bad: BadItems
) -> tuple[Floats, Floats]:
    """From a table with `stock` or `stock_1_left`, ..., and `arriving_in_1`, ... Faulty items get zeros."""
    records = open_table(path, options, panel._by or ("item",) * (len(panel._items) > 1), "stock")
    rows = row_of_each(records, panel._by or ("item",) * (len(panel._items) > 1), panel._items)
    bad.add((rows < 0) & is_needed, f"it has no row in {records.source}")
    if (unknown := len(records.rows) - (rows >= 0).sum()) > 0:
        warn(f"{records.source} has {unknown:,} items that have no sales in the history. They get no order.")
    keys = {place: header_key(records.header[place]) for place in records.other_places}

    def columns(pattern: re.Pattern[str]) -> Floats:
        found = {place: match for place, key in keys.items() if (match := pattern.fullmatch(key))}
        numbers = {place: max(int((match.groups() or [1])[0] or 1), 1) for place, match in found.items()}
        if len(set(numbers.values())) < len(numbers):
            raise ValueError(
                f"{records.source} has two columns for one thing among {[records.header[i] for i in found]}."
            )
        records.observe_numbers(list(found))
        table = np.zeros((len(rows), max(numbers.values(), default=0)))
        for place, number in numbers.items():
            table[rows >= 0, number - 1] = records.numbers(place, None)[rows[rows >= 0]]
        return table

    by_age, arriving = columns(_BY_AGE), np.nan_to_num(columns(_ARRIVING))
    stock = np.pad(by_age, [(0, 0), (0, 1)]) if by_age.size else columns(_STOCK)
    if not stock.size:
        raise ValueError(f"{records.source} has no column `stock`, only {', '.join(records.header)}.")
    if not arriving.size and settings.lead_time.max() > 1:
        warn(f"{records.source} has no column arriving_in_1, arriving_in_2, ..., so nothing is taken to be on its way.")
    bad.add(
        ~(np.hstack([stock, arriving]) >= 0).all(axis=1), f"its amounts in {records.source} are missing or negative"
    )
    return np.where(bad.kept[:, None], stock, 0), np.where(bad.kept[:, None], arriving, 0)
