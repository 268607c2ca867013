"""The result of `compare` as one self-contained HTML page. Each function yields the HTML of one section."""

from collections.abc import Iterable, Sequence

import numpy as np

from risk_agents._pages import image, table, tag, write_page
from risk_agents._types import FilePath
from risk_agents.analysis import plots
from risk_agents.analysis.formatting import action_words, format_risk, policy_changes, score_rows, total_rows
from risk_agents.analysis.scores import EpisodeScores, PolicyScores
from risk_agents.labels.labels import summarise
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.outcomes import run_starts


def write_report(
    comparison: PolicyScores | EpisodeScores,
    path: FilePath,
    title: str,
    action_names: Sequence[str] | None,
    notes: Sequence[str],
) -> None:
    mdp = comparison.mdp
    if action_names is not None and len(action_names) != len(mdp.actions):
        raise ValueError(f"action_names needs {len(mdp.actions)} names, got {len(action_names)}.")
    words = action_words(mdp.actions, action_names)
    if isinstance(comparison, EpisodeScores):
        unit, long_run = f"episode, with gamma {comparison.gamma:g}", []
    else:
        unit, notes = "step", (*notes, *comparison.notes)
        long_run = [*_costs(comparison), *_reweighting(comparison), *_frontier(comparison, words)]
    size = f"{len(own_states(mdp.states)):,} states, {len(mdp.actions):,} actions."
    parts = [tag("p", f"{size} Risks are costs per {unit}; lower is better.", "quiet")]
    parts += [tag("p", note, "note") for note in notes]
    write_page(path, title, [*parts, *_scores(comparison), *_policies(comparison, words), *long_run])


def _scores(comparison: PolicyScores | EpisodeScores) -> Iterable[str]:
    yield tag("h2", "Each policy under each measure")
    yield tag("p", "A row is the policy that is optimal under one measure; a column is the measure that judges it.")
    diagonal = {(i, i + 1) for i in range(len(comparison.risks))}
    yield table(["policy for", *comparison.names], score_rows(comparison), best=diagonal)
    if rows := total_rows(comparison):
        period = comparison.period if isinstance(comparison, PolicyScores) else None
        span = f"{period:,} steps, once a policy has run for long" if period else "an episode, with no discount"
        yield tag("p", f"The total cost of {span}. The last row's policy also looks at the cost so far.")
        yield table(["policy for", "mean", "worst tenth"], rows)
    if isinstance(comparison, PolicyScores) and comparison.depends_on_start.any():
        yield tag("p", "“up to” marks a risk that depends on the starting state.", "quiet")


def _policies(comparison: PolicyScores | EpisodeScores, words: Sequence[str]) -> Iterable[str]:
    states, grid = own_states(comparison.mdp.states), np.array([solution.policy for solution in comparison.solutions])
    differ = (grid != grid[0]).any(axis=0)
    yield tag("h2", "The policies side by side")
    yield image(plots.policies(comparison, words), "The action of each policy in each state")
    yield tag("p", f"They differ in {differ.sum():,} of {len(states):,} states.")
    groups = [group for group in np.split(np.arange(len(states)), run_starts(*grid)[1:]) if differ[group[0]]]
    if groups:
        rows = [[summarise(states.take(group), 4), *(words[a] for a in grid[:, group[0]])] for group in groups]
        yield table(["states", *comparison.names], rows)


def _costs(comparison: PolicyScores) -> Iterable[str]:
    yield tag("h2", "Long-run cost distributions")
    yield tag("p", "How often a single step costs how much, once a policy has run for long.")
    yield image(plots.cost_tails(comparison), "The tail of each policy's cost distribution")
    rows = []
    for name, run in zip(comparison.names, comparison._long_runs, strict=True):
        mean, quantiles = run.costs @ run.real_costs, map(run.cost_quantile, (0.5, 0.95, 0.99, 0.999))
        rows.append([name, *(f"{x:.4g}" for x in (mean, *quantiles))])
    yield table(["policy for", "mean", "median", "95%", "99%", "99.9%"], rows)


def _reweighting(comparison: PolicyScores) -> Iterable[str]:
    states = comparison.mdp.states
    yield tag("h2", "What the agent guards against")
    yield tag(
        "p",
        "A risk measure acts as if some outcomes were likelier than they are. These plots show where the system "
        "really spends its time, and where it would under those reweighted probabilities.",
    )
    for name, run in zip(comparison.names, comparison._long_runs, strict=True):
        yield tag("h3", name)
        extra = run.reweighted - run.real
        if np.abs(extra).sum() < 1e-6:
            yield tag("p", "No difference: it plans for the time in each state as it really is.")
            continue
        yield image(plots.occupancy(states, run), f"Real and reweighted time in each state under {name}")
        top = [i for i in np.argsort(-extra)[:5] if extra[i] > 1e-6]
        rows = [[states[i], f"{run.real[i]:.2%}", f"{run.reweighted[i]:.2%}"] for i in top]
        yield table(["most overweighted state", "real", "guarded against"], rows)


def _frontier(comparison: PolicyScores, words: Sequence[str]) -> Iterable[str]:
    points = comparison.frontier
    yield tag("h2", "The frontier: from neutral to cautious")
    if missing := sorted(set(comparison.taus) - {point.tau for point in points}):
        levels = f"{len(missing)} levels between {missing[0]:g} and {missing[-1]:g}"
        yield tag("p", f"No optimum was proved at {levels}.", "note")
    if not points:
        return
    yield image(plots.frontier(comparison), "Average risk and mean cost against tau")
    rows = [
        [f"{p.tau:.3f}", what, format_risk(p.average_risk), format_risk(p.mean_cost)]
        for p, what in policy_changes(comparison.mdp.states, words, points)
    ]
    header = ["from tau", "the policy changes to", "average risk", "mean cost"]
    yield table(header, rows) if rows else tag("p", "One policy is optimal throughout.")
