"""An inventory's ordering policy, and its file. That holds the history, settings and measure, but no solved models."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._checks import warn
from risk_agents._types import FilePath, Floats
from risk_agents.applications.histories.panel import Panel, as_panel, data_of, items_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.baselines import BaseStock
from risk_agents.applications.inventory.diagnostics import (
    warn_of_recent_ends,
    warn_of_short_forecasts,
    warn_of_unusual_sales,
)
from risk_agents.applications.inventory.forecasts import DemandForecast, RollingForecast
from risk_agents.applications.inventory.planner import Planner, PlanOrders
from risk_agents.applications.inventory.positions import Amounts, shelves_of
from risk_agents.applications.inventory.settings import SavedSettings, Settings, checked_setting, settings_for
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import plain
from risk_agents.risk.specs import parse_risk, spec_of
from risk_agents.storage import pickles
from risk_agents.storage.archive import FileKind, Saved, reading
from risk_agents.storage.measures import get_measure, put_measure

_FILE = FileKind(
    "an", "inventory plan", 1, (), "Other plans open with Plan.load or MaintenancePlan.load, and an agent with load."
)
_SETTING_TYPES = {"lead_time": np.int64, "shelf_life": np.int64, "is_counted": bool, "order_days": bool}


class InventoryPlan:
    """An ordering policy, from `Inventory.plan` or `choose`. It forecasts afresh from each history it is shown.

    Attributes:
        risk: The measure that its models are solved under; the mean, if it is the base-stock baseline.
    """

    def __init__(
        self,
        _planner: Planner,
        _measure: int,
        _history: Panel,
        _settings: Callable[[Panel], Settings],
        _demand_forecast: DemandForecast | None = None,
        _shared: dict[str, Any] | None = None,
        _safety: Floats | None = None,
    ) -> None:
        self._planner, self._measure = _planner, _measure  # the latter is a position among the planner's risks
        self._history = _history
        self._settings = _settings  # gives the settings for any history
        self.risk = _planner.risks[_measure]
        self._shared = _shared  # the shop's settings, unless a table has others by item
        self._safety = _safety  # by item of its own history, if it is the base-stock baseline
        if _demand_forecast is not None:
            self._demand_forecast = _demand_forecast

    def orders(self, history: Panel | Series, stock: Amounts, arriving: Amounts | None = None) -> Floats:
        """Today's order for each item, in the order of `history.items`.

        An item that has ended, or has no sales or forecast yet, gets none; nor does one whose order day it is not.

        Args:
            history: The sales, up to the last step that has passed.
            stock: What can be sold in the coming step: one amount for each item, or a dict or pandas object by item.
                With a shelf life it counts as fresh, unless column k holds what has k + 1 steps left. Below 0 it counts
                as empty. It may also be a file or frame with the items' names, `stock`, and perhaps `on_order`.
            arriving: The open orders, by item. Column k holds what can be sold k + 1 steps after the coming one.

        Raises:
            ValueError: The amounts do not fit the items, or are missing.
        """
        panel = as_panel(history)
        settings = self._settings(panel)
        shelves, own = shelves_of(stock, arriving, panel, settings), self._history
        if not len(panel):
            return np.zeros(len(items_of(panel)))
        forecast = self._demand_forecast if panel is own else RollingForecast(panel, settings).at(len(panel))
        if (data_of(panel).forecast is None, panel.seasons) != (data_of(own).forecast is None, own.seasons):
            warn("This history differs from the plan's own in its cycle or forecast column, so the plan may not fit.")
        warn_of_short_forecasts(panel, settings.lead_time + forecast.cover)
        warn_of_recent_ends(panel)
        if panel is not own:
            warn_of_unusual_sales(panel, since=_first_new_step(panel, own))
        return self._policy(settings, panel)(forecast, shelves)

    @cached_property
    def average_risk(self) -> float:
        """The whole shop's long-run average risk per step in the models, were the history's last forecasts to hold.

        The base-stock baseline has no model, so there it is the held-out mean cost of a step.
        """
        return PlanOrders(self._planner, self._measure, self._settings(self._history)).average_risk(
            self._demand_forecast
        )

    def save(self, path: FilePath) -> None:
        """Save the plan with its history and settings, in a file that holds no code and that every later release opens.

        Args:
            path: The file. Without a suffix it gets `.zip`.
        """
        saved = _saved_panel(path, self._history)
        # The measures that were tried share their models, and so take part in the orders under a fill rate.
        others = [spec_of(each) for each in self._planner.risks if each is not self.risk]
        saved.fields |= {
            "shared": self._shared,
            "average_risk": self.average_risk,
            "others": list(filter(None, others)),
            "is_scale_free": self._planner.is_scale_free,
        }
        if self._safety is not None:
            saved.arrays["safety"] = self._safety
        saved.put("settings", self._settings(self._history))
        put_measure(saved, self.risk)
        saved.write(_FILE)

    @classmethod
    def load(cls, path: FilePath, **own: Any) -> "InventoryPlan":
        """Open a file that `save` wrote.

        Args:
            own: If the measure was your own code: that `risk` again, or its `loss` or `spectrum`.

        Raises:
            ValueError: The file is no inventory plan, is damaged or is from a newer release; or your code is needed.
        """
        with reading(path, _FILE) as saved:
            history = _read_panel(saved)
            settings = _read_settings(saved, history)
            planner = Planner([get_measure(saved, own), *map(parse_risk, saved.fields["others"])])
            planner.is_scale_free = saved.fields["is_scale_free"]
            safety = saved.array("safety", (len(items_of(history)),), float) if "safety" in saved.arrays else None
            plan = cls(planner, 0, history, settings, None, settings.shared, safety)
            plan.average_risk = saved.fields["average_risk"]
        return plan

    @cached_property
    def _demand_forecast(self) -> DemandForecast:
        """The forecast for the step after the plan's own history."""
        return RollingForecast(self._history, self._settings(self._history)).at(len(self._history))

    def _policy(self, settings: Settings, panel: Panel) -> PlanOrders | BaseStock:
        if self._safety is None:
            return PlanOrders(self._planner, self._measure, settings)
        places = items_of(self._history).find_all(items_of(panel))
        return BaseStock(np.where(places < 0, np.median(self._safety), self._safety[places]), settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.inventory_plan(state, settings_for))

    def __repr__(self) -> str:
        kind = self.risk if self._safety is None else "base stock"
        return f"InventoryPlan({kind}, {len(items_of(self._history)):,} items)"


def _first_new_step(panel: Panel, own: Panel) -> int:
    """The first step of `panel` after the plan's `own` history, whose unusual sales were already reported."""
    dates, own_dates = data_of(panel).dates, data_of(own).dates
    return len(own) if dates is None or own_dates is None else int((dates <= own_dates[-1]).sum())


OrderPolicy: TypeAlias = InventoryPlan | Callable[[Any, Floats, Floats], ArrayLike]  # of (history, stock, arriving)


def _saved_panel(path: FilePath, panel: Panel) -> Saved:
    """The start of a plan's file, which holds its history."""
    data = data_of(panel)
    fields = {"items": list(data.items), "by": data.by, "seasons": panel.seasons, "season_names": data.season_names}
    arrays = {
        "sales": data.sales,
        "in_stock": data.in_stock,
        "forecast": data.forecast,
        # NumPy 2.0 cannot save the type of dates that came out of a pickle.
        "dates": None if data.dates is None else data.dates.view(data.dates.dtype.str),
        "seasons": data.seasons.astype(np.int64),
    }
    return Saved(path, fields, {name: array for name, array in arrays.items() if array is not None})


def _read_panel(saved: Saved) -> Panel:
    fields, arrays = saved.fields, saved.arrays
    items = Labels(map(plain, fields["items"]))
    shape = arrays["sales"].shape[0], len(items)
    sales, in_stock = saved.array("sales", shape, float), saved.array("in_stock", shape, bool)
    forecast = None
    if "forecast" in arrays:
        forecast = saved.array("forecast", (arrays["forecast"].shape[0], len(items)), float)
    seasons = saved.array("seasons", (arrays["seasons"].shape[0],), np.int64) % fields["seasons"]
    dates = np.asarray(arrays["dates"]) if "dates" in arrays else None
    calendar = fields["seasons"], seasons, fields["season_names"], dates
    return Panel(items, tuple(fields["by"]), sales, in_stock, forecast, *calendar)


def _read_settings(saved: Saved, panel: Panel) -> SavedSettings:
    n_items = len(items_of(panel))
    n_days = 7 + panel.seasons if saved.arrays["settings.order_days"].shape[-1] else 0
    shapes = dict.fromkeys(Settings._fields, (n_items,)) | {"order_days": (n_items, n_days)}
    settings = Settings._make(
        saved.array(f"settings.{name}", shape, _SETTING_TYPES.get(name, float)) for name, shape in shapes.items()
    )
    # Kernels index by these two, so a damaged value must stop here.
    for lead_time in np.unique(settings.lead_time).tolist():
        checked_setting("lead_time", lead_time)
    for shelf_life in np.unique(settings.shelf_life).tolist():
        checked_setting("shelf_life", shelf_life or None)
    shared = saved.fields["shared"]
    if shared:
        shared = {name: checked_setting(name, value) for name, value in shared.items()}
    return SavedSettings(panel, settings, shared)
