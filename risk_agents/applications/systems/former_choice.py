"""A `Choice` that was pickled before it held its validation results in one object."""

from functools import partial
from typing import Any

from risk_agents.applications.backtests import choice
from risk_agents.applications.backtests.results import ValidationResults
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.system import report_sections


class Choice(choice.Choice[Plan]):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_chosen" not in state:  # one that was loaded and pickled again
            super().__setstate__(state)
            return
        score, candidates = state["_objective"], state["_candidates"]
        least = score(state["_chosen"].held_out.totals)
        barred = [each.risk for each in candidates if score(each.held_out.totals) < least]
        measures = [each.risk for each in candidates if each.risk not in barred]
        results, plan = ValidationResults(score, measures, candidates, []), state["plan"]
        super().__init__(plan, results, partial(report_sections, results, plan, state["_series"], state["_period"]))
