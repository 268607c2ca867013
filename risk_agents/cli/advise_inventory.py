"""`risk-agents advise inventory`: today's orders for a shop, or an ordering table for one item."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import one_of
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.histories.cycles import dates_for
from risk_agents.applications.histories.items import BadItems, TableFile
from risk_agents.applications.histories.panel import Panel, as_panel, data_of, items_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.inventory import Inventory
from risk_agents.applications.inventory.item_tables import read_positions, read_settings
from risk_agents.applications.inventory.ordering_table import ordering_table, warn_if_weekdays_differ
from risk_agents.applications.inventory.outlooks import has_ended
from risk_agents.applications.inventory.plan import InventoryPlan
from risk_agents.applications.inventory.replay import InventoryBacktest
from risk_agents.applications.inventory.settings import KEYWORDS
from risk_agents.applications.inventory.todays_orders import todays_orders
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
    """Reads every file first, so that a fault in one shows before the work."""

    def __init__(
        self, path: Path, values: list[str], reading: dict[str, Any], keywords: dict[str, Any], shop: ShopOptions
    ) -> None:
        for keyword in keywords:
            one_of("setting of inventory", keyword, KEYWORDS)
        options = {"encoding": reading["encoding"], "decimal": reading["decimal"]}
        items: Any = shop.items and TableFile(shop.items, options)
        self._inventory = Inventory(**keywords, items=items)
        self._panel, self.account = _sales(path, values, reading, shop)
        self.settings, self._bad = dict(self._inventory._shared), BadItems(items_of(self._panel), shop.skip_bad)
        self._has_ended, settings = has_ended(self._panel)[-1], self._inventory._settings(self._panel)
        self.settings["pack"] = self.settings["pack"] or (1 if settings.pack.all() else None)
        self._positions = shop.stock and read_positions(
            shop.stock, options, self._panel, settings, ~self._has_ended, self._bad
        )
        self.further_accounts = {"items": read_settings(items, self._panel)[1]} if items else {}
        self.further_accounts |= {"stock": self._positions.account} if self._positions else {}
        self._orders: dict[str, Any] = {}

    def require_table(self) -> None:
        if len(items_of(self._panel)) > 1 and not self._positions:
            raise ValueError("For several items, --out writes today's orders, which needs --stock FILE.")

    def choose(self, **options: Any) -> Choice[InventoryPlan]:
        choice = self._inventory.choose(self._panel, **options)
        self._held_out = choice._results.chosen.held_out
        return choice

    def finish(self, plan: InventoryPlan, out: Path | None, result: Output) -> None:
        items, ended = items_of(self._panel), items_of(self._panel).take(np.flatnonzero(self._has_ended))
        n, ending = len(items), f", of which {len(ended):,} ended and get no order: {summarise(ended, 5)}"
        result.add("items", n, "Items" * (n > 1), f"{n:,}{ending * bool(len(ended))}")
        assert isinstance(self._held_out, InventoryBacktest)
        rates, has_sold = self._held_out.fill_rates, self._held_out._by_item.demand > 0
        result.fields["fill_rates"] = [
            {"item": item, "fill_rate": rate} for item, rate in zip(items, rates.tolist(), strict=True)
        ]
        if has_sold.sum() > 1:
            median, least = float(np.median(rates[has_sold])), f"{rates.min():.1%}, for {items[int(rates.argmin())]}"
            result.add("median_fill_rate", median, "Held-out fill rates", f"median {median:.1%}; least {least}")
        if n == 1:
            columns = ordering_table(plan)
            result.fields["policy"] = as_records(columns)
            reach = {"capacity": next(iter(columns.values())).max(), "max_order": columns["action"].max()}
            result.fields["settings"] |= {name: self.settings[name] or float(top) for name, top in reach.items()}
        if self._positions:
            columns = self._orders = todays_orders(
                plan, self._positions.stock, self._positions.arriving, self._bad.kept
            )
            result.fields["orders"] = as_records(columns)
            result.add("order_total", float(self._amounts.sum()), "Today's orders", self._headline)
        elif out:
            warn_if_weekdays_differ(plan)
        if out:
            write_table(out, columns, for_people=True)
            result.add("out", str(out), "Orders written to" if self._positions else "Plan written to")

    def opening(self) -> list[str]:
        """Of the report."""
        from risk_agents.applications.inventory.report import orders_section  # which loads Matplotlib

        return orders_section(self._orders, self._panel, f"Order {self._headline}.") if self._orders else []

    @property
    def _amounts(self) -> Any:
        return list(self._orders.values())[len(data_of(self._panel).by) or 1]

    @property
    def _headline(self) -> str:
        dates = dates_for(self._panel, len(self._panel) + 1)
        today = "" if dates is None else f", on {np.datetime_as_string(dates[-1], 'auto')}"
        return f"{rounded(self._amounts.sum(), 6)} units, of {np.count_nonzero(self._amounts):,} items{today}"


def _sales(path: Path, values: list[str], reading: dict[str, Any], shop: ShopOptions) -> tuple[Panel, str]:
    """With its account. One plain column is a series, unless it has returns."""
    if len(values) == 1 and not (shop.by or shop.in_stock or shop.forecast):
        series = Series.read(path, values[0], **reading)
        if series.values.min() >= 0:
            return as_panel(series), series._account
    own: dict[str, Any] = {"in_stock": shop.in_stock, "forecast": shop.forecast, "skip_bad": shop.skip_bad}
    panel = Panel.read(path, values or None, by=shop.by, **own, **reading)
    return panel, data_of(panel).account
