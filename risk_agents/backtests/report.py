"""A choice as one HTML page."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from risk_agents._figures import COLOURS, literal, panels
from risk_agents._pages import image, table, tag, write_page
from risk_agents._types import FilePath
from risk_agents.backtests.validation import BLOCKS, Candidate
from risk_agents.backtests.verdict import Verdict
from risk_agents.risk.specs import name_of

_NEUTRAL, _CHOSEN = COLOURS[1], COLOURS[0]


def write_report(choice: Verdict[Any], path: FilePath, title: str, notes: Sequence[str]) -> None:
    objective, rows = choice._objective, choice._rows()
    worst = f"worst {100 * objective.tail:g}%"
    cells = [
        [row["risk"], row["regimes"], *(f"{row[key]:.4g}" for key in ("mean", "tail", "worst", "score"))]
        for row in rows
    ]
    best = {(i, j) for i, row in enumerate(rows) if row["chosen"] for j in range(6)}
    parts = [tag("p", choice.summary, "lead"), *(tag("p", note, "note") for note in notes)]
    parts += [
        tag("h2", "What each candidate costs"),
        tag(
            "p",
            f"The history was cut into {BLOCKS} blocks, each replayed under a plan made from the others. "
            f"Figures are costs per period of {choice._period} steps. Lower and further left is better.",
        ),
        image(_trade_off(choice, worst), "The mean against the tail of each candidate"),
        table(["measure", "regimes", "mean", worst, "worst", "score"], cells, best),
        tag("p", _method(choice, worst), "quiet"),
        tag("h2", "The held-out periods"),
        image(_over_time(choice), "The cost of each held-out period"),
        tag("h2", "The worst period, replayed"),
        tag("p", "The period that cost the risk-neutral plan most (shaded), with the one before it."),
        image(_worst_period(choice), "The noise, the state and the cost of each step"),
        tag("h2", "The policy"),
        tag("p", f"The action of {choice._chosen.name}, planned on the whole history."),
        image(choice.plan._figure(), "The action in each state and season"),
    ]
    write_page(path, title, parts)


def _method(choice: Verdict[Any], worst: str) -> str:
    weight, (low, high) = choice._objective.weight, choice.gain_interval
    text = f"The score is {weight:g} x the {worst} + {1 - weight:g} x the mean."
    if choice._chosen is choice._neutral:
        return text
    return (
        f"{text} The gain over the best risk-neutral plan is {choice.gain:.4g} (90% interval {low:.4g} to {high:.4g}). "
        "It is a little optimistic, since the same periods picked the winner."
    )


def _contenders(choice: Verdict[Any]) -> list[tuple[Candidate, str, str]]:
    """The neutral plan, and the chosen one or else the best cautious one."""
    others = [each for each in choice._candidates if each.risk != choice._neutral.risk]
    rival = choice._chosen if choice._chosen is not choice._neutral else min(others, key=choice._score, default=None)
    neutral = (choice._neutral, "risk-neutral", _NEUTRAL)
    return [neutral] if rival is None else [neutral, (rival, literal(rival.name, 40), _CHOSEN)]


def _trade_off(choice: Verdict[Any], worst: str) -> Figure:
    figure, (panel,) = panels(1, 9, 3.8)
    for i, regimes in enumerate(sorted({each.regimes for each in choice._candidates})):
        group = [each for each in choice._candidates if each.regimes == regimes]
        points = [(each.held_out.mean, each.held_out.tail(choice._objective.tail)) for each in group]
        label = f"{regimes} regimes" if regimes > 1 else "no regimes"
        panel.plot(
            *zip(*points, strict=True),
            "os^D"[i % 4] + "-",
            color=COLOURS[(2, 3, 4, 5)[i % 4]],
            linewidth=0.8,
            label=label,
        )
        names: dict[tuple[float, float], list[str]] = {}
        for each, point in zip(group, points, strict=True):
            names.setdefault(point, []).append(literal(name_of(each.risk).removeprefix("expectile:"), 20))
        for point, words in names.items():
            panel.annotate(", ".join(words), point, (5, 5 - 15 * (i % 2)), textcoords="offset points", fontsize=9)
    chosen = choice._chosen.held_out
    panel.plot(
        chosen.mean,
        chosen.tail(choice._objective.tail),
        "o",
        color="black",
        markersize=14,
        fillstyle="none",
        label="chosen",
    )
    panel.set(xlabel="mean cost of a period (a bare number is an expectile's level)", ylabel=f"mean of the {worst}")
    panel.margins(0.1)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _times(choice: Verdict[Any]) -> Any:
    dates = choice._series._dates
    return np.arange(len(choice._series)) if dates is None else dates


def _over_time(choice: Verdict[Any]) -> Figure:
    figure, (panel,) = panels(1, 9, 3.2)
    for candidate, label, colour in _contenders(choice):
        totals = candidate.held_out.totals
        starts = _times(choice)[:: choice._period][: len(totals)]
        panel.plot(starts, totals, ".-", color=colour, linewidth=1, markersize=4, label=label)
    panel.set(ylabel="cost of a period", xlabel="step" if choice._series._dates is None else "")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _worst_period(choice: Verdict[Any]) -> Figure:
    period, worst = choice._period, int(choice._neutral.held_out.totals.argmax())
    span = slice(max(worst - 1, 0) * period, (worst + 1) * period)
    figure, (noise, state, cost) = panels(1, 9, 5.4, rows=3)
    times = _times(choice)[span]
    noise.plot(times, choice._series.values[span], ".-", color="#555555")
    for candidate, label, colour in _contenders(choice):
        state_name, levels = choice.plan._levels(candidate.held_out.states[span])
        state.plot(times, levels, ".-", color=colour, label=label)
        cost.plot(times, candidate.held_out.costs[span], ".-", color=colour)
    for panel, name in ((noise, "history"), (state, state_name), (cost, "cost")):
        panel.set_ylabel(name)
        panel.axvspan(times[-period], times[-1], color="#f2f5f7", zorder=0)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
