"""`risk-agents advise` for the reservoir, or for a system of the user's own."""

import inspect
import runpy
import sys
from pathlib import Path
from typing import Any

from risk_agents._checks import one_of
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.histories.series import Series
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.reservoir import Reservoir
from risk_agents.applications.systems.system import System
from risk_agents.cli.output import Output
from risk_agents.tables.writing import as_records


class SystemAdvice:
    """Advice for a `System`. `accounts` has what was read in words, by JSON key, and `settings` those in force."""

    def __init__(
        self, name: str, path: Path, values: list[str], reading: dict[str, Any], keywords: dict[str, Any]
    ) -> None:
        is_own = name.rpartition(":")[0].endswith(".py")
        if not is_own:
            one_of("system (or FILE.py:NAME)", name, ("inventory", "maintenance", "reservoir"))
        if not values:
            raise ValueError("Name the history's column with --values.")
        self._series = Series.read(path, values if values[1:] else values[0], **reading)
        self.accounts = {"read": self._series._account}
        if is_own:
            self._system, self.settings = _own_system(name, keywords), dict[str, object]()
            return
        for keyword in keywords:
            one_of("setting of reservoir", keyword, list(inspect.signature(Reservoir).parameters)[1:])
        self._system = reservoir = Reservoir(self._series, **keywords)
        self.settings = reservoir.settings

    def choose(self, **options: Any) -> Choice[Plan]:
        choice = self._system.choose(self._series, **options)
        self._plan = choice.plan
        return choice

    def add_plan(self, out: Path | None, result: Output) -> None:
        """Add the chosen policy to the output, and write it to `out`."""
        result.fields["policy"] = as_records(self._plan._columns())
        if out:
            self._plan.write(out)
            result.add("out", str(out), "Plan written to")

    def report_opening(self) -> tuple[str, list[str]]:
        """The report's subject and the HTML before its summary. A system has neither."""
        return "", []


def defined(name: str) -> object:
    """Run the file of FILE.py:NAME, and return what it calls NAME."""
    file, _, variable = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"Expected FILE.py:NAME, got {name!r}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # as when the file is run, so that it finds its neighbours
    names = runpy.run_path(file)
    if variable not in names:
        raise ValueError(f"{file} defines no {variable!r}.")
    return names[variable]


def _own_system(name: str, keywords: dict[str, Any]) -> System:
    found = defined(name)
    if callable(found):
        found, keywords = found(**keywords), {}
    if not isinstance(found, System) or keywords:
        raise ValueError(f"{name} must be a System, or to take -k, a function that returns one.")
    return found
