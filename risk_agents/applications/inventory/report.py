"""The report on an inventory's choice."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from risk_agents._figures import panels
from risk_agents._pages import image, table, tag
from risk_agents.applications.backtests.report import CHOSEN, RIVAL, label_times, standings_sections
from risk_agents.applications.backtests.standings import Standings
from risk_agents.applications.backtests.wording import rounded
from risk_agents.applications.inventory.choosing import Trials
from risk_agents.applications.inventory.replay import StockBacktest

_MOST_ITEMS, _MOST_STEPS = 10, 120


def sections(standings: Standings, trials: Trials) -> list[str]:
    panel, held_out = trials.panel, slice(trials.blocks[0].start, None)
    times = (np.arange(len(panel)) if panel._dates is None else panel._dates)[held_out]
    ours, theirs = (each.held_out for each in (standings.chosen, standings.best_rival or standings.chosen))
    assert isinstance(ours, StockBacktest) and isinstance(theirs, StockBacktest)
    method = (
        f"The last {len(times):,} steps were replayed, under plans and forecasts from earlier sales alone. "
        f"Figures are for {'the whole shop, ' * (len(panel._items) > 1)}per period of {trials.period} steps."
    )
    costliest = np.argsort(-ours._by_item.cost, kind="stable")[:_MOST_ITEMS].tolist()
    parts = standings_sections(standings, method, times[:: trials.period])
    if len(panel._items) > 1:
        share = ours._by_item.cost[costliest].sum() / (ours._by_item.cost.sum() or 1)
        parts += [
            tag("h2", "The items that cost most"),
            tag(
                "p",
                f"Over all those steps, these {len(costliest)} of {len(panel._items):,} make {share:.0%} of the cost.",
            ),
            _items_table(trials, ours, theirs, costliest),
        ]
    item = int(costliest[0])
    return [
        *parts,
        tag(
            "h2",
            f"One item, replayed: {_name(panel._items[item])}" if len(panel._items) > 1 else "The last steps, replayed",
        ),
        image(_replayed(item, panel._sales[held_out, item], times, ours, theirs), "Its sales, stock and orders"),
    ]


def _name(item: Any) -> str:
    return ", ".join(map(str, item)) if isinstance(item, tuple) else str(item)


def _items_table(trials: Trials, ours: StockBacktest, theirs: StockBacktest, items: list[int]) -> str:
    flows, rows = ours._by_item, []
    for item in items:
        costs = rounded(flows.cost[item]), rounded(theirs._by_item.cost[item]), rounded(flows.demand[item])
        fill_rate = f"{1 - flows.lost[item] / (flows.demand[item] or 1):.1%}"
        amounts = flows.left[item] / len(ours.costs), flows.lost[item], flows.waste[item]
        rows.append([_name(trials.panel._items[item]), *costs, fill_rate, *(rounded(x, 3) for x in amounts)])
    header = [", ".join(trials.panel._by) or "item", "cost", "rival's cost", "demand"]
    return table([*header, "fill rate", "mean stock", "lost sales", "waste"], rows)


def _replayed(item: int, sales: np.ndarray, times: np.ndarray, ours: StockBacktest, theirs: StockBacktest) -> Figure:
    figure, (sold, stock, orders) = panels(1, 9, 5.4, rows=3)
    last = slice(-_MOST_STEPS, None)
    sold.plot(times[last], sales[last], ".-", color="#555555", linewidth=1)
    for result, label, colour in ((theirs, "best rival", RIVAL), (ours, "chosen plan", CHOSEN)):
        stock.plot(times[last], [each[item] for each in result.states[last]], color=colour, lw=1, label=label)
        orders.plot(times[last], [each[item] for each in result.actions[last]], color=colour, lw=1)
    for panel, name in ((sold, "sales"), (stock, "stock at the start"), (orders, "order")):
        panel.set(ylabel=name, ylim=(0, None))
    label_times(orders, times)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
