"""The orders of one step: by a plan, or by the rule that it has to beat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.forecasts import Forecaster
from risk_agents.applications.histories.panel import Panel
from risk_agents.applications.inventory.demand import BANDS, SHARES, steps_at_stake
from risk_agents.applications.inventory.models import STATES, cover
from risk_agents.applications.inventory.planner import Planner, Policy, kinds_of
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves, allowed_order, expected_on_arrival


class Outlook(NamedTuple):
    """By row of the shelves. It is NaN for an item that has no forecast, or has ended."""

    demands: Floats  # in each step from now to the longest lead time
    size: Floats  # their mean over the steps at stake, or over as many as one order covers


def has_ended(panel: Panel) -> Bools:
    """By item, before each step and after the last."""
    is_known = np.vstack([np.zeros(len(panel._items), bool), ~np.isnan(panel._sales)])
    return np.asarray(np.logical_or.accumulate(is_known) & ~is_known)


class Forecasts:
    """`items` has the panel's item for each row of the shelves, and `settings` go by those rows."""

    def __init__(self, forecaster: Forecaster, panel: Panel, settings: Settings, items: Ints, ahead: int = 0) -> None:
        self._forecast = replace(forecaster, horizon=int(settings.lead_time.max()))(panel, ahead)
        self._settings, self._items, self._has_ended = settings, items, has_ended(panel)
        self._at_stake = steps_at_stake(settings.lead_time, settings.shelf_life)
        self._horizon = settings.lead_time.max()

    def at(self, step: int, later: int = 0) -> Outlook:
        """As known before `step`, for the step that many `later`."""
        settings, items, factor = self._settings, self._items, self._forecast.factor
        level = np.where(self._has_ended[step, items], np.nan, self._forecast.level[step, items])
        batch = cover(settings.fixed_cost, settings.holding_cost, level * factor[step + later, items] + 1e-300)
        out = Outlook(np.empty((len(items), self._horizon + 1)), np.empty(len(items)))
        _look(level, factor, items, step + later, settings.lead_time, np.fmax(self._at_stake, batch).astype(int), out)
        return out


@kernel
def _look(level: Floats, factor: Floats, items: Ints, step: int, lead: Ints, width: Ints, out: Outlook) -> None:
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
        self._terms, self._kind = kinds_of(settings, planner.is_scale_free)
        self._pays = np.array([terms is not None for terms in self._terms])[self._kind]
        self._numbers = np.full((len(self._terms), BANDS), -1)  # of the policies in use
        self._policies: list[Policy] = []
        self._stacked = np.zeros(0), np.zeros(0), np.zeros((0, STATES)), np.zeros((0, 0, SHARES))

    def __call__(self, outlook: Outlook, shelves: Shelves) -> Floats:
        numbers, orders = self.numbers(outlook), np.zeros(len(outlook.size))
        least = self._planner.record.least
        _by_plan(outlook, shelves, self._settings, numbers, least, *self._stacked, np.empty(SHARES), orders)
        return orders

    def average_risk(self, outlook: Outlook) -> float:
        """Of a step, summed over the items, were these forecasts to hold for ever."""
        numbers, settings = self.numbers(outlook), self._settings
        per_unit = np.array([each.average_risks[self._measure] / each.size for each in self._policies] + [1.0])
        margin = per_unit[numbers] * (settings.shortage_cost - settings.unit_cost)
        return float(np.nansum(outlook.size * (settings.unit_cost + margin)))

    def numbers(self, outlook: Outlook) -> Ints:
        """Each row's policy; -1 where nothing is ordered."""
        bands = self._planner.record.band_of(outlook.size)
        is_wanted = self._pays & ~np.isnan(outlook.demands).any(axis=1)
        if (new := is_wanted & (self._numbers[self._kind, bands] < 0)).any():
            for kind, band in np.unique([self._kind[new], bands[new]], axis=1).T.tolist():
                self._numbers[kind, band] = len(self._policies)
                self._policies.append(self._planner.policy(self._terms[kind], band))
            self._stack()
        return np.where(is_wanted, self._numbers[self._kind, bands], -1)

    def _stack(self) -> None:
        sizes, spacings, orders, _, shares = zip(*self._policies, strict=True)
        padded = np.zeros((len(shares), self._settings.lead_time.max(), SHARES))
        for table, own in zip(padded, shares, strict=True):
            table[: len(own)] = own
        self._stacked = np.array(sizes), np.array(spacings), np.array(orders)[:, self._measure].copy(), padded


@kernel
def _by_plan(
    outlook: Outlook, shelves: Shelves, settings: Settings, numbers: Ints, least: float, sizes: Floats,
    spacings: Floats, orders: Floats, shares: Floats, scratch: Floats, out: Floats,
) -> None:  # fmt: skip
    """A band's policy is scaled to the item's forecast, and a busy step of arrival counts as that much less stock.

    The level to order up to goes by the stock itself, since that tells how uncertain it is.
    """
    for row in range(len(out)):
        number = numbers[row]
        if number < 0:
            continue
        lead, demands = settings.lead_time[row], outlook.demands[row]
        stock = expected_on_arrival(
            shelves.stock[row], shelves.arriving[row], lead, settings.shelf_life[row], demands, shares[number], scratch
        )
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


class OrderUpTo:
    """Tops stock and open orders up to the forecast until the order's first step on sale, and `extra` steps more."""

    def __init__(self, extra: Floats, settings: Settings) -> None:
        self._extra, self._settings = extra, settings

    def __call__(self, outlook: Outlook, shelves: Shelves) -> Floats:
        orders = np.empty(len(outlook.size))
        _up_to(outlook, shelves, self._settings, self._extra, orders)
        return orders


@kernel
def _up_to(outlook: Outlook, shelves: Shelves, settings: Settings, extra: Floats, out: Floats) -> None:
    for row in range(len(out)):
        coming, lead = outlook.demands[row].sum(), settings.lead_time[row]
        position = shelves.stock[row].sum() + shelves.arriving[row].sum()
        out[row] = allowed_order(coming * (1 + extra[row] / (lead + 1)) - position, settings, row)
