"""Numbers, policies and comparisons as short text, for the commands and the reports."""

import math
from collections.abc import Sequence

import numpy as np

from risk_agents._types import Ints
from risk_agents.analysis.distributions import Totals
from risk_agents.analysis.frontier import FrontierPoint
from risk_agents.analysis.scores import EpisodeScores, PolicyScores
from risk_agents.labels.labels import Labels, named
from risk_agents.mdp.outcomes import run_starts

_MOST_LINES = 24


def format_risk(value: float | None) -> str:
    """Return a risk with seven digits. None stands for a risk that has no bound."""
    return "no bound" if value is None else f"{value + 0.0:.7g}"  # adding 0.0 turns -0.0 into 0.0


def rounded(x: float, digits: int = 4) -> str:
    """Return a number with about `digits` digits, as in 12,346 and 0.001235. Only the extremes get an exponent."""
    if not 1e-5 <= abs(x) < 1e12:
        return f"{x + 0.0:.{digits}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(x))), 0)
    text = f"{x:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def action_words(actions: Labels, names: Sequence[str] | None = None) -> list[str]:
    """Return what to call each action: its given name, its label if that is text, or else `action 3`."""
    if names:
        return list(names)
    return [action if isinstance(action, str) else f"action {action}" for action in actions]


def policy_lines(states: Labels, words: Sequence[str], policy: Ints, noun: str = "actions") -> list[str]:
    """Return lines such as `states 0-11: keep`: one for each run of states if those are few, else for each action."""
    starts = run_starts(policy)
    if len(starts) <= _MOST_LINES and type(states[-1]) is int:
        groups = np.split(np.arange(len(policy)), starts[1:])
    else:
        groups = [np.flatnonzero(policy == action) for action in dict.fromkeys(policy.tolist())]
    lines = [f"{named('state', states.take(group), 12)}: {words[policy[group[0]]]}" for group in groups[:_MOST_LINES]]
    if len(groups) > len(lines):
        lines.append(f"and {len(groups) - len(lines):,} more {noun}; --json gives them all")
    return lines


def policy_changes(
    states: Labels, words: Sequence[str], points: Sequence[FrontierPoint]
) -> list[tuple[FrontierPoint, str]]:
    """Return the points of a frontier at which the policy changes, each with its new actions in words."""
    changes = []
    for point in points:
        if point.changed.size:
            new = point.policy[point.changed]
            parts = [f"{named('state', states.take(point.changed[new == a]), 4)}: {words[a]}" for a in np.unique(new)]
            changes.append((point, "; ".join(parts if len(parts) <= 3 else [*parts[:3], "..."])))
    return changes


def score_rows(comparison: PolicyScores | EpisodeScores) -> list[list[str]]:
    """Return a row for each policy: its name, and its risk under each measure."""
    rows = []
    for i, name in enumerate(comparison.names):
        if isinstance(comparison, EpisodeScores):
            cells = list(map(format_risk, comparison.episode_risks[i]))
        else:
            cells = list(map(format_risk, comparison.average_risks[i]))
            for j in np.flatnonzero(comparison.depends_on_start[i]):
                cells[j] = f"up to {cells[j]}"
        rows.append([name, *cells])
    return rows


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows as lines, with their columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def total_rows(comparison: PolicyScores | EpisodeScores) -> list[list[str]]:
    """Return each policy's mean total and worst tenth, and then the best possible. Empty without any totals."""
    if not any(comparison.totals):
        return []

    def cells(totals: Totals | None, if_missing: str) -> list[str]:
        return [f"{totals.mean:.5g}", f"{totals.tail:.4g}"] if totals else [if_missing, ""]

    rows = [[name, *cells(each, "seldom ends")] for name, each in zip(comparison.names, comparison.totals, strict=True)]
    return [*rows, ["best worst tenth", *cells(comparison.best_total, "not solved")]]
