"""Rolling-origin cross-validation of plans and baselines, on the later half of a shop's history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from risk_agents._types import Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.backtest import PeriodScorer, Row
from risk_agents.applications.backtests.results import Baseline, Candidate, Planned
from risk_agents.applications.backtests.validation import cross_validate, naming_baseline, setting_name
from risk_agents.applications.histories.outliers import screened
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.baselines import (
    BaseStock,
    safety_in_words,
    tuned_safety,
    warm_up_steps,
)
from risk_agents.applications.inventory.forecasts import RollingForecast
from risk_agents.applications.inventory.plan import InventoryPlan, OrderPolicy
from risk_agents.applications.inventory.planner import Planner, PlanOrders
from risk_agents.applications.inventory.replay import (
    InventoryBacktest,
    Orders,
    concatenated_shop_backtests,
    orders_by_forecast,
    orders_by_function,
    replay,
    with_supplier_terms,
)
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves

BASE_STOCK = "order up to"
_BLOCKS = 2


class ShopScorer(PeriodScorer[InventoryBacktest]):
    """Adds the fill rate, the stock, and a period's lost sales and waste to a choice's table."""

    def extra_estimates(self, held_out: InventoryBacktest) -> Row:
        return {
            "fill_rate": held_out.fill_rate,
            "mean_stock": held_out.mean_stock,
            "lost_sales": held_out.lost_sales / len(held_out.totals),
            "waste": held_out.waste / len(held_out.totals),
        }

    def extra_columns(self, rows: list[Row]) -> dict[str, list[str]]:
        """A column that has only zeros is left out."""
        columns = {}
        for key in ("fill_rate", "mean_stock", "lost_sales", "waste"):
            if any(row[key] for row in rows):
                texts = [f"{row[key]:.1%}" if key == "fill_rate" else rounded(row[key], 3) for row in rows]
                columns[key.replace("_", " ")] = texts
        return columns


def orders_of(policy: OrderPolicy, history: Panel | Series, panel: Panel, settings: Settings) -> Orders:
    """The orders of a plan or of a user's function, as the supplier takes them."""
    if not isinstance(policy, InventoryPlan):
        return with_supplier_terms(orders_by_function(policy, history, panel, settings), panel, settings)
    own = policy._settings(panel)
    if not np.array_equal([own.lead_time, own.shelf_life], [settings.lead_time, settings.shelf_life]):
        raise ValueError("The plan was made for other lead times or shelf lives than this inventory's.")
    return with_supplier_terms(
        orders_by_forecast(policy._policy(own, panel), RollingForecast(panel, own)), panel, settings
    )


@dataclass(frozen=True, eq=False)
class RollingOrigin:
    """Replays the candidates block by block. Forecasts and baselines are fitted only on earlier steps."""

    history: Panel | Series  # as the user gave it
    panel: Panel
    settings: Settings
    period: int
    scorer: ShopScorer

    @property
    def blocks(self) -> list[range]:
        """The steps of the later half of the periods, in blocks."""
        n_steps, period = len(self.panel), self.period
        held_out = (n_steps // period + 1) // 2
        cuts = [n_steps - period * (held_out * left // _BLOCKS) for left in range(_BLOCKS, -1, -1)]
        return [range(start, stop) for start, stop in pairwise(cuts)]

    def run(
        self,
        planner: Planner,
        forecasts: RollingForecast,
        rules: dict[str, list[OrderPolicy]],
        n_jobs: int | None,
        title: str | None,
    ) -> list[Candidate[InventoryBacktest]]:
        """The plan under each measure, then the base-stock baseline, then the user's `rules`, with their backtests."""
        starts = [block.start for block in self.blocks]
        safeties = dict(zip(starts, tuned_safety(forecasts, screened(self.panel).sales, starts), strict=True))
        evaluate = partial(self._evaluate_block, planner, forecasts, rules, safeties)
        candidates = cross_validate({"the plans": evaluate}, self.blocks, concatenated_shop_backtests, n_jobs, title)
        place = len(planner.risks)
        plans, base_stock = candidates[:place], candidates[place]
        if isinstance(base_stock, Baseline) and self._shortfall(base_stock) > max(map(self._shortfall, plans)):
            candidates[place] = replace(base_stock, objection="it falls further short of the fill_rate")
        return candidates

    def _shortfall(self, candidate: Candidate[InventoryBacktest]) -> float:
        """How far the items fell short of their fill rates, in all."""
        return float(np.maximum(self.settings.fill_rate - candidate.held_out.fill_rates, 0).sum())

    def _evaluate_block(
        self,
        planner: Planner,
        forecasts: RollingForecast,
        rules: dict[str, list[OrderPolicy]],
        safeties: dict[int, Floats],
        block: range,
    ) -> list[Candidate[InventoryBacktest]]:
        known, settings, safety = self.panel[: block.stop], self.settings, safeties[block.start]
        candidates: list[Candidate[InventoryBacktest]] = [
            Planned(risk, 1, self._replay(orders_by_forecast(PlanOrders(planner, measure, settings), forecasts), block))
            for measure, risk in enumerate(planner.risks)
        ]
        held_out = self._replay(orders_by_forecast(BaseStock(safety, settings), forecasts), block)
        candidates.append(Baseline(BASE_STOCK, held_out, safety_in_words(safety)))
        for name, policies in rules.items():
            with naming_baseline(name):
                orders = partial(orders_of, history=self.history, panel=known, settings=settings)
                best = self._best_setting(orders, policies, block.start)
                held_out = self._replay(orders(policies[best]), block)
            candidates.append(Baseline(name, held_out, setting_name(policies, best), is_built_in=False))
        return candidates

    def _best_setting(self, orders: Callable[[OrderPolicy], Orders], policies: list[OrderPolicy], stop: int) -> int:
        """The position of the policy with the least score on the steps before `stop`."""
        if len(policies) == 1:
            return 0
        steps = range(min(warm_up_steps(self.settings, stop) + 1, stop - self.period), stop)
        return int(np.argmin([self.scorer.score(self._replay(orders(each), steps)) for each in policies]))

    def _replay(self, orders: Orders, steps: range) -> InventoryBacktest:
        """Replay `steps` after a warm-up from empty shelves."""
        warm_up = min(warm_up_steps(self.settings, 2 * steps.start), steps.start - 1)
        return replay(
            orders, Shelves.empty(self.settings), data_of(self.panel).sales, self.settings, steps, self.period, warm_up
        )
