"""Rolling-origin cross-validation of plans and baselines, on the later half of a shop's history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.baselines import naming_baseline, setting_name
from risk_agents.applications.backtests.results import Baseline, Candidate, Objective
from risk_agents.applications.backtests.validation import run_all
from risk_agents.applications.histories.panel import Panel, data_of
from risk_agents.applications.histories.series import Series
from risk_agents.applications.inventory.baselines import base_stock, by_function, tune_safety, warm_up_steps
from risk_agents.applications.inventory.plan import InventoryPlan, OrderPolicy
from risk_agents.applications.inventory.planner import Planner
from risk_agents.applications.inventory.replay import InventoryBacktest, Orders, end_to_end, replay
from risk_agents.applications.inventory.settings import Settings
from risk_agents.applications.inventory.shelves import Shelves
from risk_agents.risk.base import RiskMeasure

BLOCKS, BASE_STOCK = 2, "order up to"


def orders_of(policy: OrderPolicy, history: Panel | Series, panel: Panel, settings: Settings) -> Orders:
    if not isinstance(policy, InventoryPlan):
        return by_function(policy, history, panel, settings)
    own = policy._settings(panel)
    if not np.array_equal([own.lead_time, own.shelf_life], [settings.lead_time, settings.shelf_life]):
        raise ValueError("The plan was made for other lead times or shelf lives than this inventory's.")
    return policy._orders(panel, own)


@dataclass(frozen=True, eq=False)
class RollingOrigin:
    """A forecast moves with time, so a block is planned on what came before it, never on what came after."""

    history: Panel | Series  # as the user gave it
    panel: Panel
    settings: Settings
    period: int
    objective: Objective

    @property
    def blocks(self) -> list[range]:
        held_out = (len(self.panel) // self.period + 1) // 2
        cuts = [len(self.panel) - self.period * (held_out * left // BLOCKS) for left in range(BLOCKS, -1, -1)]
        return [range(*each) for each in pairwise(cuts)]

    def run(
        self, risks: Sequence[RiskMeasure], rules: dict[str, list[Any]], n_jobs: int | None, title: str | None
    ) -> tuple[list[Candidate], list[Baseline]]:
        calls = [partial(self._evaluate_block, risks, rules, block) for block in self.blocks]
        by_block = run_all(calls, n_jobs, title)
        tests = [end_to_end(blocks) for blocks in zip(*(tests for tests, _ in by_block), strict=True)]
        baselines = map(Baseline, [BASE_STOCK, *rules], tests[len(risks) :], by_block[-1][1])
        return [Candidate(risk, 1, test) for risk, test in zip(risks, tests, strict=False)], list(baselines)

    def _evaluate_block(
        self, risks: Sequence[RiskMeasure], rules: dict[str, list[Any]], block: range
    ) -> tuple[list[InventoryBacktest], list[str]]:
        """A backtest for each measure, the base-stock policy and each rule; and each baseline's tuned setting."""
        past, known, settings = self.panel[: block.start], self.panel[: block.stop], self.settings
        planner = Planner(past, int(settings.lead_time.max()), risks)
        plans = (InventoryPlan(planner, measure, past, lambda panel: settings) for measure in range(len(risks)))
        tests = [self._replay(plan._orders(known, settings), block) for plan in plans]
        safety = tune_safety(planner.forecaster, past, settings, self.period, self.objective)
        tests.append(self._replay(base_stock(safety, planner.forecaster, known, settings), block))
        taken = [f"the forecast until an order is on sale, plus a safety stock of {rounded(safety, 2)} steps"]
        for name, policies in rules.items():
            with naming_baseline(name):
                orders = partial(orders_of, history=self.history, panel=known, settings=settings)
                best = self._best(orders, policies, block.start)
                tests.append(self._replay(orders(policies[best]), block))
            taken.append(setting_name(policies, best))
        return tests, taken

    def _best(self, orders: Callable[[Any], Orders], policies: list[Any], stop: int) -> int:
        if len(policies) == 1:
            return 0
        steps = range(min(warm_up_steps(self.settings, stop) + 1, stop - self.period), stop)
        return int(np.argmin([self.objective(self._replay(orders(each), steps).totals) for each in policies]))

    def _replay(self, orders: Orders, steps: range) -> InventoryBacktest:
        warm_up = min(warm_up_steps(self.settings, 2 * steps.start), steps.start - 1)
        shelves, sales = Shelves.empty(self.settings), data_of(self.panel).sales
        return replay(orders, shelves, sales, self.settings, steps, self.period, warm_up)
