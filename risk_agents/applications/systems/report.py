"""The report on a system's choice."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risk_agents._figures import action_colours, literal, panels
from risk_agents._pages import image, tag
from risk_agents._types import Ints, Label
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.backtest import Backtest, PeriodScorer
from risk_agents.applications.backtests.report import Times, backtests_to_plot, label_times, validation_sections
from risk_agents.applications.backtests.results import ValidationResults
from risk_agents.applications.histories.series import Series, calendar_of
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.state_map import StateMap
from risk_agents.applications.systems.validation import BLOCKS

_MOST_TICKS = 21


def sections(
    results: ValidationResults[Backtest], scorer: PeriodScorer[Backtest], plan: Plan, series: Series, period: int
) -> list[str]:
    """The report's sections, as HTML."""
    dates = calendar_of(series).dates
    times = np.arange(len(series)) if dates is None else dates
    method = (
        f"Blocked cross-validation: each of {BLOCKS} blocks was replayed under a plan made from the others. "
        f"Figures are costs per period of {period} steps."
    )
    return [
        *validation_sections(results, scorer, method, times[::period]),
        tag("h2", "The worst period, replayed"),
        tag("p", "The period that cost the risk-neutral plan most (shaded), with the one before it."),
        image(
            _plot_worst_period(results, plan, series, times, period), "The noise, the state and the cost of each step"
        ),
        tag("h2", "The policy"),
        tag("p", f"The action of {results.chosen.name}, fitted on the whole history."),
        image(_plot_policy(plan._state_map, plan._policy()), "The action in each state and season"),
    ]


def _plot_worst_period(
    results: ValidationResults[Backtest], plan: Plan, series: Series, times: Times, period: int
) -> Figure:
    """The noise, state and cost in the risk-neutral plan's worst period and the one before it."""
    worst, codec = int(results.neutral.held_out.totals.argmax()), plan._state_map.codec
    span = slice(max(worst - 1, 0) * period, (worst + 1) * period)
    figure, (noise, state, cost) = panels(1, 9, 5.4, rows=3)
    noise.plot(times[span], series.values[span], ".-", color="#555555")
    for held_out, label, colour in backtests_to_plot(results):
        levels = np.sum(list(map(codec.encode, held_out.states[span])), axis=1)
        state.plot(times[span], levels, ".-", color=colour, label=label)
        cost.plot(times[span], held_out.costs[span], ".-", color=colour)
    for panel, name in ((noise, "history"), (state, "state, summed" if codec.size > 1 else "state"), (cost, "cost")):
        panel.set_ylabel(name)
        panel.axvspan(times[span][-period], times[span][-1], color="#f2f5f7", zorder=0)
    label_times(cost, times)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def _plot_policy(state_map: StateMap, policy: Ints) -> Figure:
    """The action in each state and season as a heat map, with a panel for each regime."""
    conditions = state_map.conditions
    keys, row = np.unique(state_map.rows[:, :-1], axis=0, return_inverse=True)
    used, shade = np.unique(policy, return_inverse=True)
    grid = np.full((len(keys), conditions.seasons * conditions.regimes), np.nan)
    grid[row.ravel(), state_map.rows[:, -1].astype(int)] = shade
    figure, axes = panels(conditions.regimes, 9, 4.2)
    colours, levels = action_colours(figure, axes, [_label_text(state_map.actions[a]) for a in used], ordered=True)
    for regime, panel in enumerate(axes):
        shades = grid[:, regime :: conditions.regimes]
        panel.imshow(shades, colours, levels, aspect="auto", interpolation="nearest", origin="lower")
        ticks = np.arange(0, conditions.seasons, math.ceil(conditions.seasons * conditions.regimes / _MOST_TICKS))
        names = [conditions.names[tick] for tick in ticks] if conditions.names else ticks
        panel.set_xticks(ticks, names, rotation=90 if len(str(names[-1])) > 2 and conditions.regimes > 1 else 0)
        panel.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        panel.yaxis.set_major_formatter(
            lambda y, _: (
                literal(_label_text(state_map.codec.label(keys[int(y)].tolist())), 18) if 0 <= y < len(keys) else ""
            )
        )
        panel.tick_params(labelleft=regime == 0)
        state_name = literal(", ".join(map(str, state_map.codec.fields)) or "state", 50)
        panel.set(xlabel="" if conditions.names else "season", ylabel=state_name if regime == 0 else "")
        if conditions.regimes > 1:
            titles = {0: "after a low value", conditions.regimes - 1: "after a high value"}
            panel.set_title(titles.get(regime, "in between"), fontsize=10)
    return figure


def _label_text(label: Label) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_label_text, label))
    return rounded(label) if isinstance(label, float) else str(label)
