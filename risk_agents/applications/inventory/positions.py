"""The stock and the open orders that a user gives, as shelves."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import floats
from risk_agents._types import Floats
from risk_agents.applications.histories.matching import positions
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import plain

Amounts: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]  # by item: in the panel's order, or by name


def shelves_of(stock: Amounts | None, arriving: Amounts | None, items: Labels, settings: Settings) -> Shelves:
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
        item = items[bad.any(axis=1).argmax()]
        raise ValueError(f"{name} of item {item!r} is {table[bad][0]}; it must be 0 or more.")
    return np.array(table)
