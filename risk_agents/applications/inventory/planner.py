"""The policies for each class of items and band of demand, and the orders that they give."""

from collections.abc import Sequence

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.inventory.fill_rates import calibrated_to_fill_rate, implied_price
from risk_agents.applications.inventory.forecasts import DemandForecast
from risk_agents.applications.inventory.models import BANDS, ItemParameters, Paths, bands_of, demand_paths, model_of
from risk_agents.applications.inventory.ordering import BandPolicy, StackedPolicies, planned_orders
from risk_agents.applications.inventory.settings import MOST_LEAD_TIME, Settings
from risk_agents.applications.inventory.shelves import Shelves
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.fingerprints import SCALES, wide_fingerprint

# Items that differ by less may share their models. Near the best stock, its cost hardly depends on the prices.
_COST_RATIO, _LIMIT_RATIO = 2, 1.3
_MOST_DOUBLINGS = 12


def _underage(settings: Settings) -> Floats:
    """The shortage cost less the unit cost. Under a fill rate that depends on the band, so this is a unit of money."""
    unit = settings.holding_cost + (settings.waste_cost + settings.unit_cost) * (settings.shelf_life > 0)
    return np.where(settings.fill_rate > 0, np.where(unit > 0, unit, 1), settings.shortage_cost - settings.unit_cost)


def _item_classes(settings: Settings, is_scale_free: bool) -> tuple[list[ItemParameters | None], Ints]:
    """The classes of items that share their models, and each item's class.

    A class is None if a unit costs at least as much as a lost sale, so that it is never ordered.
    """
    pays = _underage(settings) > 0
    underage = np.where(pays, _underage(settings), 1)
    waste = (settings.waste_cost + settings.unit_cost) * (settings.shelf_life > 0)
    overflow = settings.unit_cost * np.isfinite(settings.capacity)
    costs = (cost / underage for cost in (settings.holding_cost, waste, settings.fixed_cost, overflow))
    unit = np.ones_like(underage) if is_scale_free else underage
    amounts = np.column_stack([*costs, settings.max_order, settings.capacity, unit, settings.min_order])
    exact = np.column_stack(
        [settings.lead_time, settings.shelf_life, settings.pack, settings.fill_rate, settings.is_counted, pays]
    )
    ratios = [_COST_RATIO] * 4 + [_LIMIT_RATIO] * 4
    steps = np.rint(np.log(np.clip(amounts, 1e-300, 1e300)) / np.log(ratios))
    keys = np.hstack([exact, steps])
    varies = np.append(True, np.ptp(keys[:, 1:], axis=0) > 0)  # fewer columns sort faster
    _, first, index = np.unique(keys[:, varies], axis=0, return_index=True, return_inverse=True)
    index = index.ravel()
    means = np.column_stack([np.bincount(index, column) / np.bincount(index) for column in amounts.T])
    classes: list[ItemParameters | None] = []
    for terms, mean_amounts in zip(exact[first].tolist(), means.tolist(), strict=True):
        lead_time, shelf_life, pack, fill_rate, is_counted, is_worth_stocking = terms
        fields = [int(lead_time), int(shelf_life), pack, *mean_amounts, fill_rate, bool(is_counted), 1]
        classes.append(ItemParameters._make(fields) if is_worth_stocking else None)
    return classes, index


def _is_scale_free(risk: RiskMeasure) -> bool:
    """Whether the measure is positively homogeneous, so that dear and cheap items can share a model."""
    ratios = wide_fingerprint(risk)[: len(SCALES)]
    return None not in ratios and bool(np.allclose(np.array(ratios, float), np.array(ratios[:1], float), rtol=1e-4))


class Planner:
    """Solves each policy when it is first needed, for all measures at once, since those share its model.

    The policies depend on no history, so every block of a cross-validation may use them.
    """

    def __init__(self, risks: Sequence[RiskMeasure]) -> None:
        self.risks, self.is_scale_free = list(risks), all(map(_is_scale_free, risks))
        self._policies: dict[tuple[ItemParameters, int], BandPolicy] = {}

    def policy(self, item: ItemParameters, band: int) -> BandPolicy:
        if (item, band) not in self._policies:
            paths = demand_paths(item, band)
            own = item._replace(pack=0.0) if paths.stands_for_any_size else item
            solve = self._solved_for_fill_rate if item.fill_rate else self._solved
            self._policies[item, band] = solve(own, paths)
        return self._policies[item, band]

    def _solved(self, item: ItemParameters, paths: Paths) -> BandPolicy:
        mdp, spacing, orders = model_of(item, paths)
        solutions = [solve_from_any_start(mdp, risk, quiet=True) for risk in self.risks]
        chosen = np.array([orders[each.policy] for each in solutions])
        averages = np.array([each.average_risks[0] / item.underage / item.interval for each in solutions])
        return BandPolicy(paths.size, spacing, chosen, averages, paths.scenarios(item.lead_time))

    def _solved_for_fill_rate(self, item: ItemParameters, paths: Paths) -> BandPolicy:
        """Solve at the price that the fill rate implies, doubled until stocking pays at all, and then calibrate."""
        costs = item.holding, item.waste, item.fixed
        price = float(implied_price(item, *costs, paths.size, paths.demands[:, 0].std(), item.interval)) or 1.0
        for _ in range(_MOST_DOUBLINGS):
            dearer = {name: getattr(item, name) / price for name in ("holding", "waste", "fixed", "overflow")}
            policy = self._solved(item._replace(**dearer, underage=item.underage * price), paths)
            if policy.orders[:, 0].all():
                break
            price *= 2
        return calibrated_to_fill_rate(policy._replace(average_risks=price * policy.average_risks), item, paths)


class PlanOrders:
    """Gives a shop's orders under one of a planner's measures. It fetches the bands' policies as they are needed."""

    def __init__(self, planner: Planner, measure: int, settings: Settings) -> None:
        self._planner, self._measure, self._settings = planner, measure, settings
        self._classes, self._class_of_item = _item_classes(settings, planner.is_scale_free)
        self._is_worth_stocking = np.array([item is not None for item in self._classes])[self._class_of_item]
        self._keys = np.zeros(0, np.int64)  # of the policies in use, in their order
        self._policies: list[BandPolicy] = []
        self._stacked = StackedPolicies.of([], measure, int(settings.lead_time.max()))

    def __call__(self, forecast: DemandForecast, shelves: Shelves) -> Floats:
        numbers, variation_ratios = self._policy_numbers(forecast, forecast.is_order_day)
        return planned_orders(forecast, shelves, self._settings, self._stacked, numbers, variation_ratios)

    def average_risk(self, forecast: DemandForecast) -> float:
        """The average risk of a step, summed over the items, if this forecast held for ever."""
        numbers, variation_ratios = self._policy_numbers(forecast, True)
        settings = self._settings
        per_unit = np.array([each.average_risks[self._measure] / each.size for each in self._policies] + [1.0])
        margin = per_unit[numbers] * np.where(numbers < 0, 1, variation_ratios) * _underage(settings)
        return float(np.nansum(forecast.size * (settings.unit_cost + margin)))

    def shortfalls(self, forecast: DemandForecast) -> Floats:
        """For each item, how far its terms keep it from its fill rate."""
        numbers = self._policy_numbers(forecast, self._settings.fill_rate > 0)[0]
        return np.array([each.shortfall for each in self._policies] + [0.0])[numbers]

    def _policy_numbers(self, forecast: DemandForecast, is_wanted: Bools | bool) -> tuple[Ints, Floats]:
        """Each row's policy, or -1 where nothing is ordered; and its variation as a multiple of that policy's."""
        bands, variation_ratios = bands_of(forecast, self._settings, self._planner.is_scale_free)
        is_wanted = is_wanted & self._is_worth_stocking & (forecast.size > 0)
        is_wanted = is_wanted & ~np.isnan(forecast.demands.sum(axis=1))
        shape = len(self._classes), MOST_LEAD_TIME + 1, BANDS
        keys = np.ravel_multi_index((self._class_of_item, forecast.interval, bands), shape)
        new = np.setdiff1d(keys[is_wanted], self._keys)
        if new.size:
            parts = zip(*(each.tolist() for each in np.unravel_index(new, shape)), strict=True)
            policies = [self._policy(*each) for each in parts]
            stacked = StackedPolicies.of(policies, self._measure, self._stacked.scenarios.shape[1])
            self._keys, self._policies = np.append(self._keys, new), self._policies + policies
            self._stacked = StackedPolicies(*map(np.concatenate, zip(self._stacked, stacked, strict=True)))
        order = np.argsort(self._keys)
        numbers = np.append(order, -1)[np.searchsorted(self._keys[order], keys)]
        return np.where(is_wanted, numbers, -1), variation_ratios

    def _policy(self, item_class: int, interval: int, band: int) -> BandPolicy:
        item = self._classes[item_class]
        assert item
        return self._planner.policy(item._replace(interval=interval), band)
