"""Stock for one item or a whole shop."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import integer, warn, warning_once
from risk_agents._progress_bar import title_if
from risk_agents.applications.backtests.baselines import rules_of
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.diagnostics import warn_if_nothing_costs
from risk_agents.applications.backtests.folds import period_to_choose_by
from risk_agents.applications.backtests.results import Objective, ValidationResults, measures_of
from risk_agents.applications.histories.panel import Panel, as_panel, data_of, items_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.plan import InventoryPlan, OrderPolicy
from risk_agents.applications.inventory.planner import Planner
from risk_agents.applications.inventory.positions import Amounts, shelves_of
from risk_agents.applications.inventory.replay import InventoryBacktest, replay
from risk_agents.applications.inventory.settings import Settings, checked, settings_for
from risk_agents.applications.inventory.validation import BASE_STOCK, RollingOrigin, orders_of
from risk_agents.labels.labels import named
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import as_measure
from risk_agents.tables import Frame


class Inventory:
    """Periodic-review inventory with lost sales. Each step you order, then sell the oldest stock first.

    Args:
        lead_time: The steps until an order can be sold, from 0 to 60.
        shelf_life: The steps in which it can be sold; None for no limit.
        unit_cost: Of each unit ordered.
        fixed_cost: Of each order for an item.
        holding_cost: Of each unit left at a step's end.
        shortage_cost: Of each unit of demand that is lost.
        waste_cost: Of each unit that expires.
        capacity: The most stock of an item. What arrives beyond it is lost.
        max_order: The largest order.
        pack: Orders are multiples of it. By default 1, or any amount if the sales have fractions.
        items: A file or frame with a row for each item, whose columns override these settings by name.

    Raises:
        ValueError: A setting is out of range.
    """

    def __init__(
        self,
        *,
        lead_time: int = 1,
        shelf_life: int | None = None,
        unit_cost: float = 0.0,
        fixed_cost: float = 0.0,
        holding_cost: float = 1.0,
        shortage_cost: float = 9.0,
        waste_cost: float = 3.0,
        capacity: float | None = None,
        max_order: float | None = None,
        pack: float | None = None,
        items: str | Path | Frame | None = None,
    ) -> None:
        costs = unit_cost, fixed_cost, holding_cost, shortage_cost, waste_cost
        given = zip(Settings._fields, (lead_time, shelf_life, *costs, capacity, max_order, pack), strict=True)
        self._shared, self._items = {name: checked(name, value) for name, value in given}, items

    def plan(self, history: Panel | Series, risk: RiskMeasure | str) -> InventoryPlan:
        """Fit a forecast to a history, and plan for the distribution of its errors.

        Args:
            history: The sales: a `Panel`, or a `Series` for one item.
            risk: A measure, or a spec such as "expectile:0.7".

        Raises:
            ValueError: The history has under two steps, or the table of items does not line up with it.
        """
        panel = as_panel(history)
        if len(panel) < 2:
            raise ValueError(f"The history has {len(panel)} steps; it takes at least two to judge a forecast.")
        settings = self._settings(panel)
        _warn_of_items_never_ordered(panel, settings)
        planner = Planner(panel, int(settings.lead_time.max()), [as_measure(risk)])
        return InventoryPlan(planner, 0, panel, partial(self._settings_like, panel, settings))

    def backtest(
        self,
        policy: OrderPolicy,
        history: Panel | Series,
        *,
        since: int = 0,
        stock: Amounts | None = None,
        arriving: Amounts | None = None,
        period: int | None = None,
    ) -> InventoryBacktest:
        """Replay the sales as the demand. The policy sees only the past.

        Args:
            policy: A plan, or a function of (history, stock, arriving) that returns the orders.
            history: The sales, with those before `since` to forecast from.
            since: The first step to replay; negative counts from the end.
            stock: The stock on hand at that step, as in `InventoryPlan.orders`. By default nothing.
            arriving: The open orders then, likewise.
            period: The number of steps whose costs make one total; by default a cycle, if one fits, or else a step.

        Raises:
            ValueError: There is less than one period to replay, or the amounts do not fit the items.
        """
        panel = as_panel(history)
        settings, steps = self._settings(panel), range(len(panel))[integer("since", since, -len(panel)) :]
        period = (panel.seasons if panel.seasons <= len(steps) else 1) if period is None else integer("period", period)
        if len(steps) < period:
            raise ValueError(f"There are {len(steps):,} steps to replay, which is less than one period of {period:,}.")
        shelves, sales = shelves_of(stock, arriving, items_of(panel), settings), data_of(panel).sales
        return replay(orders_of(policy, history, panel, settings), shelves, sales, settings, steps, period)

    def choose(
        self,
        history: Panel | Series,
        *,
        risks: Iterable[RiskMeasure | str] | None = None,
        tail: float = 0.1,
        weight: float = 0.5,
        period: int | None = None,
        rivals: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress_bar: bool | None = None,
    ) -> Choice[InventoryPlan]:
        """Choose a measure by rolling-origin cross-validation, and plan with it on the whole history.

        The later half of the history is replayed in two blocks, each under plans made from the steps before it. The
        keywords are those of `System.choose`, with `rivals` holding policies that `backtest` takes. One baseline is
        always there, named "order up to": a base-stock policy on the same forecast, with tuned safety stock.

        Raises:
            ValueError: There are fewer than eight periods, or as in `plan`.
        """
        panel, objective, (measures, tried) = as_panel(history), Objective(tail, weight), measures_of(risks)
        rules = {f"your {name}" if name == BASE_STOCK else name: rule for name, rule in rules_of(rivals).items()}
        with warning_once():
            period = period_to_choose_by(Series(np.zeros(len(panel)), seasons=panel.seasons), period)
            validation = RollingOrigin(history, panel, self._settings(panel), period, objective)
            candidates, baselines = validation.run(tried, rules, n_jobs, title_if("Choosing", progress_bar))
            warn_if_nothing_costs(results := ValidationResults(objective, measures, candidates, baselines))
            plan = self.plan(panel, results.chosen.risk)
            if results.chosen.held_out.costs.any() and not any(map(np.any, results.chosen.held_out.actions)):
                warn("The plan never ordered in the held-out steps: at these costs, it is cheapest to lose the sales.")
        return Choice(plan, results, partial(_report_sections, results, validation))

    def _settings(self, panel: Panel) -> Settings:
        if self._items is None:
            return settings_for(panel, self._shared, {})
        from risk_agents.applications.inventory.item_tables import read_settings  # which loads Polars

        return settings_for(panel, self._shared, read_settings(self._items, panel))

    def _settings_like(self, own: Panel, settings: Settings, panel: Panel) -> Settings:
        """A plan keeps the settings of its own items, whatever becomes of their file."""
        return settings if items_of(panel) == items_of(own) else self._settings(panel)


def _warn_of_items_never_ordered(panel: Panel, settings: Settings) -> None:
    for is_barred, reason in (
        (settings.shortage_cost <= settings.unit_cost, "A lost sale (shortage_cost) costs no more than a unit"),
        (settings.pack > np.minimum(settings.max_order, settings.capacity), "A pack exceeds max_order or capacity"),
    ):
        if is_barred.any():
            which = "" if is_barred.all() else f" {named('item', items_of(panel).take(np.flatnonzero(is_barred)), 3)}"
            warn(f"{reason}, so the plan never orders{which}.")


def _report_sections(results: ValidationResults, validation: RollingOrigin) -> list[str]:
    from risk_agents.applications.inventory.report import sections  # which loads Matplotlib

    return sections(results, validation)
