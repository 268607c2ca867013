"""Cross-validation by unit, of the plans and of the baselines that are tuned on the same training units."""

import math
from collections.abc import Sequence

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.replay import Ends, cost_of, ends_at_age, ends_at_level, ends_of
from risk_agents.applications.maintenance.rules import Costs, learn
from risk_agents.risk.base import RiskMeasure

_GRID = np.linspace(0.01, 1, 50)


def cost_curve(lives: Lives, costs: Costs, levels: Floats | None = None) -> tuple[Floats, Floats]:
    """Limits on the `levels`, or on the age, and the cost of each on these lives."""
    if levels is None:
        failures = lives.end[lives.failed]
        ages = np.nextafter(np.quantile(failures, np.append(0, _GRID), method="lower"), 0)
        limits = np.union1d(ages[ages > 0], _GRID * failures.max())
        return limits, np.array([cost_of(ends_at_age(lives, age), costs) for age in limits])
    peaks = np.maximum.reduceat(np.where(lives.in_time, levels, levels.min()), lives.first)[lives.failed]
    limits = np.union1d(np.quantile(peaks, np.append(0, _GRID), method="lower"), np.quantile(levels, np.sqrt(_GRID)))
    return limits, np.array([cost_of(ends_at_level(lives, levels, limit), costs) for limit in limits])


def tuned_limit(lives: Lives, costs: Costs, levels: Floats | None = None) -> float:
    limits, curve = cost_curve(lives, costs, levels)
    return float(limits[curve.argmin()]) if curve.min() < cost_of(ends_at_age(lives, math.inf), costs) else math.inf


def replay_fold(lives: Lives, held_out: Bools, costs: Costs, risks: Sequence[RiskMeasure]) -> list[Ends]:
    """The held-out units under each measure's plan, then under the baselines."""
    train, test = lives.take(~held_out), lives.take(held_out)
    rules, fit = learn(train, costs, risks)
    levels = fit.health(test) if fit else None
    ends = [ends_of(rule, test, levels) for rule in rules]
    ends += [ends_at_age(test, math.inf), ends_at_age(test, tuned_limit(train, costs))]
    if fit and levels is not None:
        ends.append(ends_at_level(test, levels, tuned_limit(train, costs, fit.values)))
    return ends
