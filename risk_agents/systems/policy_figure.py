"""A plan's action in each state and season, as a picture."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risk_agents._figures import action_colours, literal, panels
from risk_agents._types import Ints
from risk_agents.systems.state_map import StateMap


def policy_figure(state_map: StateMap, policy: Ints) -> Figure:
    conditions = state_map.conditions
    keys, row = np.unique(state_map.rows[:, :-1], axis=0, return_inverse=True)
    used, shade = np.unique(policy, return_inverse=True)
    grid = np.full((len(keys), conditions.seasons * conditions.regimes), np.nan)
    grid[row.ravel(), state_map.rows[:, -1].astype(int)] = shade
    figure, axes = panels(conditions.regimes, 9, 4.2)
    colours, levels = action_colours(figure, axes, [str(state_map.actions[a]) for a in used], ordered=True)
    for regime, panel in enumerate(axes):
        panel.imshow(
            grid[:, regime :: conditions.regimes],
            colours,
            levels,
            aspect="auto",
            interpolation="nearest",
            origin="lower",
        )
        panel.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
        panel.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        panel.yaxis.set_major_formatter(
            lambda y, _: literal(_state_name(state_map, keys[int(y)]), 18) if 0 <= y < len(keys) else ""
        )
        panel.tick_params(labelleft=regime == 0)
        panel.set(
            xlabel="season",
            ylabel=literal(", ".join(map(str, state_map.codec.fields)) or "state", 50) if regime == 0 else "",
        )
        if conditions.regimes > 1:
            panel.set_title(
                {0: "after a low value", conditions.regimes - 1: "after a high value"}.get(regime, "in between"),
                fontsize=10,
            )
    return figure


def _state_name(state_map: StateMap, key: Any) -> str:
    label = state_map.codec.label(key.tolist())
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
