"""Choosing the bins of a log's columns. A state and its next state share theirs."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping

import numpy as np

from risk_agents._checks import integer, number, warn
from risk_agents._types import Floats
from risk_agents.labels.bins import MOST_BINS, Binning, Bins, BinSpecs
from risk_agents.labels.missing_codes import missing_codes
from risk_agents.tables.roles import header_key
from risk_agents.tables.table import Table

_SAMPLE_SIZE = 200_000
_OUTLIER_GAP = 4  # a reading is stray beyond a gap of this many times the range of the others
_CROWDED = 0.9  # the share of readings that one bin may hold without a warning
_MOST_NAMED = 5


class _Reservoir:
    """A column's range, and a reservoir sample of it that does not depend on the batches that it came in."""

    def __init__(self) -> None:
        self.low, self.high, self.sample = math.inf, -math.inf, np.empty(0)
        self._rng, self._priorities = np.random.default_rng(0), np.empty(0)

    def add(self, readings: Floats) -> None:
        readings = readings[~np.isnan(readings)]
        self.low, self.high = float(readings.min(initial=self.low)), float(readings.max(initial=self.high))
        self.sample = np.append(self.sample, readings)
        self._priorities = np.append(self._priorities, self._rng.random(len(readings)))
        if len(self.sample) > _SAMPLE_SIZE:
            kept = np.argpartition(self._priorities, _SAMPLE_SIZE)[:_SAMPLE_SIZE]
            self.sample, self._priorities = self.sample[kept], self._priorities[kept]


def fit_bins(specs: BinSpecs, tables: Iterable[Table]) -> Binning:
    """Turn the user's `bins` into edges. This reads the whole log once, for each column's range and a sample."""
    if not isinstance(specs, Mapping):
        raise TypeError(f"bins is a dict such as {{'storage': 10}} or {{'storage': [0, 200, 600]}}, got {specs!r}.")
    seen = {name: _Reservoir() for name in specs}
    for table in tables:
        slots = {name: _role_and_index(table, name) for name in specs}
        for name, (role, index) in slots.items():
            readings = [table.readings(table.places(role)[index])]
            if role == "state" and table.has("next_state"):  # after a termination it may be anything
                following = table.readings(table.places("next_state")[index])
                readings.append(np.where(table.flags("terminated"), np.nan, following))
            seen[name].add(np.column_stack(readings).ravel())
    if len(set(slots.values())) < len(slots):
        raise ValueError("A state and its next state share their bins; name only one of the two columns.")
    by_slot = {slot: _column_bins(table.source, name, specs[name], seen[name]) for name, slot in slots.items()}
    state, action = (
        tuple(by_slot.get((role, i)) for i in range(len(table.places(role)))) for role in ("state", "action")
    )
    return Binning(state, action)


def _role_and_index(table: Table, name: str) -> tuple[str, int]:
    """Whether the named column belongs to the state or the action, and which part of it that is."""
    if table.has("next_state") and len(table.places("next_state")) != len(table.places(table.require_one("state"))):
        raise ValueError("To be binned, the state and the next state need the same number of columns.")
    for role in ("state", "next_state", "action"):
        for index, place in enumerate(table.places(role)):
            if header_key(table.header[place]) == header_key(name):
                return role.removeprefix("next_"), index
    raise ValueError(
        f"bins names {name!r}, which is no state or action column of {table.source}. Give it a role, as in "
        f"columns={{'state': {name!r}}} (--column state={name})."
    )


def _column_bins(source: str, name: str, spec: object, readings: _Reservoir) -> Bins:
    """The given edges, or bins over the column's readings without stray ones and codes for a missing value."""
    if not isinstance(spec, numbers.Real | str):
        return Bins.of(name, spec)
    if not readings.sample.size:
        raise ValueError(f"{source}: {name!r} has no readings to bin.")
    count, distinct = _n_bins(name, spec), np.union1d([readings.low, readings.high], readings.sample)
    distinct = np.setdiff1d(distinct, missing_codes(np.append(readings.sample, distinct[[0, -1]])))
    low, high = _without_outliers(distinct)
    usual = readings.sample[(low <= readings.sample) & (readings.sample <= high)]
    is_equally_wide = not isinstance(spec, str)
    if low == high:
        edges = np.array([low - 0.5, low + 0.5])
    elif is_equally_wide:
        edges = np.linspace(low, high, count + 1)
    else:
        edges = np.unique([low, *np.quantile(usual, np.arange(1, count) / count), high])
    bins, problem = Bins.of(name, edges), None
    if strays := stray_readings(distinct):
        problem = f"has {strays}. They count to the end bins; if they stand for a missing value, mend those rows."
    elif is_equally_wide and min(count, len(distinct)) > 2 and _is_crowded(bins, usual):
        problem = f"runs from {low:g} to {high:g}, but over {_CROWDED:.0%} of it falls in one bin."
    if problem:
        even = f"quantiles:{count}"
        offer = f" For bins with equal counts, use bins={{{name!r}: {even!r}}} (--bins {name}={even})."
        warn(f"{source}: {name!r} {problem}{offer if is_equally_wide else ''}")
    return bins


def _is_crowded(bins: Bins, readings: Floats) -> bool:
    return bool(np.bincount(bins.find(readings)).max() > _CROWDED * len(readings))


def _n_bins(name: str, spec: object) -> int:
    if isinstance(spec, str):
        if not (match := re.fullmatch(r"\s*quantiles:\s*(\d+)\s*", spec)):
            raise ValueError(f"The bins of {name!r} must be a number, edges, or such as 'quantiles:10'; got {spec!r}.")
        spec = int(match[1])
    return int(number(f"The bins of {name!r}", integer(f"The bins of {name!r}", spec), 1, MOST_BINS))


def stray_readings(distinct: Floats) -> str | None:
    """Describe the outliers among a column's distinct, sorted readings, if there are any."""
    low, high = _without_outliers(distinct)
    outliers = distinct[(distinct < low) | (distinct > high)]
    if not outliers.size:
        return None
    shown = ", ".join(f"{each:g}" for each in outliers[:_MOST_NAMED])
    if len(outliers) > _MOST_NAMED:
        shown += ", ..."
    return f"stray readings ({shown}), far from the rest, which run from {low:g} to {high:g}"


def _without_outliers(distinct: Floats) -> tuple[float, float]:
    """The range of the readings, grown from their middle half until it meets a wide gap.

    The readings are distinct, so that a sentinel value counts once however often it occurs.
    """
    low, high = len(distinct) // 4, len(distinct) - 1 - len(distinct) // 4
    far = np.diff(distinct[high:]) > _OUTLIER_GAP * (distinct[high:-1] - distinct[low])
    high += int(np.append(far, True).argmax())
    far = np.diff(distinct[: low + 1]) > _OUTLIER_GAP * (distinct[high] - distinct[1 : low + 1])
    low -= int(np.append(far[::-1], True).argmax())
    return float(distinct[low]), float(distinct[high])
