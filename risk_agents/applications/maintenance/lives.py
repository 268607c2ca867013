"""A fleet's records as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risk_agents._types import Bools, Floats, Ints

Column = str | int  # of a fleet's table, by name or number

_FOLDS = 5
_OUTLIER_RATIO = 2  # a life is an outlier if it is this many times as long as the next oldest


@dataclass(frozen=True, eq=False)
class Lives:
    """The inspections and outcomes of a fleet's units. The rows of each unit stand together, in order of age."""

    unit: Ints  # by row
    age: Floats  # by row
    readings: Floats  # by row and reading, with NaN for a missing one
    names: list[str]  # of the readings
    failed: Bools  # by unit
    entry: Floats  # by unit

    def __len__(self) -> int:
        return len(self.failed)

    @cached_property
    def first(self) -> Ints:
        """Each unit's first row."""
        return np.searchsorted(self.unit, np.arange(len(self)))

    @cached_property
    def last(self) -> Ints:
        """Each unit's last row."""
        return np.append(self.first[1:] - 1, len(self.unit) - 1)

    @cached_property
    def end(self) -> Floats:
        """Each unit's age at failure or censoring."""
        return self.age[self.last]

    @cached_property
    def in_time(self) -> Bools:
        """The rows at which a unit could still be replaced: all but those at the age of its failure."""
        return np.asarray(~self.failed[self.unit] | (self.age < self.end[self.unit]))

    @cached_property
    def steps(self) -> Ints:
        """The rows at which a unit was kept, with a known outcome."""
        return np.flatnonzero((np.diff(self.unit) == 0) & (np.diff(self.age) > 0))

    @cached_property
    def has_usable_failure(self) -> Bools:
        """By unit, whether it failed after an inspection; or, without readings, after its entry."""
        return np.asarray(self.failed & (self.in_time[self.first] if self.names else self.end > self.entry))

    def take(self, units: Bools) -> "Lives":
        """The lives of the marked units, numbered from 0."""
        rows, unit = units[self.unit], (np.cumsum(units) - 1)[self.unit]
        return Lives(unit[rows], self.age[rows], self.readings[rows], self.names, self.failed[units], self.entry[units])

    @property
    def is_unread(self) -> Bools:
        """By row: whether the unit has had no reading so far."""
        counts = np.append(0, np.cumsum(~np.isnan(self.readings).all(axis=1)))
        return np.asarray(counts[1:] == counts[self.first[self.unit]])

    def censored_at_outliers(self) -> "Lives":
        """The lives to fit on. The oldest few, if far older than the rest, are censored at the next oldest age."""
        oldest = np.sort(self.end)[-2 - len(self) // 20 :]
        is_gap = (oldest[1:] > _OUTLIER_RATIO * oldest[:-1]) & (oldest[:-1] > 0)
        if not is_gap.any():
            return self
        age = oldest[is_gap.argmax()]
        lives = replace(
            self, age=self.age.clip(0, age), failed=self.failed & (self.end <= age), entry=self.entry.clip(0, age)
        )
        return lives if lives.has_usable_failure.sum() > 1 else self

    def folds(self) -> list[Bools]:
        """The held-out units of each fold, stratified by failure."""
        order = np.random.default_rng(0).permutation(len(self))
        place = np.argsort(order[np.lexsort((self.failed[order], self.has_usable_failure[order]))])
        return [place % _FOLDS == fold for fold in range(min(_FOLDS, len(self)))]

    def intervals(self, usual: float) -> Floats:
        """By row, the expected wait for the next inspection: the unit's mean so far, shrunk toward `usual`."""
        first = self.first[self.unit]
        return np.asarray((self.age - self.age[first] + 3 * usual) / (np.arange(len(first)) - first + 3))
