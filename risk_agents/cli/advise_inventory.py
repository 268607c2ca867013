"""`risk-agents advise inventory`: today's orders for a shop, or an ordering table for one item."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import one_of
from risk_agents._types import Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.histories.cycles import dates_for
from risk_agents.applications.histories.items import BadItems, TableFile
from risk_agents.applications.histories.panel import Panel, as_panel, data_of, items_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.forecasts import has_ended
from risk_agents.applications.inventory.inventory import Inventory
from risk_agents.applications.inventory.item_tables import read_positions, read_settings
from risk_agents.applications.inventory.order_tables import (
    Columns,
    ordering_table,
    todays_orders,
    warn_if_weekdays_differ,
)
from risk_agents.applications.inventory.plan import InventoryPlan
from risk_agents.applications.inventory.replay import InventoryBacktest
from risk_agents.applications.inventory.settings import KEYWORDS
from risk_agents.cli.output import Output
from risk_agents.labels.labels import summarise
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
    """Advice for a shop. It reads every file first, so that a fault in one shows before the long work."""

    def __init__(
        self, path: Path, values: list[str], reading: dict[str, Any], keywords: dict[str, Any], shop: ShopOptions
    ) -> None:
        for keyword in keywords:
            one_of("setting of inventory", keyword, KEYWORDS)
        options = {"encoding": reading["encoding"], "decimal": reading["decimal"]}
        items: Any = shop.items and TableFile(shop.items, options)
        self._inventory = Inventory(**keywords, items=items)
        self._panel, account = _read_sales(path, values, reading, shop)
        self.accounts = {"read": account}
        self._bad = BadItems(items_of(self._panel), shop.skip_bad)
        self._has_ended = has_ended(self._panel)[-1]

        by_item = self._inventory._settings(self._panel)
        self.settings = dict(self._inventory._shared)
        if self.settings["pack"] is None and by_item.pack.all():
            self.settings["pack"] = 1
        if items:
            self.accounts["read_items"] = read_settings(items, self._panel)[1]
        self._positions = None
        if shop.stock:
            self._positions = read_positions(shop.stock, options, self._panel, by_item, ~self._has_ended, self._bad)
            self.accounts["read_stock"] = self._positions.account
        self._orders: Columns = {}

    def require_table(self) -> None:
        """Raise unless there will be a table for `--out` to write."""
        if len(items_of(self._panel)) > 1 and not self._positions:
            raise ValueError("For several items, --out writes today's orders, which needs --stock FILE.")

    def choose(self, **options: Any) -> Choice[InventoryPlan]:
        choice = self._inventory.choose(self._panel, **options)
        self._plan = choice.plan
        self._held_out: InventoryBacktest = choice._results.chosen.held_out
        return choice

    def add_plan(self, out: Path | None, result: Output) -> None:
        """Add the fill rates, one item's ordering table and today's orders. The last table is written to `out`."""
        self._add_items(result)
        if len(items_of(self._panel)) == 1:
            columns = ordering_table(self._plan)
            result.fields["policy"] = as_records(columns)
            reach = {"capacity": next(iter(columns.values())).max(), "max_order": columns["action"].max()}
            result.fields["settings"] |= {name: self.settings[name] or float(top) for name, top in reach.items()}
        if self._positions:
            stock, arriving, _ = self._positions
            columns = self._orders = todays_orders(self._plan, stock, arriving, self._bad.kept)
            result.fields["orders"] = as_records(columns)
            result.add("order_total", float(self._amounts.sum()), "Today's orders", self._headline)
        elif out:
            warn_if_weekdays_differ(self._plan)
        if out:
            write_table(out, columns, for_people=True)
            result.add("out", str(out), "Orders written to" if self._positions else "Plan written to")

    def _add_items(self, result: Output) -> None:
        items = items_of(self._panel)
        text, ended = f"{len(items):,}", items.take(np.flatnonzero(self._has_ended))
        if len(ended):
            text += f", of which {len(ended):,} ended and get no order: {summarise(ended, 5)}"
        result.add("items", len(items), "Items" if len(items) > 1 else None, text)

        rates, has_sold = self._held_out.fill_rates, self._held_out._by_item.demand > 0
        result.fields["fill_rates"] = [
            {"item": item, "fill_rate": rate} for item, rate in zip(items, rates.tolist(), strict=True)
        ]
        if has_sold.sum() > 1:
            median, least = float(np.median(rates[has_sold])), f"{rates.min():.1%}, for {items[int(rates.argmin())]}"
            result.add("median_fill_rate", median, "Held-out fill rates", f"median {median:.1%}; least {least}")

    def report_opening(self) -> tuple[str, list[str]]:
        """The report's subject and the HTML before its summary: today's orders, if there are any."""
        from risk_agents.applications.inventory.report import orders_section  # which loads Matplotlib

        if not self._orders:
            return "", []
        return "Orders", orders_section(self._orders, self._panel, f"Order {self._headline}.")

    @property
    def _amounts(self) -> Floats:
        """Today's orders, whose column follows those of the item's name."""
        return np.asarray(list(self._orders.values())[len(data_of(self._panel).by) or 1])

    @property
    def _headline(self) -> str:
        dates = dates_for(self._panel, len(self._panel) + 1)
        today = "" if dates is None else f", on {np.datetime_as_string(dates[-1], 'auto')}"
        return f"{rounded(self._amounts.sum(), 6)} units, of {np.count_nonzero(self._amounts):,} items{today}"


def _read_sales(path: Path, values: list[str], reading: dict[str, Any], shop: ShopOptions) -> tuple[Panel, str]:
    """The sales, and what was read in words. One plain column is read as a series, unless it has returns."""
    if len(values) == 1 and not (shop.by or shop.in_stock or shop.forecast):
        series = Series.read(path, values[0], **reading)
        if series.values.min() >= 0:
            return as_panel(series), series._account
    own: dict[str, Any] = {"in_stock": shop.in_stock, "forecast": shop.forecast, "skip_bad": shop.skip_bad}
    panel = Panel.read(path, values or None, by=shop.by, **own, **reading)
    return panel, data_of(panel).account
