"""The reservoir that `risk-agents advise` knows by name. Its sizes default to what fits the history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents._checks import floats, integer, number
from risk_agents.applications.histories.series import Series
from risk_agents.applications.systems.grid import Grid
from risk_agents.applications.systems.system import System


def reservoir(
    inflow: Series,
    *,
    capacity: float | None = None,
    demand: float | Sequence[float] | None = None,
    start: float | None = None,
    levels: int = 100,
) -> tuple[System, dict[str, Any]]:
    """Release a share of the demand. A shortfall costs its square, as a percentage of the mean demand, over 100."""
    if (least := inflow.values.min()) < 0 or inflow.values.ndim > 1 or not inflow.values.any():
        raise ValueError(f"Inflow must be one column that is never negative and not all zero; its least is {least:g}.")
    mean = float(inflow.values.mean())
    wanted = floats("demand", 0.6 * mean if demand is None else demand)
    if wanted.shape not in ((), (inflow.seasons,)) or not (wanted >= 0).all() or not 0 < wanted.sum() < math.inf:
        raise ValueError(f"demand must be a positive number, or a list of {inflow.seasons}: one for each season.")
    needs, usual = np.resize(wanted, inflow.seasons), float(wanted.mean())
    top = number("capacity", 6 * mean if capacity is None else capacity, 0, ends="()")

    def step(storage: float, share: float, water: float, season: int = 0) -> tuple[float, float]:
        release = min(share * needs[season], storage + water)
        return min(storage + water - release, top), 100 * ((needs[season] - release) / usual) ** 2

    first = number("start", 0.6 * top if start is None else start, 0, top)
    grid = Grid(0, top, top / integer("levels", levels))
    system = System(step, actions=[1, 0.9, 0.8, 0.7, 0.6, 0.5], start=first, grid=grid)
    return system, {"capacity": top, "demand": wanted.tolist(), "start": first, "levels": levels}


@dataclass(frozen=True)
class Hedging:
    """Release the share `low` when empty, rising to all of the demand at the storage `trigger`; but at least half."""

    low: float
    trigger: float

    def __call__(self, storage: float) -> float:
        return max(0.5, min(1, self.low + (1 - self.low) * storage / self.trigger))


def reservoir_baselines(capacity: float) -> dict[str, Any]:
    triggers = [float(f"{capacity * share:.3g}") for share in (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)]
    hedging = [Hedging(low, trigger) for low in (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.2) for trigger in triggers]
    return {"full release": lambda storage: 1, "hedging": hedging}
