"""A `Choice` that was pickled before it held its validation results in one object."""

from functools import partial
from typing import Any

from risk_agents.applications.backtests import choice
from risk_agents.applications.backtests.standings import Standings
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.system import report_sections


class Choice(choice.Choice[Plan]):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_chosen" not in state:  # one that was loaded and pickled again
            vars(self).update(state)
            return
        score, candidates = state["_objective"], state["_candidates"]
        least = score(state["_chosen"].held_out.totals)
        barred = [each.risk for each in candidates if score(each.held_out.totals) < least]
        standings = Standings(score, [each.risk for each in candidates if each.risk not in barred], candidates, [])
        plan = state["plan"]
        super().__init__(plan, standings, partial(report_sections, standings, plan, state["_series"], state["_period"]))
