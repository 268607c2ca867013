"""From a table, or a pandas index, to the values, seasons and dates of a `Series`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.cells import (
    Cells,
    account_of,
    monthly_rows,
    noting_clock_changes,
    require_dates,
    usable_dates,
)
from risk_agents.applications.histories.resampling import Resampler, Resampling, filled
from risk_agents.applications.histories.steps import HOW_TO_FILL, Fill, first_gap
from risk_agents.tables.dates.calendars import STEPS, seasons_of
from risk_agents.tables.dates.columns import Dates
from risk_agents.tables.dates.search import HOW_TO_NAME_DATES, find_dates
from risk_agents.tables.dates.timeline import Datetimes, Timeline
from risk_agents.tables.stray_rows import refuse_unlabelled_total
from risk_agents.tables.whole_table import Account, Missing, Names, Where, WholeTable

_ON_REPEATS = "where= (--where) picks one item's rows, and every= (--every) adds up those of a step."
_ON_AN_INDEX = "Series.from_frame can fill gaps or add up steps. To take the values as they stand, pass .to_numpy()."


class SeriesFields(NamedTuple):
    """The arguments of `Series._of`."""

    values: Floats
    n_seasons: int
    seasons: Ints
    season_names: list[str] | None
    dates: Datetimes | None
    account: str


def read_series(
    source: object,
    options: Mapping[str, str | None] | None,
    column: Names,
    date: Names | None,
    every: str | None,
    cycle: str | int | None,
    how: str,
    where: Where,
    missing: Missing,
    fill: Fill,
) -> SeriesFields:
    """Read a file with its `options`, or a frame if they are None. The other arguments are those of `Series.read`."""
    records, is_tuples = WholeTable(source, options, column, date, where), isinstance(column, list | tuple)
    resampling = Resampling(every, how, fill)
    if (cycle in ("year", 12) or every) and (by_month := monthly_rows(records, records.value_places, missing)):
        records, is_tuples, missing = by_month, False, None
    dates = usable_dates(records, resampling.fill, are_needed=bool(every or cycle))
    values = _read_values(records, resampling, missing)
    require_dates(dates, every, cycle, records.source)
    if dates is None:
        timeline, values = _by_row(records, values, resampling.fill)
    else:
        timeline, values = _by_date(records, dates, values, resampling)
    step, known = STEPS[every] if every else timeline.spacing, _known_span(values, records.account)
    timeline, values = timeline[known], values[known]
    return SeriesFields(
        values if is_tuples else values[:, 0],
        *seasons_of(timeline, step, cycle),
        timeline.calendar_dates,
        account_of(records, dates, timeline, every),
    )


def index_calendar(index: Any, n_seasons: int) -> tuple[Ints, Ints, list[str] | None, Datetimes | None] | None:
    """For a pandas index of dates: the order that sorts it, the seasons, their names and the dates. Else None."""
    frame = index.to_frame().iloc[:, :0].assign(value=0)  # the index alone
    records = WholeTable(frame, None, "value", None, None)
    dates = find_dates(records, are_needed=n_seasons > 1)
    if dates is None or not dates.timeline.is_dated:
        return None
    timeline = noting_clock_changes(dates.timeline, records.account)
    order = np.argsort(timeline.ticks, kind="stable")
    timeline = timeline[order]
    _require_distinct(timeline, "The index", _ON_AN_INDEX)
    if gap := first_gap(timeline):
        raise ValueError(f"The index: {gap}. {_ON_AN_INDEX}")
    _, seasons, names = seasons_of(timeline, timeline.spacing, n_seasons)
    return order, seasons, names, timeline.calendar_dates


def _read_values(records: WholeTable, resampling: Resampling, missing: Missing) -> Floats:
    """The values by row and column. A missing one is NaN, and is an error without `fill`."""
    columns = []
    for place in records.value_places:
        values = records.without_codes(resampling.read_values(records, place, missing), missing)
        if resampling.fill is None and np.isnan(values).any():
            problem = f"the value is missing; {HOW_TO_FILL}{records.code_hint}"
            raise records.error(int(np.isnan(values).argmax()), place, problem)
        columns.append(values)
    return np.column_stack(columns)


def _by_row(records: WholeTable, values: Floats, fill: Fill) -> tuple[Timeline, Floats]:
    """For a table without dates, in which each row is a step."""
    refuse_unlabelled_total(records.table, values, records.value_places[0])
    records.account.note(int(np.isnan(values).sum()), f"missing values filled with {fill!r}")
    if len(records.header) == 1:  # an empty line is then a missing value
        is_before_gap = np.diff(records.rows) > 1
        if fill is None and is_before_gap.any():
            row = records.rows[is_before_gap.argmax()] + 1
            raise ValueError(f"{records.source}, row {row}: the value is missing; {HOW_TO_FILL}.")
        by_line = np.full((np.ptp(records.rows) + 1, values.shape[1]), np.nan)
        by_line[records.rows - records.rows[0]] = values
        records.account.note(len(by_line) - len(values), f"empty lines filled with {fill!r}")
        values = by_line
    return Timeline.of(np.arange(len(values))), filled(values, fill)


def _by_date(records: WholeTable, dates: Dates, values: Floats, resampling: Resampling) -> tuple[Timeline, Floats]:
    """For a table with dates. Its columns are resampled like the items of a panel."""

    def refuse(columns: Bools, problem: str) -> None:
        raise ValueError(f"{problem}.")

    cells = Cells.dated(records, [], records.value_places, dates)
    if not resampling.every:
        in_order = cells.times[np.sort(cells.time[: len(values)])]
        _require_distinct(in_order, f"{records.source}, in {dates.name}", f"{_ON_REPEATS} {HOW_TO_NAME_DATES}")
    return Resampler(cells, resampling, refuse, is_panel=False).resample(values.T.ravel())


def _require_distinct(timeline: Timeline, source: str, remedy: str) -> None:
    if len(timeline.distinct) < len(timeline):
        at = int(np.diff(timeline.slots).argmin())
        raise ValueError(f"{source}: {timeline.shown(at)} comes more than once. {remedy}")


def _known_span(values: Floats, account: Account) -> slice:
    """The steps from the first to the last in which every column has a value."""
    known = np.flatnonzero(~np.isnan(values).any(axis=1))
    if not len(known):
        raise ValueError(f"{account} has no step with a value.")
    account.note(len(values) - len(known), "steps at the ends that cannot be filled, left out")
    return slice(known[0], known[-1] + 1)
