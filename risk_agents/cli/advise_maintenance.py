"""`risk-agents advise maintenance`: a replacement rule, and the units in service by urgency."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import number, one_of
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.maintenance.fleet import Fleet
from risk_agents.applications.maintenance.maintenance import Maintenance
from risk_agents.applications.maintenance.plan import MaintenancePlan
from risk_agents.cli.output import Output
from risk_agents.labels.labels import summarise
from risk_agents.storage.archive import zip_path
from risk_agents.tables.writing import as_records, write_table

_COSTS = "planned_cost", "failure_cost"
_SUBJECT = "When to replace"
_MOST_SHOWN = 20  # units in the report


@dataclass(frozen=True)
class FleetOptions:
    age: str | None
    readings: list[str]
    failed: str | None
    entry: str | None
    save: Path | None


class MaintenanceAdvice:
    """Advice for a fleet."""

    def __init__(
        self, path: Path, by: list[str], reading: dict[str, Any], keywords: dict[str, Any], own: FleetOptions
    ) -> None:
        for keyword in keywords:
            one_of("setting of maintenance", keyword, (*_COSTS, "within"))
        if own.age is None or own.failed is None or not keywords.keys() >= set(_COSTS):
            raise ValueError(
                "Give --age COLUMN, --failed COLUMN (or `all`, if every unit ran to failure), -k planned_cost=COST "
                "and -k failure_cost=COST."
            )
        self.settings, self._save, self._within = keywords, own.save, keywords.get("within")
        if self._within is not None:
            number("within", self._within, 0, ends="()")
        self._maintenance = Maintenance(keywords["planned_cost"], keywords["failure_cost"])
        self._fleet = Fleet.read(
            path,
            by=_columns(by),
            readings=_columns(own.readings),
            age=_column(own.age),
            failed=True if own.failed == "all" else _column(own.failed),
            entry=own.entry and _column(own.entry),
            **reading,
        )
        self.accounts = {"read": self._fleet._account}

    def choose(self, risks: list[str] | None, n_jobs: int | None, **_: object) -> Choice[MaintenancePlan]:
        choice = self._maintenance.choose(self._fleet, risks=risks, n_jobs=n_jobs)
        self._plan = choice.plan
        return choice

    def add_plan(self, out: Path | None, result: Output) -> None:
        """Add the rule and the units in service, most urgent first. They are written to `out`."""
        plan, fleet = self._plan, self._fleet
        chances, due = plan.failure_chances(fleet, self._within), plan.due(fleet)
        order = np.lexsort((-fleet.ages, -chances, ~due))
        order = order[~(fleet.failed | fleet._removed)[order]]
        columns: dict[str, Any] = {"unit": (order, fleet._units), "age": fleet.ages[order]}
        if index := plan._rule.health:
            lives = plan._lives_of(fleet)
            _, sign = index.name(lives.names)
            columns["index"] = sign * index(lives)[lives.last[order]]
        columns |= {"failure_chance": chances[order], "due": due[order]}
        self._rows = result.fields["units"] = as_records(columns)
        age, names = plan.replacement_age, fleet._units.take(order[due[order]])
        result.fields |= {"rule": str(plan), "replacement_age": None if age == np.inf else age}
        self._headline = f"{len(names):,} of {len(order):,} in service"
        if len(names):
            self._headline += f": {summarise(names, 5)}"
        result.add("due", len(names), "Due now", self._headline)
        if out:
            write_table(out, columns, for_people=True)
            result.add("out", str(out), "Units written to")
        if self._save:
            plan.save(self._save)
            result.add("save", str(zip_path(self._save)), "Plan saved as")

    def report_opening(self) -> tuple[str, list[str]]:
        """The report's subject and the HTML before its summary: the most urgent units."""
        from risk_agents._pages import table, tag  # which loads Matplotlib

        if not self._rows:
            return _SUBJECT, []
        within = self._within or (None if self._fleet._lives.names else 1)
        when = f"within a further age of {within:g}" if within else "before the next inspection"
        header = ["unit", "age", f"chance of failing {when}", "advice"]
        body = [
            [row["unit"], rounded(row["age"]), f"{row['failure_chance']:.2%}", "replace" if row["due"] else "keep"]
            for row in self._rows
        ]
        return _SUBJECT, [tag("p", f"Due now: {self._headline}.", "lead"), table(header, body, most=_MOST_SHOWN)]


def _column(name: str) -> str | int:
    return int(name) if name.isdecimal() else name


def _columns(names: list[str]) -> list[str | int]:
    """The columns that the options name. `s1,s2` and `6-26` each stand for several."""
    found: list[str | int] = []
    for name in (part for each in names for part in each.split(",")):
        span = re.fullmatch(r"(\d{1,4})-(\d{1,4})", name)
        if span and int(span[1]) <= int(span[2]):
            found += range(int(span[1]), int(span[2]) + 1)
        else:
            found.append(_column(name))
    return found
