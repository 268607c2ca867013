"""The orders of one step: by a plan, or by the base-stock baseline."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.forecasts import Forecaster
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.inventory.demand import BANDS, SCENARIOS, protection_interval
from risk_agents.applications.inventory.models import STATES, eoq_cover
from risk_agents.applications.inventory.planner import BandPolicy, Planner, item_classes
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves, allowed_order, expected_on_arrival


class Outlook(NamedTuple):
    """By row of the shelves. It is NaN for an item that has no forecast, or has ended."""

    demands: Floats  # in each step from now to the longest lead time
    size: Floats  # their mean over the protection interval, or over as many steps as one order covers


def has_ended(panel: Panel) -> Bools:
    """By item, before each step and after the last."""
    sales = data_of(panel).sales
    is_known = np.vstack([np.zeros(sales.shape[1], bool), ~np.isnan(sales)])
    return np.asarray(np.logical_or.accumulate(is_known) & ~is_known)


class Forecasts:
    """`items` has the panel's item for each row of the shelves, and `settings` go by those rows."""

    def __init__(self, forecaster: Forecaster, panel: Panel, settings: Settings, items: Ints, ahead: int = 0) -> None:
        self._forecast = replace(forecaster, horizon=int(settings.lead_time.max()))(panel, ahead)
        self._settings, self._items, self._has_ended = settings, items, has_ended(panel)
        self._protected = protection_interval(settings.lead_time, settings.shelf_life)
        self._horizon = settings.lead_time.max()

    def at(self, step: int, later: int = 0) -> Outlook:
        """As known before `step`, for the step that many `later`."""
        settings, items, factor = self._settings, self._items, self._forecast.factor
        level = np.where(self._has_ended[step, items], np.nan, self._forecast.level[step, items])
        batch = eoq_cover(settings.fixed_cost, settings.holding_cost, level * factor[step + later, items] + 1e-300)
        out = Outlook(np.empty((len(items), self._horizon + 1)), np.empty(len(items)))
        width = np.fmax(self._protected, batch).astype(int)
        _fill_outlook(level, factor, items, step + later, settings.lead_time, width, out)
        return out


@kernel
def _fill_outlook(level: Floats, factor: Floats, items: Ints, step: int, lead: Ints, width: Ints, out: Outlook) -> None:
    for row in range(len(items)):
        for ahead in range(out.demands.shape[1]):
            out.demands[row, ahead] = level[row] * factor[step + ahead, items[row]] if ahead <= lead[row] else 0.0
        total = count = 0.0
        # Steps beyond the arrival have no forecast yet, so as many before it stand in.
        for other in range(max(step + lead[row] + 1 - width[row], 0), step + lead[row] + 1):
            if other >= step or factor[other, items[row]] >= 0:
                total, count = total + factor[other, items[row]], count + 1
        out.size[row] = level[row] * total / count


class PlanOrders:
    def __init__(self, planner: Planner, measure: int, settings: Settings) -> None:
        self._planner, self._measure, self._settings = planner, measure, settings
        self._classes, self._class = item_classes(settings, planner.is_scale_free)
        self._pays = np.array([item is not None for item in self._classes])[self._class]
        self._numbers = np.full((len(self._classes), BANDS), -1)  # of the policies in use
        self._policies: list[BandPolicy] = []
        self._stacked = np.zeros(0), np.zeros(0), np.zeros((0, STATES)), np.zeros((0, 0, SCENARIOS))

    def __call__(self, outlook: Outlook, shelves: Shelves) -> Floats:
        numbers, orders = self.numbers(outlook), np.zeros(len(outlook.size))
        least = self._planner.errors.least
        _by_plan(outlook, shelves, self._settings, numbers, least, *self._stacked, np.empty(SCENARIOS), orders)
        return orders

    def average_risk(self, outlook: Outlook) -> float:
        """Of a step, summed over the items, were these forecasts to hold for ever."""
        numbers, settings = self.numbers(outlook), self._settings
        per_unit = np.array([each.average_risks[self._measure] / each.size for each in self._policies] + [1.0])
        margin = per_unit[numbers] * (settings.shortage_cost - settings.unit_cost)
        return float(np.nansum(outlook.size * (settings.unit_cost + margin)))

    def numbers(self, outlook: Outlook) -> Ints:
        """Each row's policy; -1 where nothing is ordered."""
        bands = self._planner.errors.band_of(outlook.size)
        is_wanted = self._pays & ~np.isnan(outlook.demands).any(axis=1)
        if (new := is_wanted & (self._numbers[self._class, bands] < 0)).any():
            for item_class, band in np.unique([self._class[new], bands[new]], axis=1).T.tolist():
                self._numbers[item_class, band] = len(self._policies)
                self._policies.append(self._planner.policy(self._classes[item_class], band))
            self._stack()
        return np.where(is_wanted, self._numbers[self._class, bands], -1)

    def _stack(self) -> None:
        sizes, spacings, orders, _, scenarios = zip(*self._policies, strict=True)
        padded = np.zeros((len(scenarios), self._settings.lead_time.max(), SCENARIOS))
        for table, own in zip(padded, scenarios, strict=True):
            table[: len(own)] = own
        self._stacked = np.array(sizes), np.array(spacings), np.array(orders)[:, self._measure].copy(), padded


@kernel
def _by_plan(
    outlook: Outlook, shelves: Shelves, settings: Settings, numbers: Ints, least: float, sizes: Floats,
    spacings: Floats, orders: Floats, scenarios: Floats, scratch: Floats, out: Floats,
) -> None:  # fmt: skip
    """A band's policy is scaled to the item's forecast, and a busy step of arrival counts as that much less stock.

    The order-up-to level goes by the stock itself, since that tells how uncertain it is.
    """
    for row in range(len(out)):
        number = numbers[row]
        if number < 0:
            continue
        lead, life, demands = settings.lead_time[row], settings.shelf_life[row], outlook.demands[row]
        on_hand, arriving = shelves.stock[row], shelves.arriving[row]
        stock = expected_on_arrival(on_hand, arriving, lead, life, demands, scenarios[number], scratch)
        scale = max(outlook.size[row], least) / sizes[number]
        spare, spacing = stock - (demands[lead] - outlook.size[row]), scale * spacings[number]
        if orders[number, _state(spare, spacing)] > 0:
            state = _state(stock, spacing)
            while state and orders[number, state] == 0:
                state -= 1
            out[row] = allowed_order(scale * orders[number, state] + state * spacing - spare, settings, row)


@inlined
def _state(stock: float, spacing: float) -> int:
    return int(min(max(stock / spacing + 0.5, 0), STATES - 1))


class BaseStock:
    """Raises the inventory position to the forecast until an order's first step on sale, plus `safety` steps of it."""

    def __init__(self, safety: Floats, settings: Settings) -> None:
        self._safety, self._settings = safety, settings

    def __call__(self, outlook: Outlook, shelves: Shelves) -> Floats:
        orders = np.empty(len(outlook.size))
        _by_base_stock(outlook, shelves, self._settings, self._safety, orders)
        return orders


@kernel
def _by_base_stock(outlook: Outlook, shelves: Shelves, settings: Settings, safety: Floats, out: Floats) -> None:
    for row in range(len(out)):
        demand, lead = outlook.demands[row].sum(), settings.lead_time[row]
        position = shelves.stock[row].sum() + shelves.arriving[row].sum()
        out[row] = allowed_order(demand * (1 + safety[row] / (lead + 1)) - position, settings, row)
