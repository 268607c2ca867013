"""The report on an inventory's choice."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from risk_agents._figures import panels
from risk_agents._pages import image, table, tag
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.report import BASELINE, CHOSEN, label_times, validation_sections
from risk_agents.applications.backtests.results import ValidationResults
from risk_agents.applications.histories.panel import data_of, items_of
from risk_agents.applications.inventory.replay import InventoryBacktest
from risk_agents.applications.inventory.validation import RollingOrigin

_MOST_ITEMS, _MOST_STEPS = 10, 120


def sections(results: ValidationResults, validation: RollingOrigin) -> list[str]:
    data, held_out = data_of(validation.panel), slice(validation.blocks[0].start, None)
    times = (np.arange(len(data.sales)) if data.dates is None else data.dates)[held_out]
    ours, theirs = (each.held_out for each in (results.chosen, results.best_baseline or results.chosen))
    assert isinstance(ours, InventoryBacktest) and isinstance(theirs, InventoryBacktest)
    method = (
        f"Rolling-origin cross-validation: the last {len(times):,} steps were replayed, under plans and forecasts from "
        "earlier sales alone. "
        f"Figures are for {'the whole shop, ' * (len(data.items) > 1)}per period of {validation.period} steps."
    )
    costliest = np.argsort(-ours._by_item.cost, kind="stable")[:_MOST_ITEMS].tolist()
    parts = validation_sections(results, method, times[:: validation.period])
    if len(data.items) > 1:
        share = ours._by_item.cost[costliest].sum() / (ours._by_item.cost.sum() or 1)
        text = f"Over all those steps, these {len(costliest)} of {len(data.items):,} make {share:.0%} of the cost."
        parts += [tag("h2", "The items that cost most"), tag("p", text)]
        parts.append(_items_table(validation, ours, theirs, costliest))
    item = int(costliest[0])
    title = f"One item, replayed: {_name(data.items[item])}" if len(data.items) > 1 else "The last steps, replayed"
    figure = _replayed(item, data.sales[held_out, item], times, ours, theirs)
    return [*parts, tag("h2", title), image(figure, "Its sales, stock and orders")]


def _name(item: Any) -> str:
    return ", ".join(map(str, item)) if isinstance(item, tuple) else str(item)


def _items_table(
    validation: RollingOrigin, ours: InventoryBacktest, theirs: InventoryBacktest, items: list[int]
) -> str:
    flows, rows = ours._by_item, []
    for item in items:
        costs = rounded(flows.cost[item]), rounded(theirs._by_item.cost[item]), rounded(flows.demand[item])
        fill_rate = f"{1 - flows.lost[item] / (flows.demand[item] or 1):.1%}"
        amounts = flows.left[item] / len(ours.costs), flows.lost[item], flows.waste[item]
        rows.append([_name(items_of(validation.panel)[item]), *costs, fill_rate, *(rounded(x, 3) for x in amounts)])
    header = [", ".join(data_of(validation.panel).by) or "item", "cost", "baseline's cost", "demand"]
    return table([*header, "fill rate", "mean stock", "lost sales", "waste"], rows)


def _replayed(
    item: int, sales: np.ndarray, times: np.ndarray, ours: InventoryBacktest, theirs: InventoryBacktest
) -> Figure:
    figure, (sold, stock, orders) = panels(1, 9, 5.4, rows=3)
    last = slice(-_MOST_STEPS, None)
    sold.plot(times[last], sales[last], ".-", color="#555555", linewidth=1)
    for result, label, colour in ((theirs, "best baseline", BASELINE), (ours, "chosen plan", CHOSEN)):
        stock.plot(times[last], [each[item] for each in result.states[last]], color=colour, lw=1, label=label)
        orders.plot(times[last], [each[item] for each in result.actions[last]], color=colour, lw=1)
    for panel, name in ((sold, "sales"), (stock, "stock at the start"), (orders, "order")):
        panel.set(ylabel=name, ylim=(0, None))
    label_times(orders, times)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
