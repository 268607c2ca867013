"""The report on an inventory's choice."""

import numpy as np
from matplotlib.figure import Figure

from risk_agents._figures import panels
from risk_agents._pages import image, table, tag
from risk_agents._types import Floats, Label
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.report import BASELINE, CHOSEN, Times, label_times, validation_sections
from risk_agents.applications.backtests.results import Candidate, ValidationResults
from risk_agents.applications.histories.cycles import step_name
from risk_agents.applications.histories.panel import Panel, data_of, items_of
from risk_agents.applications.inventory.order_tables import Columns
from risk_agents.applications.inventory.replay import InventoryBacktest
from risk_agents.applications.inventory.validation import RollingOrigin
from risk_agents.tables.writing import as_records

_MOST_ITEMS, _MOST_STEPS = 10_000, 120


def orders_section(columns: Columns, panel: Panel, headline: str) -> list[str]:
    """The table of `todays_orders` as HTML. The items that have an order or a note come first."""
    rows = [list(row.values()) for row in as_records(columns)]
    order = len(data_of(panel).by) or 1  # the column of the order, after those of the item's name
    rows = sorted(rows, key=lambda row: (not row[order], not row[-1]))
    cells = [
        [*row[:order], *(rounded(x, 5) for x in (row[order], *row[order + 2 : -1])), row[-1]]
        for row in rows[:_MOST_ITEMS]
    ]
    header = [name.replace("_", " ") for name in columns]
    del header[order + 1]  # the date, which the headline has
    text = "The forecast is of the demand in the lead time and one review interval: what stock and orders must cover."
    return [
        tag("h2", "Today's orders"),
        tag("p", headline, "lead"),
        table(header, cells + rows[_MOST_ITEMS:], most=_MOST_ITEMS),
        tag("p", text, "quiet"),
        tag("h2", "How cautious to be"),
    ]


def sections(results: ValidationResults[InventoryBacktest], validation: RollingOrigin) -> list[str]:
    """The report's sections, as HTML."""
    data, held_out = data_of(validation.panel), slice(validation.blocks[0].start, None)
    times = (np.arange(len(data.sales)) if data.dates is None else data.dates)[held_out]
    other: Candidate[InventoryBacktest] | None  # what the chosen rule is compared with
    if results.chosen is results.best_plan:
        other, kind = results.best_baseline, "baseline"
    else:
        other, kind = results.best_plan, "plan"
    assert other is not None
    ours, theirs = results.chosen.held_out, other.held_out
    step = step_name(validation.panel)
    scope = "the whole shop, " if len(data.items) > 1 else ""
    length = f" of {validation.period} steps" if step == "step" else ""
    method = (
        f"Rolling-origin cross-validation: the last {len(times):,} {step}s were replayed, with forecasts from earlier "
        f"sales alone. Figures are for {scope}per {results.scorer.period}{length}."
    )
    if validation.settings.fill_rate.any():
        method += " A lost sale is charged the shortage cost that its item's target implies."
    costliest = np.argsort(-ours._by_item.cost, kind="stable")
    parts = validation_sections(results, validation.scorer, method, times[:: validation.period])
    if len(data.items) > 1:
        parts += [
            tag("h2", "Every item"),
            tag("p", f"Over all those {step}s, under the chosen rule. The costliest come first."),
        ]
        parts.append(_items_table(validation, ours, theirs, kind, costliest.tolist()))
    item = int(costliest[0])
    title = f"One item, replayed: {_name(data.items[item])}" if len(data.items) > 1 else f"The last {step}s, replayed"
    figure = _plot_replay(item, data.sales[held_out, item], times, ours, theirs, kind)
    return [*parts, tag("h2", title), image(figure, "Its sales, stock and orders")]


def _name(item: Label) -> str:
    return ", ".join(map(str, item)) if isinstance(item, tuple) else str(item)


def _items_table(
    validation: RollingOrigin, ours: InventoryBacktest, theirs: InventoryBacktest, kind: str, items: list[int]
) -> str:
    """The held-out results of each item. `theirs` is the backtest to compare with, a "plan" or "baseline" by `kind`."""
    flows, fill_rates, targets, rows = ours._by_item, ours.fill_rates, validation.settings.fill_rate, []
    has_targets = targets.any()
    for item in items[:_MOST_ITEMS]:
        rates = [f"{fill_rates[item]:.1%}" if flows.demand[item] else "no demand"]
        if has_targets:
            rates.append(f"{targets[item]:.1%}" if targets[item] else "")
        costs = rounded(flows.cost[item]), rounded(theirs._by_item.cost[item]), rounded(flows.demand[item])
        amounts = flows.left[item] / len(ours.costs), flows.lost[item], flows.waste[item]
        rows.append([_name(items_of(validation.panel)[item]), *rates, *costs, *(rounded(x, 3) for x in amounts)])
    header = [", ".join(data_of(validation.panel).by) or "item", "fill rate"]
    if has_targets:
        header.append("target")
    header += ["cost", f"{kind}'s cost", "demand", "mean stock", "lost sales", "waste"]
    rows += [[]] * (len(items) - len(rows))  # never shown, but counted
    return table(header, rows, most=_MOST_ITEMS)


def _plot_replay(
    item: int, sales: Floats, times: Times, ours: InventoryBacktest, theirs: InventoryBacktest, kind: str
) -> Figure:
    """One item's sales, stock and orders in the last held-out steps, under both rules."""
    figure, (sold, stock, orders) = panels(1, 9, 5.4, rows=3)
    last = slice(-_MOST_STEPS, None)
    sold.plot(times[last], sales[last], ".-", color="#555555", linewidth=1)
    for result, label, colour in ((theirs, f"best {kind}", BASELINE), (ours, "chosen rule", CHOSEN)):
        stock.plot(times[last], [each[item] for each in result.states[last]], color=colour, lw=1, label=label)
        orders.plot(times[last], [each[item] for each in result.actions[last]], color=colour, lw=1)
    for panel, name in ((sold, "sales"), (stock, "stock at the start"), (orders, "order")):
        panel.set(ylabel=name, ylim=(0, None))
    label_times(orders, times)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
