"""A comparison as one HTML page with nothing to fetch."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources

import numpy as np
from matplotlib.figure import Figure

from risk_agents._files import replacing
from risk_agents._types import FilePath
from risk_agents.analysis import plots
from risk_agents.analysis.formatting import action_words, changes, figure, score_rows
from risk_agents.analysis.scores import PolicyScores
from risk_agents.mdp.outcomes import run_starts
from risk_agents.tables.labels import summarise

_MOST_ROWS = 200
_HEAD = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'


def write_report(
    comparison: PolicyScores, path: FilePath, title: str, action_names: Sequence[str] | None, notes: Sequence[str]
) -> None:
    mdp = comparison.mdp
    if action_names is not None and len(action_names) != len(mdp.actions):
        raise ValueError(f"action_names needs {len(mdp.actions)} names, got {len(action_names)}.")
    words = action_words(mdp.actions, action_names)
    style = resources.files(__package__).joinpath("report.css").read_text()
    size = f"{len(mdp.states):,} states, {len(mdp.actions):,} actions."
    parts = [_tag("p", f"{size} Figures are cost per step; lower is better.", "quiet")]
    parts += [_tag("p", note, "note") for note in (*notes, *comparison.notes)]
    parts += [*_scores(comparison), *_policies(comparison, words), *_costs(comparison)]
    parts += [*_guarded(comparison), *_frontier(comparison, words)]
    page = f"{_HEAD}<title>{escape(title)}</title><style>{style}</style><body>{_tag('h1', title)}"
    with replacing(path) as draft:
        draft.write_text("\n".join([page, *parts, "</body></html>"]), encoding="utf-8")


def _tag(name: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Sequence[Sequence[object]], diagonal: bool = False) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    for i, row in enumerate(rows[:_MOST_ROWS]):
        lines.append("".join(_tag("td", cell, "best" if diagonal and j == i + 1 else "") for j, cell in enumerate(row)))
    rest = _tag("p", f"The first {_MOST_ROWS} of {len(rows):,} rows.", "quiet") if len(rows) > _MOST_ROWS else ""
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>{rest}'


def _image(drawing: Figure, description: str) -> str:
    data = base64.b64encode(plots.as_svg(drawing)).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def _scores(comparison: PolicyScores) -> Iterable[str]:
    yield _tag("h2", "Each policy under each measure")
    yield _tag("p", "A row is the policy that is optimal under one measure; a column is the measure that judges it.")
    yield _table(["policy for", *comparison.names], score_rows(comparison), diagonal=True)
    if comparison.depends_on_start.any():
        yield _tag("p", "“up to” marks a risk that depends on the starting state.", "quiet")


def _policies(comparison: PolicyScores, words: Sequence[str]) -> Iterable[str]:
    states, grid = comparison.mdp.states, np.array([solution.policy for solution in comparison.solutions])
    differ = (grid != grid[0]).any(axis=0)
    yield _tag("h2", "The policies side by side")
    yield _image(plots.policies(comparison, words), "The action of each policy in each state")
    yield _tag("p", f"They differ in {differ.sum():,} of {len(states):,} states.")
    groups = [group for group in np.split(np.arange(len(states)), run_starts(*grid)[1:]) if differ[group[0]]]
    if groups:
        rows = [[summarise(states.take(group), 4), *(words[a] for a in grid[:, group[0]])] for group in groups]
        yield _table(["states", *comparison.names], rows)


def _costs(comparison: PolicyScores) -> Iterable[str]:
    yield _tag("h2", "Long-run cost distributions")
    yield _tag("p", "How often a single step costs how much, once a policy has run for long.")
    yield _image(plots.cost_tails(comparison), "The tail of each policy's cost distribution")
    rows = [
        [name, *(f"{x:.4g}" for x in (run.costs @ run.real_costs, *map(run.cost_quantile, (0.5, 0.95, 0.99, 0.999))))]
        for name, run in zip(comparison.names, comparison._long_runs, strict=True)
    ]
    yield _table(["policy for", "mean", "median", "95%", "99%", "99.9%"], rows)


def _guarded(comparison: PolicyScores) -> Iterable[str]:
    states = comparison.mdp.states
    yield _tag("h2", "What the agent guards against")
    yield _tag(
        "p",
        "A risk measure acts as if some outcomes were likelier than they are. These plots show where the system "
        "really spends its time, and where it would under those reweighted probabilities.",
    )
    for name, run in zip(comparison.names, comparison._long_runs, strict=True):
        yield _tag("h3", name)
        extra = run.guarded - run.real
        if np.abs(extra).sum() < 1e-6:
            yield _tag("p", "No difference: it plans for the time in each state as it really is.")
            continue
        yield _image(plots.occupancy(states, run), f"Real and reweighted time in each state under {name}")
        top = [i for i in np.argsort(-extra)[:5] if extra[i] > 1e-6]
        rows = [[states[i], f"{run.real[i]:.2%}", f"{run.guarded[i]:.2%}"] for i in top]
        yield _table(["most overweighted state", "real", "guarded against"], rows)


def _frontier(comparison: PolicyScores, words: Sequence[str]) -> Iterable[str]:
    points = comparison.frontier
    yield _tag("h2", "The frontier: from neutral to cautious")
    if missing := sorted(set(comparison.taus) - {point.tau for point in points}):
        levels = f"{len(missing)} levels between {missing[0]:g} and {missing[-1]:g}"
        yield _tag("p", f"No single average risk exists at {levels}.", "note")
    if not points:
        return
    yield _image(plots.frontier(comparison), "Average risk and mean cost against tau")
    rows = [
        [f"{p.tau:.3f}", what, figure(p.average_risk), figure(p.mean_cost)]
        for p, what in changes(comparison.mdp.states, words, points)
    ]
    header = ["from tau", "the policy changes to", "average risk", "mean cost"]
    yield _table(header, rows) if rows else _tag("p", "One policy is optimal throughout.")
