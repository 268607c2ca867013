"""The items of a table: numbering them, looking up their rows in another table, and leaving out faulty ones."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from risk_agents._checks import warn
from risk_agents._types import Bools, Ints, Label
from risk_agents.applications.histories.matching import positions
from risk_agents.labels.labels import Labels, Numbering, combine, named
from risk_agents.tables.table import Table
from risk_agents.tables.whole_table import WholeTable

_WHOLE = re.compile(r"(0|-?[1-9]\d*)(?:\.0)?")


def item_codes(records: WholeTable, by: Sequence[str], noun: str = "item") -> tuple[Ints, Labels]:
    """Each row's position among the items, and the items in the order in which they first appear."""
    places = list(map(records.place_of, by))
    numbering = Numbering()
    item = numbering.numbers(*combine([_names(records.table, place) for place in places]))
    if (nameless := item < 0).any():
        raise records.error(int(nameless.argmax()), places[0], f"the {noun}'s name is missing")
    order = pl.Series(item).unique(maintain_order=True).to_numpy()
    ranks = np.empty(len(numbering), np.int64)
    ranks[order] = np.arange(len(order))
    return ranks[item], Labels(numbering.labels).take(order)


def _names(table: Table, place: int) -> tuple[Ints, list[Label]]:
    """A column's names, factorised. In a file, `2` becomes a number, and so does `2.0` if all names are like it."""
    codes, names = table.names_at(place)
    if table.spelling is None:
        return codes, names
    matches = [_WHOLE.fullmatch(name or "") for name in names]
    are_all_whole = all(matches)
    for code, found in enumerate(matches):
        if found and (are_all_whole or found[1] == names[code]):
            names[code] = int(found[1])
    return codes, names


class TableFile(NamedTuple):
    """A file with the options to read it by."""

    path: Path
    options: dict[str, Any]


def open_table(source: object, options: dict[str, Any], by: Sequence[str], what: str) -> WholeTable:
    """Open a file or frame in which a panel's items are looked up. Messages call a frame `what`."""
    if isinstance(source, TableFile):
        source, options = source
    is_file = isinstance(source, str | Path)
    return WholeTable(source, options if is_file else None, [], None, None, by=by, name=what, is_looked_up=True)


def row_of_each(records: WholeTable, by: Sequence[str], items: Labels) -> Ints:
    """Each item's row in the table, or -1. Without `by`, the rows are the items in order."""
    if not by:
        if len(records.rows) != len(items):
            raise ValueError(f"{records.source} has {len(records.rows):,} rows, but there are {len(items):,} items.")
        return np.arange(len(items))
    codes, own = item_codes(records, by)
    if (counts := np.bincount(codes)).max() > 1:
        raise ValueError(f"{records.source} has more than one row for item {own[counts.argmax()]!r}.")
    if (rows := positions(items, own)).max() < 0:
        raise ValueError(f"{records.source} does not line up: it has {named('item', own, 3)}, not {items[0]!r}.")
    return rows


class BadItems:
    """Handles faulty items: raises at the first, or with `skip` leaves them out with a warning.

    `skip` is None where the user has no such option. `kept` marks the items without a fault so far.
    """

    def __init__(self, items: Labels, skip: bool | None) -> None:
        self.items, self._skip, self.kept = items, skip, np.ones(len(items), bool)

    def add(self, is_bad: Bools | np.bool_, problem: str) -> None:
        """Report the items that `is_bad` marks. `problem` describes the fault of the first of them."""
        if not (bad := np.flatnonzero(is_bad)).size:
            return
        others = f" The same holds for {named('item', self.items.take(bad[1:]), 3)}." if len(bad) > 1 else ""
        message = f"Item {self.items[bad[0]]!r}: {problem}.{others}"
        self.kept &= ~is_bad
        if self._skip is None or not self.kept.any():
            raise ValueError(message)
        if not self._skip:
            raise ValueError(f"{message} skip_bad=True (--skip-bad) leaves such items out.")
        warn(f"Left out: {message}")
