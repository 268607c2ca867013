"""Policies and figures in the form that a person takes in at once."""

import math
from collections.abc import Sequence

import numpy as np

from risk_agents._types import Ints
from risk_agents.analysis.frontier import FrontierPoint
from risk_agents.analysis.scores import EpisodeScores, PolicyScores
from risk_agents.labels.labels import Labels, named
from risk_agents.mdp.outcomes import run_starts

_MOST_LINES = 24


def figure(value: float | None) -> str:
    return "no bound" if value is None else f"{value + 0.0:.7g}"


def rounded(x: float, digits: int = 4) -> str:
    """12,346 and 0.001235, with an exponent only for the extremes."""
    if not 1e-5 <= abs(x) < 1e12:
        return f"{x + 0.0:.{digits}g}"
    text = f"{x:,.{max(digits - 1 - math.floor(math.log10(abs(x))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def action_words(actions: Labels, names: Sequence[str] | None = None) -> list[str]:
    return list(names) if names else [action if isinstance(action, str) else f"action {action}" for action in actions]


def policy_lines(states: Labels, words: Sequence[str], policy: Ints, noun: str = "actions") -> list[str]:
    """`states 0-11: keep`: by runs of states if there are few, else by action."""
    starts = run_starts(policy)
    if len(starts) <= _MOST_LINES and type(states[-1]) is int:
        groups = np.split(np.arange(len(policy)), starts[1:])
    else:
        groups = [np.flatnonzero(policy == action) for action in dict.fromkeys(policy.tolist())]
    lines = [f"{named('state', states.take(group), 12)}: {words[policy[group[0]]]}" for group in groups[:_MOST_LINES]]
    if len(groups) > len(lines):
        lines.append(f"and {len(groups) - len(lines):,} more {noun}; --json gives them all")
    return lines


def changes(states: Labels, words: Sequence[str], points: Sequence[FrontierPoint]) -> list[tuple[FrontierPoint, str]]:
    """The points where the policy changes, each with what changes."""
    found = []
    for point in points:
        if point.changed.size:
            new = point.policy[point.changed]
            parts = [f"{named('state', states.take(point.changed[new == a]), 4)}: {words[a]}" for a in np.unique(new)]
            found.append((point, "; ".join(parts[:3]) + ("; ..." if len(parts) > 3 else "")))
    return found


def score_rows(comparison: PolicyScores | EpisodeScores) -> list[list[str]]:
    if isinstance(comparison, EpisodeScores):
        return [[name, *map(figure, row)] for name, row in zip(comparison.names, comparison.episode_risks, strict=True)]
    rows = zip(comparison.names, comparison.average_risks, comparison.depends_on_start, strict=True)
    return [
        [name, *(f"up to {figure(x)}" if flag else figure(x) for x, flag in zip(row, flags, strict=True))]
        for name, row, flags in rows
    ]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def total_rows(comparison: PolicyScores | EpisodeScores) -> list[list[str]]:
    """Empty if there are no totals to show."""
    if not any(comparison.totals):
        return []
    rows = zip([*comparison.names, "best worst tenth"], [*comparison.totals, comparison.best_total], strict=True)
    gaps = ["seldom ends"] * len(comparison.names) + ["not solved"]
    return [
        [name, f"{each.mean:.5g}", f"{each.tail:.4g}"] if each else [name, gap, ""]
        for (name, each), gap in zip(rows, gaps, strict=True)
    ]
