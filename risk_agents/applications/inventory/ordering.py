"""The orders of one step, by the policies of the items' bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints
from risk_agents.applications.inventory.forecasts import DemandForecast
from risk_agents.applications.inventory.models import SCENARIOS, STATES
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves, allowed_order, expected_on_arrival


class BandPolicy(NamedTuple):
    """The solved policy of one class of items in one band, under each measure."""

    size: float  # of the forecast that it is for
    spacing: float  # between the states of its model
    orders: Floats  # by measure and state
    average_risks: Floats  # by measure, in lost sales
    scenarios: Floats  # of lead-time demand
    shifts: Floats | None = None  # by measure: the further safety stock that a fill rate takes
    shortfall: float = 0.0  # of the best fill rate that the terms allow, from the target


class StackedPolicies(NamedTuple):
    """Several policies under one measure, stacked along the first axis for the kernel."""

    sizes: Floats
    spacings: Floats
    orders: Floats
    scenarios: Floats
    shifts: Floats

    @classmethod
    def of(cls, policies: Sequence[BandPolicy], measure: int, longest_lead_time: int) -> "StackedPolicies":
        scenarios = np.zeros((len(policies), longest_lead_time, SCENARIOS))
        for table, each in zip(scenarios, policies, strict=True):
            table[: len(each.scenarios)] = each.scenarios
        return cls(
            np.array([each.size for each in policies]),
            np.array([each.spacing for each in policies]),
            np.array([each.orders[measure] for each in policies]).reshape(-1, STATES),
            scenarios,
            np.array([0.0 if each.shifts is None else each.shifts[measure] for each in policies]),
        )


def planned_orders(
    forecast: DemandForecast,
    shelves: Shelves,
    settings: Settings,
    policies: StackedPolicies,
    numbers: Ints,
    variation_ratios: Floats,
) -> Floats:
    """Each row's order.

    `numbers` has each row's policy, or -1. `variation_ratios` has its variation as a multiple of that policy's.
    """
    orders = np.zeros(len(numbers))
    _planned_orders(forecast, shelves, settings, policies, numbers, variation_ratios, np.empty(SCENARIOS), orders)
    return orders


@kernel
def _planned_orders(
    forecast: DemandForecast, shelves: Shelves, settings: Settings, policies: StackedPolicies, numbers: Ints,
    variation_ratios: Floats, scratch: Floats, out: Floats,
) -> None:  # fmt: skip
    for row in range(len(out)):
        if numbers[row] >= 0:
            out[row] = planned_order(
                forecast, shelves, settings, row, policies, numbers[row], variation_ratios[row], scratch
            )


@inlined
def planned_order(
    forecast: DemandForecast, shelves: Shelves, settings: Settings, row: int, policies: StackedPolicies, number: int,
    variation_ratio: float, scratch: Floats,
) -> float:  # fmt: skip
    """One item's order, by its band's policy scaled to the item's forecast and to the size of its errors.

    Demand above the mean after the arrival counts as that much less stock. The order-up-to level goes by the stock
    itself, since that tells how uncertain the stock is.
    """
    lead, life, cover = settings.lead_time[row], settings.shelf_life[row], forecast.cover[row]
    size = forecast.size[row]
    demands, arriving, orders = forecast.demands[row], shelves.arriving[row], policies.orders[number]
    found = expected_on_arrival(shelves.stock[row], arriving, lead, life, demands, policies.scenarios[number], scratch)
    scale = variation_ratio * size / policies.sizes[number]
    stock = found + arriving[lead : lead + cover - 1].sum() - scale * policies.shifts[number]
    spare = stock - (demands[lead : lead + cover].sum() - cover * size)
    spacing = scale * policies.spacings[number]
    state = _nearest_state(stock, spacing)
    # The order-up-to level is that of the nearest state, at or below this one, in which the policy orders.
    while state and orders[state] == 0:
        state -= 1
    level = scale * orders[state] + state * spacing + (1 - variation_ratio) * cover * size
    is_due = orders[_nearest_state(spare, spacing)] > 0
    if _is_at_a_limit(orders[state], state, policies.spacings[number], settings, row):
        # The band would take more if it could, so its order is no level to scale down from.
        level = max(level, cover * size * (1 + forecast.variation[row]))
        is_due |= settings.fixed_cost[row] + settings.min_order[row] == 0
    return allowed_order(level - spare, forecast.most[row], found, settings, row) if is_due else 0.0


@inlined
def _is_at_a_limit(order: float, state: int, spacing: float, settings: Settings, row: int) -> bool:
    """Whether `max_order` or `capacity` keeps the policy from ordering more in this state."""
    most = min(settings.max_order[row], settings.capacity[row] - state * spacing)
    return bool(order > 0 and order + max(settings.pack[row], spacing) > most)


@inlined
def _nearest_state(stock: float, spacing: float) -> int:
    return int(min(max(stock / spacing + 0.5, 0), STATES - 1))
