"""From the columns of a table to the values, seasons and dates of a series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import one_of
from risk_agents._types import Floats
from risk_agents.histories.calendars import (
    STEPS,
    Irregular,
    Spacing,
    grouped,
    require_summary,
    seasons_of,
    spacing_of,
    step_name,
)
from risk_agents.logs.ordering import COUNTER_NAMES, TIME_NAMES, time_places
from risk_agents.tables.reading import read_table
from risk_agents.tables.roles import Roles, header_key
from risk_agents.tables.table import Table
from risk_agents.tables.times import UnreadableTime, as_series, read_times

_UNNAMED = ["", "Unnamed: 0"]  # an index that pandas has written
_OTHER_NAMES = [*COUNTER_NAMES, "ds", "jahr", "monat", "tag", *_UNNAMED]
Names = str | Sequence[str]


def read_history(
    source: Any, options: Any, column: Names, date: Names | None, every: str | None, cycle: str | int | None, how: str
) -> tuple[Floats, int, int, Any]:
    """From a file with reading `options`, or from a frame if they are None."""
    every, how = every and one_of("every", every, STEPS), require_summary(how)
    chosen = {"value": column} if date is None else {"value": column, "time": date}
    roles = Roles({"value": [], "time": TIME_NAMES}, chosen, _OTHER_NAMES)
    tables = (
        [Table.from_frame(source, roles, "The frame")]
        if options is None
        else list(read_table(source, roles, **options))
    )
    name, first = tables[0].source, tables[0]
    places = _date_places(first)
    columns = [
        np.concatenate([table.numbers_at("value", place) for table in tables]) for place in first.places("value")
    ]
    values = columns[0] if isinstance(column, str) else np.column_stack(columns)
    rows = np.concatenate([table.rows for table in tables])
    if not places and len(first.header) == 1 and (skips := np.diff(rows) > 1).any():
        raise ValueError(f"{name}, row {rows[skips.argmax()] + 1}: the value is missing.")
    times, spacing = None, Spacing("", 1)
    if places:
        order, times, spacing = _in_order(_readings(tables, places, rows), name)
        values = values[order]
    if not spacing.unit:
        if every or isinstance(cycle, str):
            raise ValueError(
                f"{name} has no column of dates for every= and cycle= to go by; name it with date= (--date)."
            )
        return values, *seasons_of(None, None, cycle), None
    if every:
        times, values = grouped(times, values, spacing, every, how, name)
    assert times is not None
    return values, *seasons_of(times[0], every or step_name(spacing), cycle), times


def _date_places(table: Table) -> list[int]:
    if (places := time_places(table)) or "time" in table.roles.chosen:
        return places
    parts = [table.unclaimed(names) for names in (["year", "jahr"], ["month", "monat"], ["day", "tag"])]
    if parts[0] and parts[1]:
        return [each[0] for each in parts if each]
    for place in table.unclaimed(_OTHER_NAMES):
        try:
            times = read_times(as_series(table.columns[place]), local=True)
        except UnreadableTime:
            continue
        values = next(iter(times.readings.values()))
        is_counter = header_key(table.header[place]) not in map(header_key, _UNNAMED) and len(np.unique(values)) == len(
            values
        )
        if not times.cyclic and (values.dtype.kind == "M" or is_counter):
            return [place]
    return []


def _readings(tables: list[Table], places: list[int], rows: Any) -> dict[str, Any]:
    """The times, under each way to read them."""
    first, columns = tables[0], []
    for place in places:
        try:
            columns.append(read_times(pl.concat([as_series(table.columns[place]) for table in tables]), local=True))
        except UnreadableTime as error:
            raise ValueError(
                f"{first.source}, row {rows[error.index]}, column {first.header[place]!r}: {error}."
            ) from None
    main, *rest = columns
    others = [next(iter(column.readings.values())) for column in rest]
    return {name: _joined(values, others) for name, values in main.readings.items()}


def _joined(values: Any, others: list[Any]) -> Any:
    """Dates from 20240331, from year, month and day, or from a date and a time of day."""
    if values.dtype.kind == "M":
        for clock in others:
            is_text = clock.dtype.kind == "M"
            values = values + (clock - clock.astype("M8[D]") if is_text else clock.astype("m8[ns]"))
        return values.astype("M8[us]")
    if not others and values.dtype.kind in "iu":
        for digits, size in ((8, 10_000), (6, 100)):
            if ((values // size >= 1800) & (values // size < 2200)).all():
                others = [values // 100 % 100, values % 100] if digits == 8 else [values % 100]
                return _joined(values // size, others)
    if not others:
        return values
    month = others[0].astype("M8[M]").astype(int) % 12 + 1 if others[0].dtype.kind == "M" else others[0].astype(int)
    months = ((values.astype(int) - 1970) * 12 + month - 1).astype("M8[M]")
    return (months.astype("M8[D]") + (others[1].astype(int) - 1 if len(others) > 1 else 0)).astype("M8[us]")


def _in_order(readings: dict[str, Any], source: str) -> tuple[Any, Any, Spacing]:
    """Of day first and month first, the reading that is regular."""
    regular, faults = {}, []
    for name, times in readings.items():
        order = np.argsort(times, kind="stable")
        try:
            regular[name] = order, times[order], spacing_of(times[order])
        except Irregular as fault:
            faults.append((np.ptp(times), str(fault)))
    if not regular:
        raise ValueError(f"{source}: {min(faults)[1]}. A series needs exactly one value for each step.")
    found = list(regular.values())
    if any(not np.array_equal(found[0][1], times) for _, times, _ in found):
        raise ValueError(f"{source}: the dates could be {' or '.join(regular)}; write them as YYYY-MM-DD.")
    return found[0]
