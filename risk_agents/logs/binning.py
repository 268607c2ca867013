"""Settling the bins of a log's columns. A state and its next state share theirs."""

import math
import numbers
from collections.abc import Iterable, Mapping

import numpy as np

from risk_agents._checks import integer, number, warn
from risk_agents.tables.bins import MOST_BINS, Binning, Bins, BinSpecs
from risk_agents.tables.roles import header_key
from risk_agents.tables.table import Table


def settle_bins(specs: BinSpecs, tables: Iterable[Table]) -> Binning:
    """Reads the whole log once, for the range of each column."""
    if not isinstance(specs, Mapping):
        raise TypeError(f"bins is a dict such as {{'storage': 10}} or {{'storage': [0, 200, 600]}}, got {specs!r}.")
    ranges: dict[str, tuple[float, float]] = {}
    for table in tables:
        slots = {name: _slot(table, name) for name in specs}
        for name, (role, index) in slots.items():
            readings = [table.readings(role, table.places(role)[index])]
            if role == "state" and table.has("next_state"):  # after a termination it may be anything
                readings.append(
                    table.readings("next_state", table.places("next_state")[index])[~table.flags("terminated")]
                )
            low, high = ranges.get(name, (math.inf, -math.inf))
            every = np.concatenate(readings)
            ranges[name] = float(np.fmin.reduce(every, initial=low)), float(np.fmax.reduce(every, initial=high))
    if len(set(slots.values())) < len(slots):
        raise ValueError("A state and its next state share their bins; name only one of the two columns.")
    by_slot = {slot: _bins(table.source, name, specs[name], *ranges[name]) for name, slot in slots.items()}
    state, action = (
        tuple(by_slot.get((role, i)) for i in range(len(table.places(role)))) for role in ("state", "action")
    )
    return Binning(state, action)


def _slot(table: Table, name: str) -> tuple[str, int]:
    if table.has("next_state") and len(table.places("next_state")) != len(table.places(table.one_role("state"))):
        raise ValueError("To be binned, the state and the next state need the same number of columns.")
    for role in ("state", "next_state", "action"):
        for index, place in enumerate(table.places(role)):
            if header_key(table.header[place]) == header_key(name):
                return role.removeprefix("next_"), index
    raise ValueError(
        f"bins names {name!r}, which is no state or action column of {table.source}. Give it a role, as in "
        f"columns={{'state': {name!r}}} (--column state={name})."
    )


def _bins(source: str, name: str, spec: object, low: float, high: float) -> Bins:
    if isinstance(spec, numbers.Real):
        count = int(number(f"The bins of {name!r}", integer(f"The bins of {name!r}", spec), 1, MOST_BINS))
        return Bins.of(name, np.linspace(low, high, count + 1) if low < high else [low - 0.5, low + 0.5])
    bins = Bins.of(name, spec)
    if low < bins.edges[0] or high > bins.edges[-1]:
        warn(
            f"{source}: {name!r} runs from {low:g} to {high:g}, beyond its edges; those readings count to the end bins."
        )
    return bins
