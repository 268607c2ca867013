"""`risk-agents advise inventory`: today's orders for a shop, or an ordering table for one item."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import one_of
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.histories.items import BadItems, TableFile
from risk_agents.applications.histories.panel import Panel, as_panel, data_of, items_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.inventory import Inventory
from risk_agents.applications.inventory.item_tables import read_positions
from risk_agents.applications.inventory.ordering import has_ended
from risk_agents.applications.inventory.ordering_table import ordering_table, tidy_amounts
from risk_agents.applications.inventory.plan import InventoryPlan
from risk_agents.applications.inventory.settings import Settings
from risk_agents.cli.output import Output
from risk_agents.labels.labels import Labels, factorise
from risk_agents.tables.writing import as_records, write_table


@dataclass(frozen=True)
class ShopOptions:
    by: list[str]
    in_stock: str | None
    forecast: str | None
    items: Path | None
    stock: Path | None
    skip_bad: bool


class InventoryAdvice:
    """Reads every file first, so that a fault in one shows before the work."""

    def __init__(
        self, path: Path, values: list[str], reading: dict[str, Any], keywords: dict[str, Any], shop: ShopOptions
    ) -> None:
        for keyword in keywords:
            one_of("setting of inventory", keyword, Settings._fields)
        options = {"encoding": reading["encoding"], "decimal": reading["decimal"]}
        items: Any = shop.items and TableFile(shop.items, options)
        self._inventory = Inventory(**keywords, items=items)
        if len(values) == 1 and not (shop.by or shop.in_stock or shop.forecast):
            series = Series.read(path, values[0], **reading)
            self._panel, self.account = as_panel(series), series._account
        else:
            own: dict[str, Any] = {"in_stock": shop.in_stock, "forecast": shop.forecast, "skip_bad": shop.skip_bad}
            self._panel = Panel.read(path, values or None, by=shop.by, **own, **reading)
            self.account = data_of(self._panel).account
        self.settings, self._bad = dict(self._inventory._shared), BadItems(items_of(self._panel), shop.skip_bad)
        self._has_ended, settings = has_ended(self._panel)[-1], self._inventory._settings(self._panel)
        self.settings["pack"] = self.settings["pack"] or (1 if settings.pack.all() else None)
        self._positions = shop.stock and read_positions(
            shop.stock, options, self._panel, settings, ~self._has_ended, self._bad
        )

    def require_table(self) -> None:
        if len(items_of(self._panel)) > 1 and not self._positions:
            raise ValueError("For several items, --out writes today's orders, which needs --stock FILE.")

    def choose(self, **options: Any) -> Choice[InventoryPlan]:
        return self._inventory.choose(self._panel, **options)

    def finish(self, plan: InventoryPlan, out: Path | None, result: Output) -> None:
        n, n_ended = len(items_of(self._panel)), int(self._has_ended.sum())
        ended = f", of which {n_ended:,} have ended and get no order" * bool(n_ended)
        result.add("items", n, "Items" * (n > 1), f"{n:,}{ended}")
        if n == 1:
            columns = ordering_table(plan)
            result.fields["policy"] = as_records(columns)
            reach = {"capacity": next(iter(columns.values())).max(), "max_order": columns["action"].max()}
            result.fields["settings"] |= {name: self.settings[name] or float(top) for name, top in reach.items()}
        if self._positions:
            columns = self._orders(plan)
            result.fields["orders"] = as_records(columns)
            total, count = columns["order"].sum(), np.count_nonzero(columns["order"])
            result.add("order_total", float(total), "Today's orders", f"{total:,.6g} units, of {count:,} items")
        if out:
            write_table(out, columns, for_people=True)
            result.add("out", str(out), "Orders written to" if self._positions else "Plan written to")

    def _orders(self, plan: InventoryPlan) -> dict[str, Any]:
        assert self._positions
        panel, kept = self._panel, np.flatnonzero(self._bad.kept)
        items, by, columns = items_of(panel).take(kept), data_of(panel).by, {}
        parts = zip(*items, strict=True) if len(by) > 1 else [items]
        for name, part in zip(by or ["item"], parts, strict=True):
            codes, labels = factorise(list(part))
            columns[name] = codes, Labels(labels)
        return columns | {"order": tidy_amounts(plan.orders(panel, *self._positions)[kept])}
