"""Code of a user's own. The stored pickles name it, so nothing here may be renamed."""

from typing import NamedTuple

import risk_agents as ra


class Tank(NamedTuple):
    level: float
    is_pumping: bool


def tank_step(tank, pumps, demand):
    level = min(tank.level + 2.5 * pumps, 5) - demand
    return Tank(max(level, 0), bool(pumps)), 9 * max(-level, 0) + pumps * (1 + 2 * (not tank.is_pumping))


def tank_actions(tank):
    return [0, 1] if tank.level < 5 else [0]


def rising(level):
    return 2 * level


class WorstCase(ra.RiskMeasure):
    def compute(self, values, probs):
        return values.max()
