"""The reservoir that `risk-agents advise` knows by name. Its sizes default to what fits the history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents._checks import floats, integer, number, warn
from risk_agents.applications.histories.series import Series, calendar_of
from risk_agents.applications.systems.plan import Plan
from risk_agents.applications.systems.rounding import Mismatch
from risk_agents.applications.systems.states import Grid
from risk_agents.applications.systems.system import System

_LEVELS = 100


class Reservoir(System):
    """Release a share of the demand. A shortfall costs its square, as a percentage of the mean demand, over 100.

    An inflow may be negative, as one that is net of evaporation is. Without `levels`, the grid is refined as need be.
    """

    def __init__(
        self,
        inflow: Series,
        *,
        capacity: float | None = None,
        demand: float | Sequence[float] | None = None,
        start: float | None = None,
        levels: int | None = None,
    ) -> None:
        mean = float(inflow.values.mean())
        if inflow.values.ndim > 1 or not mean > 0:
            raise ValueError(f"Inflow must be one column with a positive mean; its mean is {mean:g}.")
        wanted = floats("demand", 0.6 * mean if demand is None else demand)
        if wanted.shape not in ((), (inflow.seasons,)) or not (wanted >= 0).all() or not 0 < wanted.sum() < math.inf:
            raise ValueError(f"demand must be a positive number, or a list of {inflow.seasons}: one for each season.")
        needs, usual = np.resize(wanted, inflow.seasons), float(wanted.mean())
        top = number("capacity", 6 * mean if capacity is None else capacity, 0, ends="()")

        def step(storage: float, share: float, water: float, season: int = 0) -> tuple[float, float]:
            available = max(storage + water, 0.0)
            release = min(share * needs[season], available)
            return min(available - release, top), 100 * ((needs[season] - release) / usual) ** 2

        first = number("start", 0.6 * top if start is None else start, 0, top)
        count = _LEVELS if levels is None else integer("levels", levels)
        super().__init__(step, actions=[1, 0.9, 0.8, 0.7, 0.6, 0.5], start=first, grid=Grid(0, top, top / count))
        self.settings: dict[str, object] = {"capacity": top, "demand": wanted.tolist(), "start": first, "levels": count}
        self._capacity, self._may_refine = top, levels is None

        # The mean storage under full release, starting from where that rule ends up in the long run.
        storage, storages = top if mean >= usual else 0.0, []
        for season, water in zip(calendar_of(inflow).seasons.tolist(), inflow.values.tolist(), strict=False):
            storage, _ = step(storage, 1, water, season)
            storages.append(storage)
        self._usual_storage = float(np.mean(storages))

    def _start_of_warm_up(self) -> float:
        """At most the usual storage. With more, a rule could live off that water for a whole held-out block."""
        return float(min(self._start, self._usual_storage))

    def _refine_grid(self, series: Series) -> None:
        if self._may_refine:
            self.plan(series, "mean")

    def _resolve_mismatch(self, plan: Plan, mismatch: Mismatch, is_resolved: bool) -> Plan:
        """Keep the refined grid and its plan, unless the user set `levels`."""
        (grid,) = plan._state_map.codec.grids
        assert grid is not None
        levels = round(grid.high / grid.spacing)
        if not self._may_refine:
            remedy = f"They agree with -k levels={levels}." if is_resolved else "Leave out -k levels."
            raise ValueError(f"{mismatch} {remedy}")
        if not is_resolved:
            warn(f"{mismatch} That is with {levels:,} levels, the most that were tried. The held-out costs are exact.")
        self._stepper, self.settings["levels"] = self._on_grids([grid])._stepper, levels
        return plan

    def _baselines(self) -> dict[str, list[Any]]:
        shares = 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1
        triggers = [float(f"{self._capacity * share:.3g}") for share in shares]
        hedging = [Hedging(low, trigger) for low in (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.2) for trigger in triggers]
        return {"full release": [lambda storage: 1], "hedging": hedging}


@dataclass(frozen=True)
class Hedging:
    """Release the share `low` when empty, rising to all of the demand at the storage `trigger`; but at least half."""

    low: float
    trigger: float

    def __call__(self, storage: float) -> float:
        share = max(0.5, min(1, self.low + (1 - self.low) * storage / self.trigger))
        return round(share, 2)  # so that its table has few actions
