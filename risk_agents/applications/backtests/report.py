"""The sections that every report on a choice has."""

from typing import Any

import matplotlib.dates
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risk_agents._figures import COLOURS, literal, panels
from risk_agents._pages import image, table, tag
from risk_agents.applications.backtests.backtest import Backtest
from risk_agents.applications.backtests.standings import Standings
from risk_agents.applications.backtests.wording import cells, rounded

CHOSEN, NEUTRAL, RIVAL, OTHER = COLOURS[0], COLOURS[1], COLOURS[2], "#999999"


def standings_sections(standings: Standings, method: str, starts: Any) -> list[str]:
    """`method` says how periods were held out, and `starts` has the date or the number of each one's first step."""
    worst, rows = f"worst {100 * standings.objective.tail:g}%", standings.rows()
    names, *lines = cells(standings)
    header = [{"risk": "candidate", "tail": worst}.get(name, name) for name in names]
    body = [[name + " (rival)" * row["rival"], *rest] for (name, *rest), row in zip(lines, rows, strict=True)]
    best = {(i, j) for i, row in enumerate(rows) if row["chosen"] for j in range(len(header))}
    return [
        tag("h2", "What each candidate costs"),
        tag("p", f"{method} Further left is better."),
        image(_costs(standings, worst), "The mean, the score and the tail of each candidate"),
        table(header, body, best),
        tag("p", _on_the_score(standings, worst), "quiet"),
        tag("h2", "The held-out periods"),
        image(_over_time(standings, starts), "The cost of each held-out period"),
    ]


def _on_the_score(standings: Standings, worst: str) -> str:
    weight = standings.objective.weight
    text = f"The score is {weight:g} x the {worst} + {1 - weight:g} x the mean."
    if standings.chosen is not standings.neutral:
        gain = standings.score(standings.neutral) - standings.score(standings.chosen)
        low, high = (rounded(x, 3) for x in standings.gain_interval)
        text += (
            f" The gain over the best risk-neutral plan is {rounded(gain, 3)}. Allowing for the winner having been "
            f"picked on the same periods, its 90% interval is {low} to {high}."
        )
    settings = [f" The best setting of {each.name} is {each.setting}." for each in standings.rivals if each.setting]
    return text + "".join(settings)


def contenders(standings: Standings) -> list[tuple[Backtest, str, str]]:
    """With label and colour: the best rival, the neutral plan, and the chosen one or else the best cautious one."""
    found = [(standings.neutral.held_out, "risk-neutral", NEUTRAL)]
    cautious = [each for each in standings.candidates if each.risk != standings.neutral.risk]
    if best := min(cautious, key=standings.score, default=None):
        found.append((best.held_out, literal(best.name, 40), CHOSEN))
    if rival := standings.best_rival:
        found.insert(0, (rival.held_out, literal(f"rival: {rival.name}", 40), RIVAL))
    return found


def _costs(standings: Standings, worst: str) -> Figure:
    """A row for each, so that no labels can overlap."""
    rows = standings.rows()
    names = [each.name for each in standings.candidates] + [f"rival: {each.name}" for each in standings.rivals]
    figure, (panel,) = panels(1, 9, 1.1 + 0.26 * len(rows))
    for y, row in enumerate(rows):
        colour = CHOSEN if row["chosen"] else RIVAL if row["rival"] else OTHER
        panel.plot([row["mean"], row["tail"]], [y, y], color=colour, linewidth=1)
        for key, marker in (("mean", "o"), ("score", "D"), ("tail", "s")):
            panel.plot(row[key], y, marker, color=colour, markerfacecolor=colour if key == "score" else "white")
    for label, marker, face in (("mean", "o", "white"), ("score", "D", "black"), (worst, "s", "white")):
        panel.plot([], [], marker, color="black", markerfacecolor=face, label=label)
    panel.axvline(standings.score(standings.chosen), color=CHOSEN, linewidth=0.6, linestyle=":", label="chosen score")
    panel.set_yticks(range(len(rows)), [literal(name, 40) for name in names])
    panel.set(xlabel="cost of a period", ylim=(len(rows) - 0.5, -0.5))
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _over_time(standings: Standings, starts: Any) -> Figure:
    figure, (panel,) = panels(1, 9, 3.2)
    for held_out, label, colour in contenders(standings):
        panel.plot(starts[: len(held_out.totals)], held_out.totals, ".-", color=colour, lw=1, markersize=4, label=label)
    panel.set(ylabel="cost of a period")
    label_times(panel, starts)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def label_times(panel: Any, times: Any) -> None:
    """Short labels with the names of months, and few enough not to overlap."""
    if times.dtype.kind != "M":
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        panel.set_xlabel("step")
        return
    locator = matplotlib.dates.AutoDateLocator(maxticks=10)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
