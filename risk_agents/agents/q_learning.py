"""What the three Q-learners share: their settings and their table."""

import math
from typing import Any, TypedDict

import numpy as np

from risk_agents._checks import one_of
from risk_agents._limits import require_table_fits
from risk_agents._types import Bools, Floats, Label
from risk_agents.agents import doubts
from risk_agents.agents.answer import Answer
from risk_agents.agents.archive import Saved
from risk_agents.agents.base import Agent
from risk_agents.agents.steps import StepSize, default_step, paper_step, tabulate_steps
from risk_agents.agents.table import QTable
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.user_functions import not_finite
from risk_agents.tables.labels import Labels


def is_paper(preset: str | None) -> bool:
    return one_of("preset", "default" if preset is None else preset, ("default", "paper")) == "paper"


class QSettings(TypedDict, total=False):
    env: Any
    seed: int | None
    preset: str | None
    step_size: StepSize | None
    averaging: bool | None
    reference: Label
    default_action: Label


class QLearner(Agent):
    """`preset="paper"` steps by (n + 1)^(-2/3) and answers with the last iterate.

    The default steps by 1 / (1 + 0.4 n), where n counts the times that an entry has turned round, and answers
    with the mean of the latter half of the iterates. `step_size` (a constant, or a function of the entry's
    earlier updates) and `averaging` override either. `reference` is f: "mean", a state, or a (state, action).
    """

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        env: Any = None,
        seed: int | None = None,
        preset: str | None = None,
        step_size: StepSize | None = None,
        averaging: bool | None = None,
        reference: Label = None,
        default_action: Label = None,
    ) -> None:
        super().__init__(risk, env=env, seed=seed, default_action=default_action)
        paper = is_paper(preset)
        if averaging not in (None, True, False):
            raise TypeError(f"averaging must be True or False, got {averaging!r}.")
        self.preset, self.step_size, self.reference = preset, step_size, reference
        self.averaging = not paper if averaging is None else bool(averaging)
        self._tuned = not paper and step_size is None
        self._steps = tabulate_steps((paper_step if paper else default_step) if step_size is None else step_size)
        self._table: QTable | None = None
        self._states = self._actions = Labels()
        self._f = Reference()

    def _table_for(self, states: Labels, actions: Labels, allowed: Bools) -> QTable:
        """Make the table fit these pairs, keeping what is known of them."""
        require_table_fits(len(states), len(actions))
        f = Reference.parse(self.reference, states, actions, allowed)
        table = self._table
        if table is None:
            table = QTable.zeros(allowed, self.averaging, self._tuned)
        elif (states, actions) != (self._states, self._actions) or (allowed != (table.q < np.inf)).any():
            table = table.moved(states.find_all(self._states), actions.find_all(self._actions), allowed)
        self._table, self._states, self._actions, self._f = table, states, actions, f
        return table

    def _note_costs(self, table: QTable, costs: Floats) -> None:
        """Before learning from them."""
        highest_learned = self._costs.high if self._samples else 0.0
        self._costs.add(costs)
        is_ours_to_choose = self.reference is None and not table.best_only[0]
        if is_ours_to_choose and self._costs.is_penalty(self._costs.high) and not is_paper(self.preset):
            table.ignore_losers(start_over=self._costs.is_penalty(highest_learned))

    def _running_estimate(self) -> float | None:
        if self._table is None or not self._samples:
            return None
        if not math.isfinite(estimate := self._table.estimate(self._f)) or not math.isfinite(self._table.mean[0]):
            raise not_finite("The Q-table (is step_size too large, or the reference pair masked?)")
        return self._costs.clipped(estimate) if self._tuned else estimate

    def _compute_answer(self) -> Answer | None:
        if self._table is None or (estimate := self._running_estimate()) is None:
            return None
        return Answer(self._states, self._actions, self._table.averaged(), estimate, self._table.visits > 0)

    def _common_doubts(self) -> dict[str, str]:
        if tie := doubts.tied_policies(self._costs, len(self._actions)):
            return tie
        later_half = [estimate for samples, _, estimate in self._history if samples >= self._samples / 2]
        return doubts.unsettled(self.average_risk, later_half, self._costs)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("preset", "step_size", "averaging", "reference")}

    def _store(self, saved: Saved) -> None:
        if self._table is not None:
            saved.fields["table"] = {"states": self._states, "actions": self._actions, "f": self._f}
            saved.put("table", self._table)

    def _restore(self, saved: Saved) -> None:
        if fields := saved.fields.get("table"):
            self._states, self._actions = saved.labels(fields["states"]), saved.labels(fields["actions"])
            self._f = Reference(*fields["f"])
            if not (-1 <= self._f.state < len(self._states) and -1 <= self._f.action < len(self._actions)):
                raise KeyError("reference")
            require_table_fits(len(self._states), len(self._actions))
            saved.require("table.q", (len(self._states), len(self._actions)), float)
            like = QTable.zeros(np.ones((len(self._states), len(self._actions)), bool), self.averaging, self._tuned)
            self._table = QTable(*saved.get("table", like))
