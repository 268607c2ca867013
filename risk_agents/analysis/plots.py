"""The plots of learning curves and of comparisons."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from risk_agents._checks import one_of
from risk_agents._figures import COLOURS, action_colours, legend, legend_columns, literal, panels
from risk_agents._files import replacing
from risk_agents._types import FilePath, Floats
from risk_agents.analysis.distributions import LongRun
from risk_agents.analysis.scores import EpisodeScores, PolicyScores
from risk_agents.labels.labels import Labels
from risk_agents.mdp.episodes import own_states
from risk_agents.risk.cvar import tail_mean

_MOST_BARS = 100


def image_format(path: FilePath) -> str:
    """Return the format that the path's suffix names, or raise if it names none."""
    return one_of("image type", Path(path).suffix.lower(), (".png", ".svg", ".pdf", ".jpg", ".jpeg"))[1:]


def save(figure: Figure, path: FilePath) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, format=image_format(path), dpi=150)


def _state_axis(panel: Axes, states: Labels) -> None:
    wordy = max(len(str(state)) for state in states[:1000]) > 5
    panel.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    panel.xaxis.set_major_formatter(lambda x, _: literal(states[int(x)], 14) if 0 <= x < len(states) else "")
    panel.tick_params(axis="x", labelrotation=30 if wordy else 0)
    panel.set(xlabel="state", xlim=(-0.5, len(states) - 0.5))


def learning_curve(history: np.ndarray[Any, Any], levels: Mapping[str, float], title: str, unit: str) -> Figure:
    """Plot the estimate against the history's field `unit`, with a dashed line at each of the `levels`."""
    figure, (panel,) = panels(1, 7, 3.8)
    marker = "." if len(history) < 30 else ""
    field = history.dtype.names[-1]
    label = "average risk per step" if field == "average_risk" else "risk of an episode"
    panel.plot(history[unit], history[field], color=COLOURS[0], marker=marker, label="estimate")
    for (name, level), colour in zip(levels.items(), COLOURS[1:], strict=False):
        panel.axhline(level, color=colour, linestyle="--", linewidth=1.2, label=name)
    panel.set(xlabel=unit, ylabel=label, title=literal(title, 80))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}"))
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.legend(frameon=False)
    return figure


def policies(comparison: PolicyScores | EpisodeScores, words: Sequence[str]) -> Figure:
    """Plot each policy as a strip over the states, coloured by action."""
    grid = np.array([solution.policy for solution in comparison.solutions])
    used = np.unique(grid)
    figure, (panel,) = panels(1, 9, 1.3 + 0.42 * len(grid))
    colours, levels = action_colours(figure, panel, [words[action] for action in used])
    panel.imshow(np.searchsorted(used, grid), colours, levels, aspect="auto", interpolation="nearest")
    panel.set_yticks(range(len(grid)), [literal(name) for name in comparison.names])
    panel.hlines(np.arange(len(grid) - 1) + 0.5, -0.5, grid.shape[1] - 0.5, color="white", linewidth=3)
    _state_axis(panel, own_states(comparison.mdp.states))
    return figure


def cost_tails(comparison: PolicyScores) -> Figure:
    """Plot, for each policy, the long-run share of steps that cost at least a given amount."""
    figure, (panel,) = panels(1, 9, 3.4)
    for i, (name, run) in enumerate(zip(comparison.names, comparison._long_runs, strict=True)):
        at_least = np.cumsum(run.real_costs[::-1])[::-1]
        shown = (run.real_costs > 1e-9) & (at_least > 1e-6)
        costs, shares = run.costs[shown], at_least[shown]
        style = {"color": COLOURS[i % len(COLOURS)], "linestyle": ("-", "--", ":", "-.")[i % 4]}
        panel.step([*costs, costs[-1]], [*shares, 1e-9], where="pre", label=literal(name), **style)
    lowest = min(run.real_costs[run.real_costs > 1e-9][-1] for run in comparison._long_runs)
    panel.set(xlabel="cost of one step", ylabel="steps that cost at least this")
    panel.set(yscale="log", ylim=(max(lowest / 3, 1e-5), 1.3))
    panel.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%"))
    panel.yaxis.set_minor_formatter("")
    panel.legend(frameon=False)
    return figure


def bad_episodes(totals: Mapping[str, Floats], share: float, unit: str) -> Figure:
    """Plot each policy's totals in falling order: all of them, and the worst `share` up close."""
    legend_rows = math.ceil(len(totals) / legend_columns(list(totals)))
    figure, (whole, tail) = panels(2, 9, 3.3 + 0.3 * legend_rows)
    curves = []
    for i, costs in enumerate(totals.values()):
        colour = 1 - i if i < 2 else i % len(COLOURS)  # the first policy is the baseline, and gets the warning colour
        style = {"color": COLOURS[colour], "baseline": None, "linewidth": 1.6}
        style["linestyle"] = ("-", "--", "-.")[i // len(COLOURS) % 3]
        falling, edges = np.sort(costs)[::-1], np.linspace(0, 1, len(costs) + 1)
        curves.append(whole.stairs(falling, edges, **style))
        count = int(np.ceil(share * len(costs)))
        tail.stairs(falling[:count], edges[: count + 1], **style)
        tail.axhline(tail_mean(costs, share), color=style["color"], linestyle=":", linewidth=1)
    whole.axvspan(0, share, color="#eeeeee", zorder=0)
    whole.set(title=f"All {unit}s", ylabel="cost")
    tail.set(title=f"The worst {100 * share:g}%, with their mean dotted")
    for panel in (whole, tail):
        panel.set_xlabel(f"{unit}s, from the worst")
        panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:g}%"))
    legend(figure, curves, list(totals), loc="outside upper right")
    return figure


def occupancy(states: Labels, run: LongRun) -> Figure:
    """Plot the share of time in each state, under the real and the reweighted probabilities."""
    figure, (panel,) = panels(1, 9, 2.7)
    visited = np.flatnonzero(np.maximum(run.real, run.reweighted) > 1e-3 / len(states))
    low, high = max(visited[0] - 2, 0), min(visited[-1] + 3, len(states))
    width = math.ceil((high - low) / _MOST_BARS)
    starts = np.arange(low, high, width)
    edges = np.append(starts, high) - 0.5
    panel.stairs(np.add.reduceat(run.real[:high], starts), edges, fill=True, color=COLOURS[0], alpha=0.45, label="real")
    reweighted = np.add.reduceat(run.reweighted[:high], starts)
    panel.stairs(reweighted, edges, color=COLOURS[1], linewidth=2, label="guarded against")
    panel.set_ylabel(f"share of time, per {width} states" if width > 1 else "share of time")
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    _state_axis(panel, states)
    panel.set_xlim(edges[0], edges[-1])
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def frontier(comparison: PolicyScores) -> Figure:
    """Plot the risk against the expectile's level, and beside it what caution saves and what it costs."""
    points = comparison.frontier
    figure, (levels, trade) = panels(2, 9, 3.4)
    tau, risk, mean, neutral = np.array([(p.tau, p.average_risk, p.mean_cost, p.neutral_risk) for p in points]).T
    changed = np.array([point.changed.size > 0 for point in points])
    levels.plot(tau, neutral, color=COLOURS[1], linestyle="--", label="risk-neutral policy")
    levels.plot(tau, risk, color=COLOURS[0], label="optimal policy")
    levels.plot(tau[changed], risk[changed], "o", color="black", markersize=3, label="policy changes")
    levels.set(xlabel="expectile level tau", ylabel="average risk per step")
    saved, extra = neutral - risk, mean - comparison._neutral.average_risk
    for gain in (saved, extra):
        gain[np.abs(gain) < 1e-7 * np.abs(risk).max()] = 0.0  # or the axis would zoom in on rounding error
    trade.plot(tau, saved, color=COLOURS[2], label="risk saved")
    trade.step(tau, extra, where="post", color=COLOURS[3], label="extra mean cost")
    trade.set(xlabel="expectile level tau", ylabel="against the risk-neutral policy")
    for panel in (levels, trade):
        panel.legend(frameon=False)
    return figure
