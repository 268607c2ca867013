"""`risk-agents advise`."""

import inspect
import runpy
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from risk_agents._checks import one_of
from risk_agents.analysis.formatting import aligned
from risk_agents.backtests.wording import cells, rounded
from risk_agents.cli import options
from risk_agents.cli.output import check_target, output
from risk_agents.histories.series import Series
from risk_agents.risk.specs import name_of
from risk_agents.systems.ready_made import READY_MADE, reservoir_rivals
from risk_agents.systems.system import System
from risk_agents.tables import SUFFIXES


def advise(
    system: Annotated[str, Argument(help="inventory, reservoir, or FILE.py:NAME for a System of your own.")],
    history: Annotated[Path, Argument(help="A table of past demand or inflow.")],
    values: Annotated[list[str], Option(metavar="COLUMN", help="The column of values; repeat it for tuples.")],
    date: Annotated[list[str] | None, Option(metavar="COLUMN", help="The column of dates; repeat for parts.")] = None,
    where: Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep these rows; repeatable.")] = None,
    missing: Annotated[list[str] | None, Option(metavar="CODE", help="A code for no value; repeatable.")] = None,
    fill: Annotated[str | None, Option(help="A number, previous or linear, for missing values and dates.")] = None,
    every: Annotated[str | None, Option(help="Group the records by day, week, month, quarter or year.")] = None,
    how: Annotated[str, Option(help="sum, mean, min or max of the records in a step.")] = "sum",
    cycle: Annotated[str | None, Option(help="year, week, day or a number of steps: when seasons repeat.")] = None,
    period: Annotated[int | None, Option(help="The steps whose costs make one total; by default one cycle.")] = None,
    risk: Annotated[list[str] | None, Option("--risk", metavar="SPEC", help="A candidate; repeatable.")] = None,
    rival: Annotated[list[str] | None, Option(metavar="FILE.py:NAME", help="A rule to beat; repeatable.")] = None,
    keywords: Annotated[list[str] | None, Option("--set", "-k", metavar="NAME=VALUE", help="A cost or size.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a self-contained page.")] = None,
    out: Annotated[Path | None, Option(metavar="TABLE", help="Write the plan as a table.")] = None,
    jobs: Annotated[int | None, Option(help="The number of processes; -1 for every core.")] = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Find how cautious to be, by testing plans on a history."""
    with output(as_json) as result:
        for target in (report, out):
            check_target(target, history, *(each.rpartition(":")[0] for each in (system, *(rival or ()))))
        if out:
            one_of("table type", out.suffix.lower(), SUFFIXES)
        reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet, "date": date or None}
        reading |= {"how": how, "where": _picks(where or []), "missing": missing, "fill": _number_or_text(fill)}
        seasons = int(cycle) if cycle and cycle.isdigit() else cycle
        series = Series.read(history, values if values[1:] else values[0], every=every, cycle=seasons, **reading)
        built, settings = _system(system, series, options.keywords_of(keywords, "-k"))
        rivals = reservoir_rivals(settings["capacity"]) if system == "reservoir" else {}
        for each in rival or ():
            name = each.rpartition(":")[2]
            rivals[each if name in rivals else name] = _defined(each)
        choice = built.choose(series, risks=risk or None, period=period, rivals=rivals, n_jobs=jobs)
        in_force = ", ".join(
            f"{name}={rounded(value).replace(',', '')}" if isinstance(value, float) else f"{name}={value}"
            for name, value in settings.items()
        )
        result.lines.append(choice.summary)
        result.add("settings", settings, "Settings" if settings else None, in_force)
        result.fields |= {"summary": choice.summary, "risk": name_of(choice.risk), "regimes": choice.regimes}
        result.fields |= {"gain": choice.gain, "gain_interval": choice.gain_interval, "confidence": choice.confidence}
        result.fields |= {"best_rival": choice.best_rival, "beats_rivals": choice.beats_rivals}
        result.fields |= {
            "average_risk": choice.plan.average_risk,
            "table": (rows := choice._standings.rows()),
            "policy": choice.plan._records(),
        }
        marks = ["<- chosen" * row["chosen"] + "rival" * row["rival"] for row in rows]
        body = [[*row, mark] for row, mark in zip(cells(choice._standings), marks, strict=True)]
        header = ["risk", "regimes", "mean", "tail", "worst", "score", ""]
        result.lines += ["Held-out cost of a period:", *aligned([header, *body])]
        if out:
            choice.plan.write(out)
            result.add("out", str(out), "Plan written to")
        if report:
            notes = (*[f"Settings: {in_force}."] * bool(settings), *result.warnings)
            choice.write_report(report, title=f"How cautious to be: {', '.join(values)}", notes=notes)
            result.add("report", str(report), "Report")


def _picks(conditions: list[str]) -> dict[str, list[str]]:
    picks: dict[str, list[str]] = {}
    for condition in conditions:
        name, sign, value = condition.partition("=")
        if not sign:
            raise ValueError(f"--where takes COLUMN=VALUE, got {condition!r}.")
        picks.setdefault(name, []).append(value)
    return picks


def _number_or_text(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _defined(name: str) -> Any:
    """What FILE.py:NAME stands for."""
    file, _, variable = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"Expected FILE.py:NAME, got {name!r}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # as when the file is run, so that it finds its neighbours
    if variable not in (names := runpy.run_path(file)):
        raise ValueError(f"{file} defines no {variable!r}.")
    return names[variable]


def _system(name: str, series: Series, keywords: dict[str, Any]) -> tuple[System, dict[str, Any]]:
    file, _, variable = name.rpartition(":")
    if not file.endswith(".py"):
        make = READY_MADE[one_of("system (or FILE.py:NAME)", name, READY_MADE)]
        for keyword in keywords:
            one_of(f"setting of {name}", keyword, list(inspect.signature(make).parameters)[1:])
        return make(series, **keywords)
    found = _defined(name)
    if callable(found):
        found, keywords = found(**keywords), {}
    if not isinstance(found, System) or keywords:
        raise ValueError(f"{variable!r} in {file} must be a System, or to take -k, a function that returns one.")
    return found, {}
