"""The sections that every report on a choice has."""

from typing import Any

import matplotlib.dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from risk_agents._figures import COLOURS, literal, panels
from risk_agents._pages import image, table, tag
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.backtest import B, Backtest, PeriodScorer
from risk_agents.applications.backtests.results import H, ValidationResults

CHOSEN, NEUTRAL, BASELINE, OTHER = COLOURS[0], COLOURS[1], COLOURS[2], "#999999"

Times = NDArray[Any]  # dates, or the numbers of steps


def validation_sections(
    results: ValidationResults[B], scorer: PeriodScorer[B], method: str, starts: Times
) -> list[str]:
    """The table and plots of a choice on a history. `starts` has the time at which each held-out period begins."""
    worst = f"worst {100 * scorer.tail:g}%"
    plot = image(_plot_scores(results, worst), "The mean, the score and the tail of each candidate")
    score = f"The score is {scorer.weight:g} x the {worst} + {1 - scorer.weight:g} x the mean."
    return [
        *candidate_section(results, f"{method} {score} Further left is better.", plot, tail=worst),
        tag("h2", f"The held-out {scorer.period}s"),
        image(_plot_periods(results, starts), "The cost of each held-out period"),
    ]


def candidate_section(results: ValidationResults[H], method: str, *plots: str, **headers: str) -> list[str]:
    """The table of candidates, under the text `method` and any `plots`. `headers` renames columns."""
    names, *body = results.scorer.format_table(results.rows)
    header = [(headers | {"risk": "candidate"}).get(name, name) for name in names]
    chosen = set()
    for i, row in enumerate(results.rows):
        if row["rival"]:
            body[i][0] += " (baseline)"
        if row["chosen"]:
            chosen = {(i, j) for j in range(len(header))}
    notes = [f"The best setting of {each.name} is {each.setting}." for each in results.baselines if each.setting]
    if results.chosen is results.best_plan is not results.neutral:
        low, high = (rounded(x, 3) for x in results.gain_interval)
        notes.append(
            f"The gain over the best risk-neutral plan is {rounded(results.gain, 3)}. Corrected for selecting the "
            f"winner on the same records, its 90% bootstrap interval is {low} to {high}."
        )
    heading = tag("h2", "What each candidate costs")
    return [heading, tag("p", method), *plots, table(header, body, chosen), tag("p", " ".join(notes), "quiet")]


def backtests_to_plot(results: ValidationResults[B]) -> list[tuple[Backtest, str, str]]:
    """The best baseline, the risk-neutral plan and the best cautious plan, each with its label and colour."""
    found: list[tuple[Backtest, str, str]] = [(results.neutral.held_out, "risk-neutral", NEUTRAL)]
    cautious = [each for each in results.plans if each.risk != results.neutral.risk]
    if best := min(cautious, key=results.score, default=None):
        found.append((best.held_out, literal(best.name, 40), CHOSEN))
    if baseline := results.best_baseline:
        found.insert(0, (baseline.held_out, literal(f"baseline: {baseline.name}", 40), BASELINE))
    return found


def _plot_scores(results: ValidationResults[B], worst: str) -> Figure:
    """Each candidate's mean, score and tail, on a row of its own so that no labels overlap."""
    rows = results.rows
    names = [each.name for each in results.plans] + [f"baseline: {each.name}" for each in results.baselines]
    figure, (panel,) = panels(1, 9, 1.1 + 0.26 * len(rows))
    for y, row in enumerate(rows):
        colour = BASELINE if row["rival"] else OTHER
        if row["chosen"]:
            colour = CHOSEN
        panel.plot([row["mean"], row["tail"]], [y, y], color=colour, linewidth=1)
        for key, marker in (("mean", "o"), ("score", "D"), ("tail", "s")):
            panel.plot(row[key], y, marker, color=colour, markerfacecolor=colour if key == "score" else "white")
    for label, marker, face in (("mean", "o", "white"), ("score", "D", "black"), (worst, "s", "white")):
        panel.plot([], [], marker, color="black", markerfacecolor=face, label=label)
    panel.axvline(results.score(results.chosen), color=CHOSEN, linewidth=0.6, linestyle=":", label="chosen score")
    panel.set_yticks(range(len(rows)), [literal(name, 40) for name in names])
    panel.set(xlabel=f"cost of a {results.scorer.period}", ylim=(len(rows) - 0.5, -0.5))
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _plot_periods(results: ValidationResults[B], starts: Times) -> Figure:
    figure, (panel,) = panels(1, 9, 3.2)
    for held_out, label, colour in backtests_to_plot(results):
        panel.plot(starts[: len(held_out.totals)], held_out.totals, ".-", color=colour, lw=1, markersize=4, label=label)
    panel.set(ylabel=f"cost of a {results.scorer.period}")
    label_times(panel, starts)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def label_times(panel: Axes, times: Times) -> None:
    """Give the x-axis short labels of dates or steps, few enough not to overlap."""
    if times.dtype.kind != "M":
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        panel.set_xlabel("step")
        return
    locator = matplotlib.dates.AutoDateLocator(maxticks=10)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
