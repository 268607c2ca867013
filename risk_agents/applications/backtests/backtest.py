"""The costs of a policy on a history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents._checks import integer, number
from risk_agents._types import Floats
from risk_agents.applications.histories.series import Series
from risk_agents.risk.cvar import tail_mean


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The costs of a policy on a history, from `System.backtest`.

    Attributes:
        costs: The cost of each step.
        totals: The cost of each whole period, from the first step on.
        states: The true state at the start of each step.
        actions: The action of each step.
    """

    costs: Floats
    totals: Floats
    states: list[Any]
    actions: list[Any]

    @property
    def mean(self) -> float:
        """The mean of `totals`."""
        return float(self.totals.mean())

    @property
    def worst(self) -> float:
        """The greatest of `totals`."""
        return float(self.totals.max())

    def tail(self, share: float = 0.1) -> float:
        """The CVaR of `totals`: the mean of their worst `share`, which must lie in (0, 1]."""
        return float(tail_mean(self.totals, number("share", share, 0, 1, "(]")))

    def _figures(self) -> dict[str, float]:
        """Further columns for a choice's table."""
        return {}

    def __repr__(self) -> str:
        figures = f"mean {self.mean:.4g}, worst tenth {self.tail():.4g}, worst {self.worst:.4g}"
        return f"Backtest({len(self.totals):,} periods: {figures})"


def period_totals(costs: Floats, period: int) -> Floats:
    """Along the last axis, without the part of a period at its end."""
    return np.asarray(costs[..., : costs.shape[-1] // period * period].reshape(*costs.shape[:-1], -1, period).sum(-1))


def joined(blocks: Sequence[Backtest]) -> Backtest:
    costs, totals = np.concatenate([each.costs for each in blocks]), np.concatenate([each.totals for each in blocks])
    states, actions = [x for each in blocks for x in each.states], [a for each in blocks for a in each.actions]
    return Backtest(costs, totals, states, actions)


def period_of(series: Series, period: int | None) -> int:
    if not isinstance(series, Series):
        raise TypeError(f"Expected a Series, got {type(series).__name__}; wrap the values in Series(values).")
    if period is None and series.seasons == 1:
        raise ValueError("The series has no cycle, so say how many steps make a period: period= (--period).")
    return series.seasons if period is None else integer("period", period)
