"""What is fitted to a history: a forecaster, its errors, and the policies for each band of demand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.applications._renaming import renaming
from risk_agents.applications.histories.forecasts import Forecaster
from risk_agents.applications.histories.panel import Panel, data_of, take_items
from risk_agents.applications.inventory.demand import ForecastErrors
from risk_agents.applications.inventory.models import ItemParameters, model_of
from risk_agents.applications.inventory.settings import MOST_LEAD_TIME, Settings
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.fingerprints import SCALES, wide_fingerprint

_MOST_FITTED_ON = 2000  # items
_COST_RATIO = 1.3  # items whose costs and limits differ by less may share their models


class BandPolicy(NamedTuple):
    """Of one class of items in one band."""

    size: float  # of the forecast that it is for
    spacing: float
    orders: Floats  # by measure and state
    average_risks: Floats  # by measure, in lost sales
    scenarios: Floats  # of lead-time demand


def systematic_sample(panel: Panel, most: int) -> Ints:
    """At most that many items, evenly spread from the slowest to the fastest."""
    order = np.argsort(np.nansum(data_of(panel).sales, axis=0), kind="stable")
    return np.sort(order[np.linspace(0, len(order) - 1, min(most, len(order))).astype(int)])


def item_classes(settings: Settings, is_scale_free: bool) -> tuple[list[ItemParameters | None], Ints]:
    """The classes of items that share their models, and each item's. None is for those dearer than a lost sale."""
    pays = settings.shortage_cost > settings.unit_cost
    underage = np.where(pays, settings.shortage_cost - settings.unit_cost, 1)
    waste = (settings.waste_cost + settings.unit_cost) * (settings.shelf_life > 0)
    overflow = settings.unit_cost * np.isfinite(settings.capacity)
    costs = (cost / underage for cost in (settings.holding_cost, waste, settings.fixed_cost, overflow))
    unit = np.ones_like(underage) if is_scale_free else underage
    amounts = np.column_stack([*costs, settings.max_order, settings.capacity, unit])
    exact = np.column_stack([settings.lead_time, settings.shelf_life, settings.pack, pays])
    steps = np.rint(np.log(np.clip(amounts, 1e-300, 1e300)) / np.log(_COST_RATIO))
    _, first, index = np.unique(np.hstack([exact, steps]), axis=0, return_index=True, return_inverse=True)
    index = index.ravel()
    means = np.column_stack([np.bincount(index, column) / np.bincount(index) for column in amounts.T])
    classes = [
        ItemParameters(int(lead), int(life), pack, *mean) if is_worth_it else None
        for (lead, life, pack, is_worth_it), mean in zip(exact[first].tolist(), means.tolist(), strict=True)
    ]
    return classes, index


def _is_scale_free(risk: RiskMeasure) -> bool:
    """Whether the measure is positively homogeneous, so that dear and cheap items can share a model."""
    ratios = wide_fingerprint(risk)[: len(SCALES)]
    return None not in ratios and bool(np.allclose(np.array(ratios, float), np.array(ratios[:1], float), rtol=1e-4))


class Planner:
    """Policies are solved when first needed, for all measures at once, since those share each model."""

    def __init__(self, history: Panel, horizon: int, risks: Sequence[RiskMeasure]) -> None:
        self.risks, sample = list(risks), take_items(history, systematic_sample(history, _MOST_FITTED_ON))
        self.forecaster = Forecaster.fitted(sample, horizon)
        self.errors = ForecastErrors(sample, self.forecaster(sample, ahead=MOST_LEAD_TIME))
        self.is_scale_free = all(map(_is_scale_free, risks))
        self._policies: dict[tuple[ItemParameters, int], BandPolicy] = {}

    __setstate__ = renaming(record="errors")

    def policy(self, item: ItemParameters, band: int) -> BandPolicy:
        if (item, band) not in self._policies:
            paths = self.errors.paths(item.lead_time, item.shelf_life, band)
            mdp, spacing, orders = model_of(item, paths)
            solutions = [solve_from_any_start(mdp, risk, quiet=True) for risk in self.risks]
            chosen = np.array([orders[each.policy] for each in solutions])
            averages = np.array([each.average_risks[0] / item.underage for each in solutions])
            scenarios = paths.scenarios(item.lead_time)
            self._policies[item, band] = BandPolicy(paths.size, spacing, chosen, averages, scenarios)
        return self._policies[item, band]
