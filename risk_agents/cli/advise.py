"""`risk-agents advise`. Each kind of system has a class that reads its files, chooses, and adds its plan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from risk_agents._checks import one_of
from risk_agents.analysis.formatting import aligned, rounded
from risk_agents.applications.backtests.choice import Choice
from risk_agents.cli import options
from risk_agents.cli.output import Output, output
from risk_agents.cli.targets import check_targets, saved_as
from risk_agents.risk.specs import name_of
from risk_agents.tables import SUFFIXES


def advise(
    system: Annotated[str, Argument(help="inventory, maintenance, reservoir, or FILE.py:NAME for a System.")],
    history: Annotated[Path, Argument(help="A table of past demand or inflow, or of a fleet's records.")],
    values: Annotated[list[str] | None, Option(metavar="COLUMN", help="The column of values; repeatable.")] = None,
    date: Annotated[list[str] | None, Option(metavar="COLUMN", help="The column of dates; repeat for parts.")] = None,
    where: Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep these rows; repeatable.")] = None,
    missing: Annotated[list[str] | None, Option(metavar="CODE", help="A code for no value; repeatable.")] = None,
    fill: Annotated[str | None, Option(help="A number, previous or linear, for missing values and dates.")] = None,
    every: Annotated[str | None, Option(help="Group the records by day, week, month, quarter or year.")] = None,
    how: Annotated[str, Option(help="sum, mean, min, max or count of the records in a step.")] = "sum",
    cycle: Annotated[str | None, Option(help="year, week, day or a number of steps: when seasons repeat.")] = None,
    period: Annotated[
        int | None, Option(help="The steps whose costs make one total; by default one cycle, or a week of sales.")
    ] = None,
    risk: Annotated[list[str] | None, Option("--risk", metavar="SPEC", help="A candidate; repeatable.")] = None,
    rival: Annotated[list[str] | None, Option(metavar="FILE.py:NAME", help="A baseline rule; repeatable.")] = None,
    keywords: Annotated[list[str] | None, Option("--set", "-k", metavar="NAME=VALUE", help="A cost or size.")] = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help="Names the item or the unit; repeatable.")] = None,
    in_stock: Annotated[str | None, Option(metavar="COLUMN|FILE", help="Inventory: false where sold out.")] = None,
    forecast: Annotated[str | None, Option(metavar="COLUMN", help="Inventory: your own forecast.")] = None,
    items: Annotated[Path | None, Option(metavar="TABLE", help="Inventory: settings by item.")] = None,
    stock: Annotated[Path | None, Option(metavar="TABLE", help="Inventory: today's stock and open orders.")] = None,
    skip_bad: Annotated[bool, Option("--skip-bad", help="Inventory: leave out items that have a fault.")] = False,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a self-contained page.")] = None,
    out: Annotated[Path | None, Option(metavar="TABLE", help="Write the plan, orders or units.")] = None,
    jobs: Annotated[int | None, Option(help="The number of processes; -1 for every core.")] = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
    age: Annotated[str | None, Option(metavar="COLUMN", help="Maintenance: the unit's age.")] = None,
    readings: Annotated[list[str] | None, Option(metavar="COLUMNS", help="Maintenance: as s1,s2 or 6-26.")] = None,
    failed: Annotated[str | None, Option(metavar="COLUMN|all", help="Maintenance: true at a failure.")] = None,
    entry: Annotated[str | None, Option(metavar="COLUMN", help="Maintenance: the age when first observed.")] = None,
    save: Annotated[Path | None, Option(metavar="FILE.zip", help="Maintenance: save the plan.")] = None,
) -> None:
    """Find how cautious to be, by cross-validating plans on a history."""
    from risk_agents.cli.advise_inventory import InventoryAdvice, ShopOptions
    from risk_agents.cli.advise_maintenance import FleetOptions, MaintenanceAdvice
    from risk_agents.cli.advise_system import SystemAdvice, defined

    with output(as_json) as result:
        scripts = [each.rpartition(":")[0] for each in (system, *(rival or ()))]
        check_targets([report, out, saved_as(save)], history, in_stock, items, stock, *scripts, keywords=keywords)
        if out:
            one_of("table type", out.suffix.lower(), SUFFIXES)
        of_any_table: dict[str, Any] = {"where": _picks(where or []), "missing": missing}
        of_any_table |= {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        of_a_history: dict[str, Any] = {"date": date or None, "every": every, "how": how}
        of_a_history |= {
            "fill": options.number_or_word(fill),
            "cycle": int(cycle) if cycle and cycle.isdigit() else cycle,
        }
        settings = options.keywords_of(keywords, "-k")
        by = [name for each in by or () for name in each.split(",")]
        shop = ShopOptions(by, in_stock, forecast, items, stock, skip_bad)
        fleet = FleetOptions(age, readings or [], failed, entry, save)

        advice: InventoryAdvice | MaintenanceAdvice | SystemAdvice
        if system != "inventory":
            of_shop = {name: x for name, x in vars(shop).items() if name != "by" or system != "maintenance"}
            _refuse_any(of_shop, "are for `advise inventory`")
        if system == "maintenance":
            given = {"values": values, "date": date, "fill": fill, "every": every, "how": how != "sum", "cycle": cycle}
            _refuse_any(given | {"period": period, "rival": rival}, "do not apply to a fleet")
            advice = MaintenanceAdvice(history, by, of_any_table, settings, fleet)
        else:
            _refuse_any(vars(fleet), "are for `advise maintenance`")
            reading = of_any_table | of_a_history
            if system == "inventory":
                advice = InventoryAdvice(history, values or [], reading, settings, shop)
                if out:
                    advice.require_table()
            else:
                advice = SystemAdvice(system, history, values or [], reading, settings)

        rivals = {name: defined(source) for name, source in _named_sources(rival or []).items()}
        choice = advice.choose(risks=risk or None, period=period, rivals=rivals, n_jobs=jobs)

        for key, account in advice.accounts.items():
            result.add(key, account, "Read")
        result.lines.append(choice.summary)
        in_force = _in_words(advice.settings)
        if items:
            in_force += f", unless {items.name} has others"
        result.add("settings", dict(advice.settings), "Settings" if in_force else None, in_force)
        _add_choice(choice, result)
        advice.add_plan(out, result)
        if report:
            notes = [f"Settings: {in_force}.", *result.warnings] if in_force else list(result.warnings)
            subject, opening = advice.report_opening()
            if subject:
                title = f"{subject}: {history.name}"
            else:
                title = f"How cautious to be: {', '.join(values or [history.name])}"
            choice._write_report(report, title, notes, opening)
            result.add("report", str(report), "Report")


def _refuse_any(given: Mapping[str, object], reason: str) -> None:
    """Raise if any of these options was given. The message lists them all."""
    if any(given.values()):
        *flags, last = (f"--{name.replace('_', '-')}" for name in given)
        raise ValueError(f"{', '.join(flags)} and {last} {reason}.")


def _named_sources(sources: list[str]) -> dict[str, str]:
    """Each FILE.py:NAME under its NAME, or under the whole if several share that."""
    names = [source.rpartition(":")[2] for source in sources]
    return {source if names.count(name) > 1 else name: source for name, source in zip(names, sources, strict=True)}


def _in_words(settings: Mapping[str, Any]) -> str:
    """The settings that have a value, as `-k` takes them."""
    texts = []
    for name, value in settings.items():
        if isinstance(value, float):
            texts.append(f"{name}={rounded(value).replace(',', '')}")
        elif name == "order_days" and value:
            texts.append(f"{name}={'/'.join(map(str, value))}")
        elif value is not None:
            texts.append(f"{name}={value}")
    return ", ".join(texts)


def _add_choice(choice: Choice[Any], result: Output) -> None:
    """Add the choice's fields and its table to the output."""
    for name in ("summary", "regimes", "gain", "gain_interval", "confidence", "best_rival", "beats_rivals"):
        result.fields[name] = getattr(choice, name)
    rows, scorer = choice._results.rows, choice._results.scorer
    result.fields |= {"risk": name_of(choice.risk), "average_risk": choice.plan.average_risk, "table": rows}
    header, *lines = scorer.format_table(rows)
    for line, row in zip(lines, rows, strict=True):
        mark = "baseline" if row["rival"] else ""
        line.append("<- chosen" if row["chosen"] else mark)
    result.lines += [f"Held-out costs for a {scorer.period}:", *aligned([[*header, ""], *lines])]


def _picks(conditions: list[str]) -> dict[str, list[str]]:
    """The values to keep for each column, from the `--where` options."""
    picks: dict[str, list[str]] = {}
    for condition in conditions:
        name, sign, value = condition.partition("=")
        if not sign:
            raise ValueError(f"--where takes COLUMN=VALUE, got {condition!r}.")
        picks.setdefault(name, []).append(value)
    return picks
