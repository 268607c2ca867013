"""An inventory's policy, in a planner's terms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import warn
from risk_agents._types import Floats, Ints
from risk_agents.applications.histories.panel import Panel, as_panel, data_of, items_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.ordering import Forecasts, PlanOrders, has_ended
from risk_agents.applications.inventory.planner import Planner
from risk_agents.applications.inventory.positions import Amounts, shelves_of
from risk_agents.applications.inventory.replay import Orders
from risk_agents.applications.inventory.settings import Settings
from risk_agents.labels.labels import named


class InventoryPlan:
    """An ordering policy, from `Inventory.plan`. It keeps its fit, and forecasts afresh from each history it is shown.

    Attributes:
        risk: The measure that its models are solved under.
    """

    def __init__(
        self, _planner: Planner, _measure: int, _history: Panel, _settings: Callable[[Panel], Settings]
    ) -> None:
        self._planner, self._measure, self._history, self._settings = _planner, _measure, _history, _settings
        self.risk = _planner.risks[_measure]

    def orders(self, history: Panel | Series, stock: Amounts, arriving: Amounts | None = None) -> Floats:
        """Today's order for each item, in the order of `history.items`.

        An item that has ended, or has no sales or forecast yet, gets none.

        Args:
            history: The sales, up to the last step that has passed.
            stock: What can be sold in the coming step: one amount for each item, or a dict by item. With a shelf life
                it counts as fresh, unless column k holds what has k + 1 steps left.
            arriving: The open orders, by item. Column k holds what can be sold k + 1 steps after the coming one.

        Raises:
            ValueError: The amounts do not fit the items, or are missing or negative.
        """
        panel = as_panel(history)
        settings = self._settings(panel)
        self._warn_of_unfit_history(panel, settings)
        return self._orders(panel, settings)(len(panel), shelves_of(stock, arriving, items_of(panel), settings))

    @cached_property
    def average_risk(self) -> float:
        """The whole shop's long-run average risk per step in the models, were the history's last forecasts to hold."""
        forecasts, policy = self._parts(self._history, self._settings(self._history))
        return policy.average_risk(forecasts.at(len(self._history)))

    def _parts(
        self, panel: Panel, settings: Settings, items: Ints | None = None, ahead: int = 0
    ) -> tuple[Forecasts, PlanOrders]:
        items = np.arange(len(items_of(panel))) if items is None else items
        forecasts = Forecasts(self._planner.forecaster, panel, settings, items, ahead)
        return forecasts, PlanOrders(self._planner, self._measure, settings)

    def _orders(self, panel: Panel, settings: Settings) -> Orders:
        forecasts, policy = self._parts(panel, settings)
        return lambda step, shelves: policy(forecasts.at(step), shelves)

    def _warn_of_unfit_history(self, panel: Panel, settings: Settings) -> None:
        given, own = data_of(panel).forecast, self._history
        if (given is None, panel.seasons) != (data_of(own).forecast is None, own.seasons):
            warn("This history differs from the plan's own in its cycle or forecast column, so the plan may not fit.")
        if given is not None:
            arrival = len(panel) + settings.lead_time
            last = given[np.minimum(arrival, len(given) - 1), np.arange(len(arrival))]
            is_given = (arrival < len(given)) & ~np.isnan(last)
            if (lacking := np.flatnonzero(~is_given & ~has_ended(panel)[-1])).size:
                warn(
                    f"The forecast does not reach the lead time for {named('item', items_of(panel).take(lacking), 3)}, "
                    "so a plain one stands in. Add rows for the coming steps, with no sales."
                )

    def __repr__(self) -> str:
        return f"InventoryPlan({self.risk}, {len(items_of(self._history)):,} items)"


OrderPolicy: TypeAlias = InventoryPlan | Callable[[Any, Any, Any], ArrayLike]  # of (history, stock, arriving)
