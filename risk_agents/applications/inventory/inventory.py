"""Stock for one item or a whole shop."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._checks import integer, warning_once
from risk_agents._progress_bar import title_if
from risk_agents._types import Floats
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.results import Baseline, ValidationResults, measures_of
from risk_agents.applications.backtests.validation import (
    FEWEST_PERIODS,
    period_to_choose_by,
    users_baselines,
    warn_if_nothing_costs,
)
from risk_agents.applications.histories.cycles import period_name, step_name
from risk_agents.applications.histories.outliers import screened
from risk_agents.applications.histories.panel import Panel, as_panel, data_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory import diagnostics
from risk_agents.applications.inventory.baselines import safety_in_words, tuned_safety
from risk_agents.applications.inventory.fill_rates import with_implied_shortage_cost
from risk_agents.applications.inventory.forecasts import DemandForecast, RollingForecast
from risk_agents.applications.inventory.plan import InventoryPlan, OrderPolicy
from risk_agents.applications.inventory.planner import Planner, PlanOrders
from risk_agents.applications.inventory.positions import Amounts, shelves_of
from risk_agents.applications.inventory.replay import InventoryBacktest, replay
from risk_agents.applications.inventory.settings import Settings, can_reuse, checked_setting, settings_for
from risk_agents.applications.inventory.validation import BASE_STOCK, RollingOrigin, ShopScorer, orders_of
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean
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
        shortage_cost: Of each unit of demand that is lost. By default 9, unless there is a `fill_rate`.
        waste_cost: Of each unit that expires.
        capacity: The most stock of an item. An order leaves room for the stock that it is expected to find, since what
            arrives beyond the capacity is lost.
        max_order: The largest order.
        pack: Orders are multiples of it. By default 1, or any amount for an item whose sales have fractions.
        items: A file or frame with a row for each item, whose columns override these settings by name.
        order_days: The weekdays, as in ["mon", "thu"], or the seasons by number, on which an order can be placed. By
            default every step.
        min_order: An order is 0, or at least this.
        fill_rate: In place of `shortage_cost`, the share of each item's demand to serve from the shelf.

    Raises:
        ValueError: A setting is out of range, or both `shortage_cost` and `fill_rate` are given.
    """

    def __init__(
        self,
        *,
        lead_time: int = 1,
        shelf_life: int | None = None,
        unit_cost: float = 0.0,
        fixed_cost: float = 0.0,
        holding_cost: float = 1.0,
        shortage_cost: float | None = None,
        waste_cost: float = 3.0,
        capacity: float | None = None,
        max_order: float | None = None,
        pack: float | None = None,
        items: str | Path | Frame | None = None,
        order_days: str | int | Iterable[str | int] | None = None,
        min_order: float | None = None,
        fill_rate: float | None = None,
    ) -> None:
        if fill_rate is not None and shortage_cost is not None:
            raise ValueError("fill_rate stands in for shortage_cost, so give only one of the two.")
        if fill_rate is None and shortage_cost is None:
            shortage_cost = 9.0
        given = {
            "lead_time": lead_time,
            "shelf_life": shelf_life,
            "unit_cost": unit_cost,
            "fixed_cost": fixed_cost,
            "holding_cost": holding_cost,
            "shortage_cost": shortage_cost,
            "waste_cost": waste_cost,
            "capacity": capacity,
            "max_order": max_order,
            "pack": pack,
            "min_order": min_order,
            "fill_rate": fill_rate,
            "order_days": order_days,
        }
        self._shared = {name: checked_setting(name, value) for name, value in given.items()}
        self._items = items

    def plan(self, history: Panel | Series, risk: RiskMeasure | str) -> InventoryPlan:
        """Plan for the forecast of each item, and for the size of its errors.

        Args:
            history: The sales: a `Panel`, or a `Series` for one item.
            risk: A measure, or a spec such as "expectile:0.7".

        Raises:
            ValueError: The history has under two steps, the table of items does not line up with it, or an item's
                terms contradict each other.
        """
        panel = as_panel(history)
        if len(panel) < 2:
            raise ValueError(f"The history has {len(panel)} steps; it takes at least two to judge a forecast.")
        return self._plan(panel, self._settings(panel), Planner([as_measure(risk)]), 0)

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

        Under a `fill_rate`, a lost sale is charged the shortage cost that the target implies for its item.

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
        settings = with_implied_shortage_cost(self._settings(panel), panel)
        steps = range(len(panel))[integer("since", since, -len(panel)) :]
        if period is None:
            period = panel.seasons if panel.seasons <= len(steps) else 1
        period = integer("period", period)
        if len(steps) < period:
            raise ValueError(f"There are {len(steps):,} steps to replay, which is less than one period of {period:,}.")
        shelves, sales = shelves_of(stock, arriving, panel, settings), data_of(panel).sales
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

        The later half of the history is replayed in two blocks, with forecasts from earlier steps alone. The
        keywords are those of `System.choose`, with `rivals` holding policies that `backtest` takes. Without a cycle, a
        period is a week of dated days, or one longer step. One baseline is always there, named "order up to": a
        base-stock policy under the same terms, with each item's safety stock tuned on the steps before the block. If it
        clearly wins, it is the choice's plan.

        Raises:
            ValueError: There are fewer than eight periods, or as in `plan`.
        """
        panel, scorer = as_panel(history), ShopScorer(tail, weight)
        measures, tried = measures_of(risks)
        rules = users_baselines(rivals, [BASE_STOCK])
        with warning_once():
            settings, planner = self._settings(panel), Planner(tried)
            period = _period_to_choose_by(panel, period)
            scorer.period = period_name(panel, period)
            validation = RollingOrigin(history, panel, with_implied_shortage_cost(settings, panel), period, scorer)
            forecasts = RollingForecast(panel, settings)
            candidates = validation.run(planner, forecasts, rules, n_jobs, title_if("Choosing", progress_bar))
            results = ValidationResults(scorer, measures, candidates)
            warn_if_nothing_costs(results)

            chosen, today = results.chosen, forecasts.at(len(panel))
            if isinstance(chosen, Baseline):  # its safety stock is tuned again, on the whole history
                (safety,) = tuned_safety(forecasts, screened(panel).sales, [len(panel)])
                plan = self._plan(panel, settings, Planner([Mean()]), 0, today, safety)
                plan.average_risk = float(chosen.held_out.costs.mean())
                candidates[candidates.index(chosen)] = replace(chosen, setting=safety_in_words(safety))
                results = ValidationResults(scorer, measures, candidates)
            else:
                plan = self._plan(panel, settings, planner, candidates.index(chosen), today)
            diagnostics.warn_of_missed_targets(settings, chosen.held_out)
            diagnostics.warn_if_nothing_was_ordered(settings, chosen.held_out)
        return Choice(plan, results, partial(_report_sections, results, validation))

    def _plan(
        self,
        panel: Panel,
        settings: Settings,
        planner: Planner,
        measure: int,
        forecast: DemandForecast | None = None,
        safety: Floats | None = None,
    ) -> InventoryPlan:
        """The plan under the planner's measure at that position, or with `safety` the base-stock baseline."""
        shared = self._shared if self._items is None else None
        plan = InventoryPlan(
            planner, measure, panel, partial(self._settings_like, panel, settings), forecast, shared, safety
        )
        diagnostics.warn_of_items_never_ordered(panel, settings)
        diagnostics.warn_of_unusual_sales(panel)
        if settings.fill_rate.any():
            shortfalls = PlanOrders(planner, measure, settings).shortfalls(plan._demand_forecast)
            diagnostics.warn_of_shortfalls(panel, settings, shortfalls)
        return plan

    def _settings(self, panel: Panel) -> Settings:
        if self._items is None:
            return settings_for(panel, self._shared, {})
        from risk_agents.applications.inventory.item_tables import read_settings  # which loads Polars

        return settings_for(panel, self._shared, read_settings(self._items, panel)[0])

    def _settings_like(self, own: Panel, settings: Settings, panel: Panel) -> Settings:
        """The settings for a history that a plan is shown. Pickled plans name this method.

        The plan's `own` items keep their `settings`, whatever becomes of the table of items.
        """
        return settings if can_reuse(settings, own, panel) else self._settings(panel)


def _period_to_choose_by(panel: Panel, period: int | None) -> int:
    """As for a series; but without a cycle, hours go by the day, days by the week, and longer steps singly."""
    step = step_name(panel)
    if period is None and panel.seasons == 1 and step != "step":
        usual = {"hour": 24, "day": 7}.get(step, 1)
        period = usual if len(panel) >= FEWEST_PERIODS * usual else 1
    return period_to_choose_by(Series(np.zeros(len(panel)), seasons=panel.seasons), period)


def _report_sections(results: ValidationResults[InventoryBacktest], validation: RollingOrigin) -> list[str]:
    from risk_agents.applications.inventory.report import sections  # which loads Matplotlib

    return sections(results, validation)
