"""The stock and the open orders that a user gives, as shelves."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats, warn
from risk_agents._types import Floats, Label
from risk_agents.applications.histories.matching import positions
from risk_agents.applications.histories.panel import Panel, data_of, items_of
from risk_agents.applications.inventory.forecasts import has_ended
from risk_agents.applications.inventory.settings import Settings, columns_that_name_items, named_items
from risk_agents.applications.inventory.shelves import Shelves
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import plain
from risk_agents.tables import Frame

Amounts: TypeAlias = ArrayLike | Mapping[Any, ArrayLike] | Frame | Path  # by item: in the panel's order, or by name


def shelves_of(stock: Amounts | None, arriving: Amounts | None, panel: Panel, settings: Settings) -> Shelves:
    """The shelves for any form of stock and open orders. Stock without ages counts as fresh."""
    shelves = Shelves.empty(settings)
    if _is_stock_table(stock, panel):
        stock, arriving = _read_stock_table(stock, arriving, panel, settings)
    if stock is not None:
        _put_stock(shelves, _amounts("stock", stock, panel), panel, settings)
    if arriving is None:
        return shelves
    table = _amounts("arriving", arriving, panel)
    if (table < 0).any():
        item = items_of(panel)[table.min(axis=1).argmin()]
        raise ValueError(f"arriving of item {item!r} is {table.min()}; it must be 0 or more.")
    lacking_steps = max(shelves.arriving.shape[1] - table.shape[1], 0)
    return shelves._replace(arriving=np.pad(table, [(0, 0), (0, lacking_steps)]))


def _put_stock(shelves: Shelves, table: Floats, panel: Panel, settings: Settings) -> None:
    """Write the stock to the shelves. `table` has one column of totals, or a column for each number of steps left."""
    ages, is_negative = np.maximum(settings.shelf_life, 1), np.asarray((table < 0).any(axis=1))
    if is_negative.any():
        warn(f"The stock of {named_items(panel, is_negative)} is negative, and counts as empty.")
    table = np.maximum(table, 0)
    if table.shape[1] == 1:
        shelves.stock[np.arange(len(table)), ages - 1] = table[:, 0]
        return
    outlasts = ((table > 0) & (np.arange(table.shape[1]) >= ages[:, None])).any(axis=1)
    if outlasts.any():
        raise ValueError(f"The stock of item {items_of(panel)[outlasts.argmax()]!r} outlasts its shelf life.")
    shelves.stock[:, : table.shape[1]] = table[:, : ages.max()]


def _name_columns(given: object, panel: Panel) -> list[str]:
    """The columns of a frame that name its items, if it has them all."""
    by = list(data_of(panel).by or ["item"])
    return by if all(name in list(getattr(given, "columns", ())) for name in by) else []


def _is_stock_table(stock: Any, panel: Panel) -> bool:
    """Whether `stock` is a file, or a frame such as `advise inventory --stock` takes."""
    columns = list(getattr(stock, "columns", ()))
    if not columns:
        return isinstance(stock, str | Path)
    levels = list(stock.index.names) if hasattr(stock, "iloc") else []
    if not all(name in columns or name in levels for name in columns_that_name_items(panel)):
        return False
    from risk_agents.applications.inventory.item_tables import names_stock  # which loads Polars

    return any(map(names_stock, columns))


def _read_stock_table(
    source: Any, arriving: Amounts | None, panel: Panel, settings: Settings
) -> tuple[Floats, Amounts]:
    from risk_agents.applications.histories.items import BadItems  # these load Polars
    from risk_agents.applications.inventory.item_tables import read_positions

    bad = BadItems(items_of(panel), skip=None)
    found = read_positions(source, {}, panel, settings, ~has_ended(panel)[-1], bad, arriving is None)
    if arriving is not None and found.arriving.any():
        raise ValueError("Open orders are given twice, in the table of stock and as arriving; give one of the two.")
    return found.stock, found.arriving if arriving is None else arriving


def _amounts(name: str, given: Amounts, panel: Panel) -> Floats:
    """The amounts as an array with a row for each item. `name` is the argument's, for errors."""
    items = items_of(panel)
    if by_name := _by_name(given, panel):
        names, values = list(map(plain, by_name[0])), by_name[1]
        rows = positions(items, names)
        if rows.min() < 0:
            raise ValueError(f"{name} has nothing for item {items[rows.argmin()]!r}.")
        is_repeated = rows != len(names) - 1 - positions(items, names[::-1])
        if is_repeated.any():
            raise ValueError(f"{name} has more than one row for item {items[is_repeated.argmax()]!r}.")
        given = floats(name, values)[rows]
    table = floats(name, given)
    if not table.ndim or (table.ndim == 1 and (len(items) == 1 or not table.size)):
        table = np.tile(table, (len(items), 1))
    if len(table) != len(items) or table.ndim > 2:
        raise ValueError(f"{name} has the shape {table.shape}, but needs a row for each of the {len(items):,} items.")
    table = table[:, None] if table.ndim == 1 else table
    bad = ~np.isfinite(table)
    if bad.any():
        raise ValueError(f"{name} of item {items[bad.any(axis=1).argmax()]!r} is {table[bad][0]}; it must be a number.")
    return np.array(table)


def _by_name(given: Any, panel: Panel) -> tuple[Iterable[Label], object] | None:
    """The names and the amounts, of a dict, a frame with the items' columns, or a pandas object with their index."""
    if isinstance(given, Mapping):
        return given, list(given.values())
    if by := _name_columns(given, panel):
        names = zip(*(given[column].to_list() for column in by), strict=True) if by[1:] else given[by[0]].to_list()
        return names, given[[column for column in given.columns if column not in by]].to_numpy()
    return (given.index, given) if hasattr(given, "iloc") and _holds_names(given.index, items_of(panel)) else None


def _holds_names(index: Any, items: Labels) -> bool:
    """Whether a pandas index names the items. pandas stores evenly spaced names as a range, like row numbers."""
    if type(index).__name__ != "RangeIndex":
        return True
    found = positions(items, list(index)) >= 0
    if index.name is not None:
        return bool(found.any())
    counts_the_rows = (index.start, index.step) == (0, 1)
    return not counts_the_rows and bool(found.all())
