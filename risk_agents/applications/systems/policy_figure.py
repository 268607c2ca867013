"""A plan's action in each state and season, as a picture."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risk_agents._figures import action_colours, literal, panels
from risk_agents._types import Ints
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.systems.state_map import StateMap


def policy_figure(state_map: StateMap, policy: Ints) -> Figure:
    conditions = state_map.conditions
    keys, row = np.unique(state_map.rows[:, :-1], axis=0, return_inverse=True)
    used, shade = np.unique(policy, return_inverse=True)
    grid = np.full((len(keys), conditions.seasons * conditions.regimes), np.nan)
    grid[row.ravel(), state_map.rows[:, -1].astype(int)] = shade
    figure, axes = panels(conditions.regimes, 9, 4.2)
    colours, levels = action_colours(figure, axes, [_name(state_map.actions[a]) for a in used], ordered=True)
    for regime, panel in enumerate(axes):
        shades = grid[:, regime :: conditions.regimes]
        panel.imshow(shades, colours, levels, aspect="auto", interpolation="nearest", origin="lower")
        ticks = np.arange(0, conditions.seasons, -(-conditions.seasons * conditions.regimes // 21))
        names = [conditions.names[tick] for tick in ticks] if conditions.names else ticks
        panel.set_xticks(ticks, names, rotation=90 if len(str(names[-1])) > 2 and conditions.regimes > 1 else 0)
        panel.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        panel.yaxis.set_major_formatter(
            lambda y, _: literal(_name(state_map.codec.label(keys[int(y)].tolist())), 18) if 0 <= y < len(keys) else ""
        )
        panel.tick_params(labelleft=regime == 0)
        state_name = literal(", ".join(map(str, state_map.codec.fields)) or "state", 50)
        panel.set(xlabel="" if conditions.names else "season", ylabel=state_name if regime == 0 else "")
        if conditions.regimes > 1:
            titles = {0: "after a low value", conditions.regimes - 1: "after a high value"}
            panel.set_title(titles.get(regime, "in between"), fontsize=10)
    return figure


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_name, label))
    return rounded(label) if isinstance(label, float) else str(label)
