"""A Q-table with the labels of its rows and columns, and the reference that f reads."""

from typing import NamedTuple

import numpy as np

from risk_agents._limits import require_table_fits
from risk_agents._types import Bools
from risk_agents.agents.qtable.table import QTable
from risk_agents.labels.labels import Labels
from risk_agents.planning.reference import Reference
from risk_agents.storage.archive import Saved


class LabelledTable(NamedTuple):
    table: QTable
    states: Labels
    actions: Labels
    f: Reference

    def table_over(self, states: Labels, actions: Labels, allowed: Bools) -> QTable:
        """A table for these pairs that keeps what is known of them."""
        if (states, actions) == (self.states, self.actions) and (allowed == self.table.allowed()).all():
            return self.table
        return self.table.moved(states.find_all(self.states), actions.find_all(self.actions), allowed)

    def store(self, saved: Saved) -> None:
        saved.fields["table"] = {"states": self.states, "actions": self.actions, "f": self.f}
        saved.put("table", self.table)

    @classmethod
    def restore(cls, saved: Saved, averaging: bool, n_thresholds: int) -> "LabelledTable":
        states, actions = saved.labels("table")
        f, shape = Reference(*saved.fields["table"]["f"]), (len(states), len(actions))
        if not (-1 <= f.state < len(states) and -1 <= f.action < len(actions)):
            raise KeyError("reference")
        require_table_fits(*shape)
        saved.require("table.q", shape, float)
        like = QTable.zeros(np.ones(shape, bool), averaging, False, n_thresholds)
        return cls(QTable(*saved.get("table", like)), states, actions, f)
