"""The stock and the open orders that a user gives, as shelves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats, warn
from risk_agents._types import Floats
from risk_agents.applications.histories.matching import positions
from risk_agents.applications.histories.panel import Panel, data_of, items_of
from risk_agents.applications.inventory.outlooks import has_ended
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves
from risk_agents.labels.labels import Labels, named
from risk_agents.labels.values import plain
from risk_agents.tables import Frame

Amounts: TypeAlias = ArrayLike | Mapping[Any, ArrayLike] | Frame | Path  # by item: in the panel's order, or by name


def shelves_of(stock: Amounts | None, arriving: Amounts | None, panel: Panel, settings: Settings) -> Shelves:
    """Stock without ages counts as fresh."""
    shelves, ages, items = Shelves.empty(settings), np.maximum(settings.shelf_life, 1), items_of(panel)
    if _is_export(stock, panel):
        stock, arriving = _from_export(stock, arriving, panel, settings)
    if stock is not None:
        table = _amounts("stock", stock, panel)
        if len(negative := np.flatnonzero((table < 0).any(axis=1))):
            warn(f"The stock of {named('item', items.take(negative), 3)} is negative, and counts as empty.")
        if (table := np.maximum(table, 0)).shape[1] == 1:
            shelves.stock[np.arange(len(items)), ages - 1] = table[:, 0]
        elif (beyond := (table > 0) & (np.arange(table.shape[1]) >= ages[:, None])).any():
            raise ValueError(f"The stock of item {items[beyond.any(axis=1).argmax()]!r} outlasts its shelf life.")
        else:
            shelves.stock[:, : table.shape[1]] = table[:, : ages.max()]
    if arriving is None:
        return shelves
    if ((table := _amounts("arriving", arriving, panel)) < 0).any():
        raise ValueError(
            f"arriving of item {items[table.min(axis=1).argmin()]!r} is {table.min()}; it must be 0 or more."
        )
    return shelves._replace(arriving=np.pad(table, [(0, 0), (0, max(shelves.arriving.shape[1] - table.shape[1], 0))]))


def _name_columns(given: Any, panel: Panel) -> list[str]:
    """Those of a frame that name its items."""
    by = list(data_of(panel).by or ["item"])
    return by if all(name in list(getattr(given, "columns", ())) for name in by) else []


def _is_export(stock: Any, panel: Panel) -> bool:
    """A file, or a frame such as `advise inventory --stock` takes."""
    if not (columns := list(getattr(stock, "columns", ()))):
        return isinstance(stock, str | Path)
    by, levels = data_of(panel).by, list(stock.index.names) if hasattr(stock, "iloc") else []
    needed = by or ("item",) * (len(items_of(panel)) > 1)
    if not all(name in columns or name in levels for name in needed):
        return False
    from risk_agents.applications.inventory.item_tables import names_stock  # which loads Polars

    return any(map(names_stock, columns))


def _from_export(source: Any, arriving: Any, panel: Panel, settings: Settings) -> tuple[Floats, Any]:
    from risk_agents.applications.histories.items import BadItems  # these load Polars
    from risk_agents.applications.inventory.item_tables import read_positions

    bad = BadItems(items_of(panel), skip=None)
    found = read_positions(source, {}, panel, settings, ~has_ended(panel)[-1], bad, arriving is None)
    if arriving is not None and found.arriving.any():
        raise ValueError("Open orders are given twice, in the table of stock and as arriving; give one of the two.")
    return found.stock, found.arriving if arriving is None else arriving


def _amounts(name: str, given: Any, panel: Panel) -> Floats:
    """A row for each item."""
    items = items_of(panel)
    if by_name := _by_name(given, panel):
        names, values = list(map(plain, by_name[0])), by_name[1]
        if (rows := positions(items, names)).min() < 0:
            raise ValueError(f"{name} has nothing for item {items[rows.argmin()]!r}.")
        if (is_repeated := rows != len(names) - 1 - positions(items, names[::-1])).any():
            raise ValueError(f"{name} has more than one row for item {items[is_repeated.argmax()]!r}.")
        given = floats(name, values)[rows]
    table = floats(name, given)
    if not table.ndim or (table.ndim == 1 and (len(items) == 1 or not table.size)):
        table = np.tile(table, (len(items), 1))
    if len(table) != len(items) or table.ndim > 2:
        raise ValueError(f"{name} has the shape {table.shape}, but needs a row for each of the {len(items):,} items.")
    table = table[:, None] if table.ndim == 1 else table
    if (bad := ~np.isfinite(table)).any():
        raise ValueError(f"{name} of item {items[bad.any(axis=1).argmax()]!r} is {table[bad][0]}; it must be a number.")
    return np.array(table)


def _by_name(given: Any, panel: Panel) -> tuple[Any, Any] | None:
    """The names and the amounts, of a dict, a frame with the items' columns, or a pandas object with their index."""
    if isinstance(given, Mapping):
        return given, list(given.values())
    if by := _name_columns(given, panel):
        names = zip(*(given[column].to_list() for column in by), strict=True) if by[1:] else given[by[0]].to_list()
        return names, given[[column for column in given.columns if column not in by]].to_numpy()
    return (given.index, given) if hasattr(given, "iloc") and _holds_names(given.index, items_of(panel)) else None


def _holds_names(index: Any, items: Labels) -> bool:
    """pandas keeps evenly spaced names as a range too. A range that counts the rows, or names no items, is none."""
    if type(index).__name__ != "RangeIndex":
        return True
    found = positions(items, list(index)) >= 0
    return bool(found.any() if index.name is not None else (index.start, index.step) != (0, 1) and found.all())
