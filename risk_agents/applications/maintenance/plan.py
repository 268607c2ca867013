"""A replacement rule, applied to the units of a fleet."""

import math
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np

from risk_agents._checks import number, warn
from risk_agents._types import Bools, FilePath, Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.maintenance.fleet import Fleet, lives_of
from risk_agents.applications.maintenance.health import Hazard, HealthIndex
from risk_agents.applications.maintenance.lifetimes import Weibull
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.rules import Rule, in_words
from risk_agents.labels.labels import named
from risk_agents.labels.missing_codes import missing_codes
from risk_agents.storage.archive import FileKind, Saved, reading
from risk_agents.storage.measures import measure_or_name, spec_and_name

# Format 2 only added members.
_FILE = FileKind(
    "a",
    "maintenance plan",
    2,
    [lambda fields, arrays: None],
    "A system's plan opens with Plan.load, and an agent with load.",
)


class MaintenancePlan:
    """When to replace a unit, from `Maintenance.plan` or `choose`. Printing it gives the rule.

    Attributes:
        risk: The measure; in a loaded plan, only the name of one that was your own code.
    """

    def __init__(self, _rule: Rule, _risk: Any, _readings: list[str]) -> None:
        self._rule, self.risk, self._readings = _rule, _risk, _readings

    @property
    def average_risk(self) -> float:
        """The average risk for a unit of age in the fitted model. For a baseline, it is the held-out cost."""
        return self._rule.average_risk

    @property
    def replacement_age(self) -> float | None:
        """The age at which to replace. It is infinite for running to failure, and None for a rule on readings."""
        return self._rule.limit if self._rule.health is None or self._rule.limit == math.inf else None

    @overload
    def due(self, fleet: Fleet, every_row: Literal[False] = False) -> Bools: ...
    @overload
    def due(self, fleet: Fleet, every_row: Literal[True]) -> list[Bools]: ...
    def due(self, fleet: Fleet, every_row: bool = False) -> Bools | list[Bools]:
        """For each unit, whether to replace it at its last row; with `every_row`, an array of flags for each unit.

        A flag rests on that row and the unit's earlier ones alone, and not on whether the unit failed. Among
        inspections, a replacement age falls due at the nearest. A unit that has had no reading goes by its age, and
        one that is marked as removed is not due now.
        """
        lives, rule = self._lives_of(fleet), self._rule
        levels = rule.levels(lives)
        if rule.health is None and rule.interval and lives.names:
            levels = levels + lives.intervals(rule.interval) / 2  # so that the nearest inspection is the one
        flags = (levels >= rule.limit) & (rule.limit < math.inf)
        return np.split(flags, lives.first[1:]) if every_row else flags[lives.last] & ~fleet._removed

    def failure_chances(self, fleet: Fleet, within: float | None = None) -> Floats:
        """For each unit, its chance of failing before its next inspection, if it is kept.

        Args:
            within: The age until then. By default the unit's mean so far, or 1 in a plan from lifetimes alone.
        """
        lives, rule = self._lives_of(fleet), self._rule
        hazard, index, by_age = rule.hazard, rule.health, rule.by_age
        usual = lives.intervals(rule.interval)[lives.last] if rule.interval else 1.0
        wait = usual if within is None else number("within", within, 0, ends="()")
        if isinstance(hazard, Weibull):
            return hazard.chance(lives.end, lives.end + wait)
        assert index is not None
        chances = hazard.chance(index(lives)[lives.last], wait)
        if by_age and isinstance(by_age.hazard, Weibull):
            return np.where(lives.is_unread[lives.last], by_age.hazard.chance(lives.end, lives.end + wait), chances)
        return chances

    def save(self, path: FilePath) -> None:
        """Write a zip file, with no pickle. A name without a suffix gets `.zip`."""
        rule, fields = self._rule, {"risk": spec_and_name(self.risk), "readings": self._readings}
        arrays = _arrays_of(rule) | (rule.health._asdict() if rule.health else {})
        if rule.by_age:
            arrays |= {f"by_age.{name}": each for name, each in _arrays_of(rule.by_age).items()}
        Saved(path, fields, {name: np.array(each, float) for name, each in arrays.items()}).write(_FILE)

    @classmethod
    def load(cls, path: FilePath) -> "MaintenancePlan":
        """Read what `save` wrote.

        Raises:
            ValueError: The file is no maintenance plan, is damaged or is from a newer release.
        """
        with reading(path, _FILE) as saved:
            names, risk = saved.fields["readings"], measure_or_name(saved.fields["risk"])
            if "weights" not in saved.arrays:
                return cls(_age_rule(saved, ""), risk, names)
            by_feature = (1 + 4 * len(names),)
            shapes = {"life": (), "ranges": (2, len(names)), "usual": by_feature, "weights": by_feature, "offset": ()}
            index = HealthIndex(**{name: saved.array(name, shape, float)[()] for name, shape in shapes.items()})
            hazard = Hazard(*saved.array("hazard", (4,), float))
            by_age = _age_rule(saved, "by_age.") if "by_age.rule" in saved.arrays else None
            limit, average_risk, interval = saved.array("rule", (3,), float).tolist()
            return cls(Rule(limit, average_risk, interval, hazard, index, by_age), risk, names)

    def _lives_of(self, fleet: Fleet) -> Lives:
        """The fleet's lives, with the plan's readings in order. Warns if they are unlike those of the fit."""
        lives, index, hazard = lives_of(fleet), self._rule.health, self._rule.hazard
        out_of_range = []
        life = hazard.age_at(1.0) if isinstance(hazard, Weibull) else index and index.life
        if life and np.median(lives.end) > 5 * life:
            out_of_range.append(f"the age (a typical life was {rounded(float(life))})")
        if index is not None:
            lives = replace(lives, readings=self._readings_of(lives, index), names=self._readings)
            if far_off := [self._readings[i] for i in np.flatnonzero(_is_mostly_outside(lives.readings, index.ranges))]:
                out_of_range.append(named("reading", far_off))
        if out_of_range:
            what = " and of ".join(out_of_range)
            warn(f"Most values of {what} lie far outside those that the plan was fitted on. Check their units.")
        if index is not None and self._rule.by_age is None:  # a plan from 0.4 has no rule by age
            is_unread = lives.is_unread[lives.last] & ~lives.failed
            if is_unread.any():
                units = named("unit", fleet._units.take(np.flatnonzero(is_unread)), 3)
                warn(f"There is no reading of {units}, so the fleet's median readings stand in.")
        return lives

    def _readings_of(self, lives: Lives, index: HealthIndex) -> Floats:
        """The columns of the plan's readings, with NaN in place of any code for a missing value."""
        if lacking := [name for name in self._readings if name not in lives.names]:
            raise ValueError(f"The plan acts on {named('reading', lacking)}, which the fleet lacks; add to readings=.")
        values = lives.readings[:, list(map(lives.names.index, self._readings))]
        for column, (low, high) in zip(values.T, index.ranges.T, strict=True):
            # Today's few rows may not show that -999 is a code, so the fitted range is added to them.
            codes = [code for code in missing_codes(np.append(column, [low, high])) if not low <= code <= high]
            column[np.isin(column, codes)] = np.nan
        return values

    def __str__(self) -> str:
        return in_words(self._rule.limit, self._rule.health, self._readings)

    def __repr__(self) -> str:
        return f"MaintenancePlan({self.risk}, average_risk={rounded(self.average_risk)}: {self})"


def _is_mostly_outside(readings: Floats, ranges: Floats) -> Bools:
    """By reading: whether over half its known values lie outside its range, by over a quarter of that range."""
    low, high = ranges
    margin = (high - low) / 4
    outside = (readings < low - margin) | (readings > high + margin)
    return np.asarray((low < high) & (outside.sum(axis=0) > (~np.isnan(readings)).sum(axis=0) / 2))


def _arrays_of(rule: Rule) -> dict[str, object]:
    """What a file holds of a rule, apart from its index."""
    if isinstance(rule.hazard, Weibull):
        return {"rule": rule[:3], "hazard": rule.hazard[:2], "location": rule.hazard.location}
    return {"rule": rule[:3], "hazard": rule.hazard}


def _age_rule(saved: Saved, prefix: str) -> Rule:
    """Read a rule by age, whose arrays' names begin with `prefix`."""
    shapes, scales = saved.array(f"{prefix}hazard", (2, saved.arrays[f"{prefix}hazard"].shape[-1]), float)
    location = float(saved.array(f"{prefix}location", (), float)) if f"{prefix}location" in saved.arrays else 0.0
    limit, average_risk, interval = saved.array(f"{prefix}rule", (3,), float).tolist()
    return Rule(limit, average_risk, interval, Weibull(shapes, scales, location))
