"""Stock for one item or a whole shop."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from risk_agents._checks import integer, warn, warning_once
from risk_agents._progress_bar import title_if
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.doubts import warn_if_nothing_costs
from risk_agents.applications.backtests.folds import period_to_choose_by
from risk_agents.applications.backtests.rivals import rules_of
from risk_agents.applications.backtests.standings import Objective, Standings, measures_of
from risk_agents.applications.histories.panel import Panel, as_panel
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.choosing import RIVAL, Trials, orders_of
from risk_agents.applications.inventory.plan import InventoryPlan
from risk_agents.applications.inventory.planner import Planner
from risk_agents.applications.inventory.positions import shelves_of
from risk_agents.applications.inventory.replay import StockBacktest, replay
from risk_agents.applications.inventory.settings import Settings, checked, settings_for
from risk_agents.labels.labels import named
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import as_measure


class Inventory:
    """Each step you order, then sell the oldest stock first. Demand that cannot be met is lost.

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
        items: Any = None,
    ) -> None:
        costs = unit_cost, fixed_cost, holding_cost, shortage_cost, waste_cost
        given = zip(Settings._fields, (lead_time, shelf_life, *costs, capacity, max_order, pack), strict=True)
        self._shared, self._items = {name: checked(name, value) for name, value in given}, items

    def plan(self, history: Panel | Series, risk: RiskMeasure | str) -> InventoryPlan:
        """Learn a forecast and its errors from a history, and plan for them.

        Args:
            history: The sales.
            risk: A measure, or a spec such as "expectile:0.7".

        Returns:
            A plan, whose `orders(history, stock, arriving)` gives today's orders.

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
        policy: Any,
        history: Panel | Series,
        *,
        since: int = 0,
        stock: Any = None,
        arriving: Any = None,
        period: int | None = None,
    ) -> StockBacktest:
        """Replay the sales as the demand. The policy sees only the past.

        Args:
            policy: A plan, or a function of (history, stock, arriving) that returns the orders.
            history: The sales, with those before `since` to forecast from.
            since: The first step to replay; negative counts from the end.
            stock: What there is at that step, as in `plan.orders`. By default nothing.
            arriving: What is on its way then.
            period: The number of steps whose costs make one total; by default a cycle, if one fits, or else a step.

        Returns:
            A `Backtest` of the whole shop, which also has `fill_rate`, `mean_stock`, `lost_sales` and `waste`.

        Raises:
            ValueError: There is less than one period to replay, or the amounts do not fit the items.
        """
        panel = as_panel(history)
        settings, steps = self._settings(panel), range(len(panel))[integer("since", since, -len(panel)) :]
        period = (panel.seasons if panel.seasons <= len(steps) else 1) if period is None else integer("period", period)
        if len(steps) < period:
            raise ValueError(f"There are {len(steps):,} steps to replay, which is less than one period of {period:,}.")
        shelves = shelves_of(stock, arriving, panel._items, settings)
        return replay(orders_of(policy, history, panel, settings), shelves, panel._sales, settings, steps, period)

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
        """Find the measure that does best on the later half of a `history`, when planned on what came before.

        `risks`, `tail`, `weight`, `period`, `rivals`, `n_jobs` and `progress_bar` are as in `System.choose`. One rival
        is always there: ordering up to a tuned number of steps of the same forecast.

        Returns:
            A `Choice`, whose plan is made from the whole history.

        Raises:
            ValueError: There are fewer than eight periods, or as in `plan`.
        """
        panel, objective, (measures, tried) = as_panel(history), Objective(tail, weight), measures_of(risks)
        rules = {f"your {name}" if name == RIVAL else name: rule for name, rule in rules_of(rivals).items()}
        with warning_once():
            period = period_to_choose_by(Series(np.zeros(len(panel)), seasons=panel.seasons), period)
            trials = Trials(history, panel, self._settings(panel), period, objective)
            standings = Standings(
                objective, measures, *trials.run(tried, rules, n_jobs, title_if("Choosing", progress_bar))
            )
            warn_if_nothing_costs(standings)
            plan = self.plan(panel, standings.chosen.risk)
            if standings.chosen.held_out.costs.any() and not any(map(np.any, standings.chosen.held_out.actions)):
                warn("The plan never ordered in the held-out steps: at these costs, it is cheapest to lose the sales.")
        return Choice(plan, standings, partial(_report_sections, standings, trials))

    def _settings(self, panel: Panel) -> Settings:
        if self._items is None:
            return settings_for(panel, self._shared, {})
        from risk_agents.applications.inventory.item_tables import read_settings  # which loads Polars

        return settings_for(panel, self._shared, read_settings(self._items, panel))

    def _settings_like(self, own: Panel, settings: Settings, panel: Panel) -> Settings:
        """A plan keeps the settings of its own items, whatever becomes of their file."""
        return settings if panel._items == own._items else self._settings(panel)


def _warn_of_items_never_ordered(panel: Panel, settings: Settings) -> None:
    for is_barred, reason in (
        (settings.shortage_cost <= settings.unit_cost, "A lost sale (shortage_cost) costs no more than a unit"),
        (settings.pack > np.minimum(settings.max_order, settings.capacity), "A pack exceeds max_order or capacity"),
    ):
        if is_barred.any():
            which = "" if is_barred.all() else f" {named('item', panel._items.take(np.flatnonzero(is_barred)), 3)}"
            warn(f"{reason}, so the plan never orders{which}.")


def _report_sections(standings: Standings, trials: Trials) -> list[str]:
    from risk_agents.applications.inventory.report import sections  # which loads Matplotlib

    return sections(standings, trials)
