"""Where a true state stands in a system's model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.applications.systems.levels import nearest
from risk_agents.applications.systems.noise import Conditions
from risk_agents.applications.systems.states import StateCodec
from risk_agents.labels.labels import Labels
from risk_agents.storage import pickles

_ROUND_OFF = 1e-9  # of the greatest level. A user's own sums may be long, so this is more than a model allows.


def state_labels(codec: StateCodec, conditions: Conditions, rows: Floats) -> Labels:
    return Labels(conditions.label(codec.label(row[:-1]), int(row[-1])) for row in map(np.ndarray.tolist, rows))


@dataclass(frozen=True, eq=False)
class StateMap:
    """Which state of a model stands for a true state in a condition."""

    codec: StateCodec
    conditions: Conditions
    rows: Floats  # by position: the encoded state, then the condition
    states: Labels
    actions: Labels
    mask: Bools

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.state_map(state))

    @cached_property
    def _positions(self) -> dict[tuple[float, ...], int]:
        return {tuple(row): position for position, row in enumerate(self.rows.tolist())}

    @cached_property
    def _levels(self) -> dict[int, Floats]:
        return {part: np.unique(self.rows[:, part]) for part in self.codec.gridless}

    def find(self, state: Any, condition: int) -> int:
        if (position := self._positions.get((*self.codec.key(state), condition), -1)) >= 0:
            return position
        return self._positions.get((*self.codec.key(self.without_round_off(state)), condition), -1)

    def without_round_off(self, state: Any) -> Any:
        """The state, with each part that has no grid put on the model's level, if only round-off parts them."""
        row = self.codec.encode(state)
        for part, levels in self._levels.items():
            level = float(nearest(levels, np.array(row[part])))
            if abs(level - row[part]) <= _ROUND_OFF * max(-levels[0], levels[-1]) and not row[part].is_integer():
                row[part] = level
        return self.codec.label(row)

    def nearest(self, state: Any, condition: int) -> int:
        """Among the condition's states that agree in all parts that are no numbers; -1 if there is none."""
        offsets = np.abs(self.rows - [*self.codec.encode(state), condition])
        is_number = np.array([*self.codec.is_number, False])
        distances = np.where(offsets[:, ~is_number].any(axis=1), np.inf, offsets.sum(axis=1))
        return int(distances.argmin()) if distances.min() < np.inf else -1
