"""The tables that have a row for each item: its settings, and its stock today."""

import difflib
import re
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, FilePath, Floats, Ints
from risk_agents.applications.histories.items import BadItems, open_table, row_of_each
from risk_agents.applications.histories.panel import Panel, data_of, items_of
from risk_agents.applications.inventory.settings import Settings, checked
from risk_agents.labels.labels import named
from risk_agents.tables.roles import header_key
from risk_agents.tables.whole_table import WholeTable

_STOCK = re.compile(r"stock|onhand|stockonhand|inventory")
_BY_AGE = re.compile(r"stock(\d{1,3})left")
_ARRIVING = re.compile(r"arriving(?:in)?(\d{0,3})")


def _by_item(source: Any, options: dict[str, Any], panel: Panel, name: str) -> tuple[WholeTable, Ints]:
    """Items that were the columns of the sales stand under `item`. A single one needs no name."""
    by = data_of(panel).by or ("item",) * (len(items_of(panel)) > 1)
    records = open_table(source, options, by, name)
    return records, row_of_each(records, by, items_of(panel))


def read_settings(table: Any, panel: Panel) -> dict[str, Floats]:
    """The columns that name a setting, with NaN where the shop's own holds."""
    records, rows = _by_item(table, {}, panel, "items")
    names, found = {header_key(name): name for name in Settings._fields}, {}
    if (rows < 0).any():
        absent = named("item", items_of(panel).take(np.flatnonzero(rows < 0)), 3)
        warn(f"{records.source} has no row for {absent}, so the shop's own settings hold there.")
    for place in records.other_places:
        if (key := header_key(records.header[place])) in names:
            records.observe_numbers([place])
            found[names[key]] = np.where(rows < 0, np.nan, records.numbers(place, None)[rows])
        elif near := difflib.get_close_matches(key, names, n=1):
            warn(f"{records.source}: the column {records.header[place]!r} is no setting. Is it {names[near[0]]}?")
    if not found:
        raise ValueError(f"{records.source} has no column of settings; those are {', '.join(Settings._fields)}.")
    for name, values in found.items():
        for value in np.unique(values[~np.isnan(values)]).tolist():
            try:
                checked(name, value)
            except ValueError as error:
                item = items_of(panel)[(values == value).argmax()]
                raise ValueError(f"{records.source}, item {item!r}: {error}") from None
    return found


def read_positions(
    path: FilePath, options: dict[str, Any], panel: Panel, settings: Settings, is_needed: Bools, bad: BadItems
) -> tuple[Floats, Floats]:
    """From a table with `stock` or `stock_1_left`, ..., and `arriving_in_1`, ... Faulty items get zeros."""
    records, rows = _by_item(path, options, panel, "stock")
    bad.add((rows < 0) & is_needed, f"it has no row in {records.source}")
    if (unknown := len(records.rows) - (rows >= 0).sum()) > 0:
        warn(f"{records.source} has {unknown:,} items that have no sales in the history. They get no order.")
    keys = {place: header_key(records.header[place]) for place in records.other_places}

    def columns(pattern: re.Pattern[str]) -> Floats:
        found = {place: match for place, key in keys.items() if (match := pattern.fullmatch(key))}
        numbers = {place: max(int((match.groups() or [1])[0] or 1), 1) for place, match in found.items()}
        if len(set(numbers.values())) < len(numbers):
            names = [records.header[place] for place in found]
            raise ValueError(f"{records.source} has two columns for one thing among {names}.")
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
    is_faulty = ~(np.hstack([stock, arriving]) >= 0).all(axis=1)
    bad.add(is_faulty, f"its amounts in {records.source} are missing or negative")
    return np.where(bad.kept[:, None], stock, 0), np.where(bad.kept[:, None], arriving, 0)
