"""Today's orders, with all that a planner needs to check them."""

from typing import Any

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.applications.histories.cycles import dates_for
from risk_agents.applications.histories.panel import data_of, items_of
from risk_agents.applications.inventory.caveats import unusual_by_item
from risk_agents.applications.inventory.ordering_table import tidy_amounts
from risk_agents.applications.inventory.outlooks import has_ended
from risk_agents.applications.inventory.plan import InventoryPlan
from risk_agents.labels.labels import Labels, factorise


def todays_orders(plan: InventoryPlan, stock: Floats, arriving: Floats, kept: Bools) -> dict[str, Any]:
    """The columns, as `write_table` takes them. The forecast is for the lead time and one review interval."""
    panel, orders = plan._history, plan.orders(plan._history, stock, arriving)
    by, dates = data_of(panel).by, dates_for(panel, len(panel) + 1)
    items = items_of(panel).take(rows := np.flatnonzero(kept))
    parts = zip(*items, strict=True) if len(by) > 1 else [items]
    names = {name: _labelled(list(part)) for name, part in zip(by or ["item"], parts, strict=True)}
    today = "" if dates is None else str(np.datetime_as_string(dates[-1], "auto"))
    notes = _notes(plan, stock)
    columns = {
        "order": tidy_amounts(orders[rows]),
        "date": _labelled([today] * len(rows)),
        "stock": tidy_amounts(stock.sum(axis=1)[rows]),
        "open_orders": tidy_amounts(arriving.sum(axis=1)[rows].round(9)),
        "forecast": np.nan_to_num(plan._outlook.demands.sum(axis=1))[rows].round(2),
        "note": _labelled([notes[row] for row in rows.tolist()]),
    }
    return names | {f"{name}_today" if name in names else name: column for name, column in columns.items()}


def _labelled(values: list[Any]) -> tuple[Any, Labels]:
    codes, labels = factorise(values)
    return codes, Labels(labels)


def _notes(plan: InventoryPlan, stock: Floats) -> list[str]:
    panel, outlook = plan._history, plan._outlook
    ended = has_ended(panel)[-1]
    notes: list[list[str]] = [[] for _ in ended]
    for note, which in (
        ("ended", ended),
        ("no sales yet", np.isnan(outlook.size) & ~ended),
        ("no order day", ~outlook.is_order_day & ~ended),
        ("negative stock", (stock < 0).any(axis=1)),
    ):
        for item in np.flatnonzero(which).tolist():
            notes[item].append(note)
    for item, sale in unusual_by_item(panel).items():
        notes[item].append(f"unusual sale: {sale}")
    return ["; ".join(each) for each in notes]
