"""What a history teaches: a forecaster, the errors that it makes, and the policies for each band of demand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.applications.histories.forecasts import Forecaster
from risk_agents.applications.histories.panel import Panel
from risk_agents.applications.inventory.demand import Record
from risk_agents.applications.inventory.models import Terms, model_of
from risk_agents.applications.inventory.settings import MOST_LEAD_TIME, Settings
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.fingerprints import SCALES, wide_fingerprint

_MOST_TAUGHT_BY = 2000  # items
_COST_RATIO = 1.3  # items whose costs and limits differ by less may share their models


class Policy(NamedTuple):
    """Of one kind of item in one band."""

    size: float  # of the forecast that it is for
    spacing: float
    orders: Floats  # by measure and state
    average_risks: Floats  # by measure, in lost sales
    shares: Floats


def spread_of_items(panel: Panel, most: int) -> Ints:
    """At most that many, evenly spread from the slowest to the fastest."""
    order = np.argsort(np.nansum(panel._sales, axis=0), kind="stable")
    return np.sort(order[np.linspace(0, len(order) - 1, min(most, len(order))).astype(int)])


def kinds_of(settings: Settings, is_scale_free: bool) -> tuple[list[Terms | None], Ints]:
    """The kinds, and each item's. None is for items that cost more than a lost sale does."""
    pays = settings.shortage_cost > settings.unit_cost
    loss = np.where(pays, settings.shortage_cost - settings.unit_cost, 1)
    waste = (settings.waste_cost + settings.unit_cost) * (settings.shelf_life > 0)
    overflow = settings.unit_cost * np.isfinite(settings.capacity)
    costs = (cost / loss for cost in (settings.holding_cost, waste, settings.fixed_cost, overflow))
    unit = np.ones_like(loss) if is_scale_free else loss
    amounts = np.column_stack([*costs, settings.max_order, settings.capacity, unit])
    exact = np.column_stack([settings.lead_time, settings.shelf_life, settings.pack, pays])
    steps = np.rint(np.log(np.clip(amounts, 1e-300, 1e300)) / np.log(_COST_RATIO))
    _, first, kind = np.unique(np.hstack([exact, steps]), axis=0, return_index=True, return_inverse=True)
    kind = kind.ravel()
    means = np.column_stack([np.bincount(kind, column) / np.bincount(kind) for column in amounts.T])
    terms = [
        Terms(int(lead), int(life), pack, *mean) if is_worth_it else None
        for (lead, life, pack, is_worth_it), mean in zip(exact[first].tolist(), means.tolist(), strict=True)
    ]
    return terms, kind


def _is_scale_free(risk: RiskMeasure) -> bool:
    """Whether twice the costs have twice the risk, so that dear and cheap items can share a model."""
    ratios = wide_fingerprint(risk)[: len(SCALES)]
    return None not in ratios and bool(np.allclose(np.array(ratios, float), np.array(ratios[:1], float), rtol=1e-4))


class Planner:
    """Policies are solved when first needed, for all measures at once, since those share each model."""

    def __init__(self, history: Panel, horizon: int, risks: Sequence[RiskMeasure]) -> None:
        self.risks, sample = list(risks), history._of_items(spread_of_items(history, _MOST_TAUGHT_BY))
        self.forecaster = Forecaster.fitted(sample, horizon)
        self.record = Record(sample, self.forecaster(sample, ahead=MOST_LEAD_TIME))
        self.is_scale_free = all(map(_is_scale_free, risks))
        self._policies: dict[tuple[Terms, int], Policy] = {}

    def policy(self, terms: Terms, band: int) -> Policy:
        if (terms, band) not in self._policies:
            paths = self.record.paths(terms.lead_time, terms.shelf_life, band)
            mdp, spacing, orders = model_of(terms, paths)
            solutions = [solve_from_any_start(mdp, risk, quiet=True) for risk in self.risks]
            chosen = np.array([orders[each.policy] for each in solutions])
            averages = np.array([each.average_risks[0] / terms.loss for each in solutions])
            self._policies[terms, band] = Policy(paths.size, spacing, chosen, averages, paths.shares(terms.lead_time))
        return self._policies[terms, band]
