"""A backtest, which has a policy's costs on a history, and how backtests are scored and resampled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from risk_agents._checks import integer, number
from risk_agents._types import Floats, Ints
from risk_agents.analysis.bootstrap import block_bootstrap, block_length
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.histories.series import Series
from risk_agents.risk.cvar import tail_mean

INTERVAL_QUANTILES = 0.05, 0.95
Row = dict[str, Any]  # one candidate in a choice's table

Scored = TypeVar("Scored", contravariant=True)
B = TypeVar("B", bound="Backtest")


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

    def __repr__(self) -> str:
        estimates = f"mean {self.mean:.4g}, worst tenth {self.tail():.4g}, worst {self.worst:.4g}"
        return f"Backtest({len(self.totals):,} periods: {estimates})"


def period_totals(costs: Floats, period: int) -> Floats:
    """The total cost of each whole period. An incomplete last period is left out."""
    return np.asarray(costs[: len(costs) // period * period].reshape(-1, period).sum(axis=1))


def concatenated(blocks: Sequence[Backtest]) -> Backtest:
    """One backtest that has the steps of all `blocks`, in order."""
    return Backtest(
        np.concatenate([block.costs for block in blocks]),
        np.concatenate([block.totals for block in blocks]),
        [state for block in blocks for state in block.states],
        [action for block in blocks for action in block.actions],
    )


def period_of(series: Series, period: int | None) -> int:
    """The number of steps in a period: as given, or else one cycle of the series."""
    if not isinstance(series, Series):
        raise TypeError(f"Expected a Series, got {type(series).__name__}; wrap the values in Series(values).")
    if period is None and series.seasons == 1:
        raise ValueError("The series has no cycle, so say how many steps make a period: period= (--period).")
    return series.seasons if period is None else integer("period", period)


class Scorer(Protocol[Scored]):
    """Scores one kind of backtest, resamples it, and describes it in words. A lower score is better."""

    period: str  # what a cost is for, such as "week"
    aims_at_the_mean: bool  # if so, the risk-neutral plan is right in theory, and another must beat it clearly

    def score(self, held_out: Scored) -> float: ...

    def in_bag(self, held_out: Scored) -> Floats:
        """The score in each bootstrap resample. Every candidate gets the same resamples."""

    def out_of_bag(self, held_out: Scored, pessimistic: bool) -> Floats:
        """The score on what each resample left out. `pessimistic` allows for bad events that the records lack."""

    def margin(self, held_out: Scored, std: float) -> float:
        """The half-width of an interval, given the standard deviation over the resamples."""

    def is_extrapolated(self, held_out: Scored) -> bool:
        """Whether a notable part of the score comes from a fitted model, and not from the records."""

    def estimates(self, held_out: Scored) -> Row:
        """The numbers in the candidate's row: at least `mean`, `mean_low`, `mean_high` and `score`."""

    def format_table(self, rows: list[Row]) -> list[list[str]]:
        """The table as text, with its header as the first line."""

    def describe_sample(self, held_out: Scored) -> str:
        """What was held out, such as "40 held-out weeks"."""

    def describe_effect(self, cautious: Scored, neutral: Scored) -> str:
        """How a cautious plan's results differ from the risk-neutral plan's."""


class PeriodScorer(Generic[B]):
    """Scores a backtest by the mean-CVaR of its periods' costs, and resamples it with a block bootstrap."""

    aims_at_the_mean = False

    def __init__(self, tail: float, weight: float, period: str = "period") -> None:
        self.tail = number("tail", tail, 0, 1, "(]")
        self.weight = number("weight", weight, 0, 1)
        self.period = period

    def mean_cvar(self, totals: Floats) -> Floats:
        """The score of periods' costs, along the last axis."""
        return np.asarray(self.weight * tail_mean(totals, self.tail) + (1 - self.weight) * totals.mean(axis=-1))

    def score(self, held_out: B) -> float:
        return float(self.mean_cvar(held_out.totals))

    def in_bag(self, held_out: B) -> Floats:
        drawn, _ = _resamples(len(held_out.totals))
        return self.mean_cvar(held_out.totals[drawn])

    def out_of_bag(self, held_out: B, pessimistic: bool) -> Floats:
        drawn, groups = _resamples(len(held_out.totals))
        scores = np.empty(len(drawn))
        for resamples, left_out in groups:
            scores[resamples] = self.mean_cvar(held_out.totals[left_out])
        return scores

    def margin(self, held_out: B, std: float) -> float:
        """Uses Student's t, because there may be few blocks."""
        from scipy import special

        blocks = len(held_out.totals) / block_length(len(held_out.totals))
        return float(special.stdtrit(blocks - 1, INTERVAL_QUANTILES[1]) * std * math.sqrt(blocks / (blocks - 1)))

    def is_extrapolated(self, held_out: B) -> bool:
        return False

    def estimates(self, held_out: B) -> Row:
        drawn, _ = _resamples(len(held_out.totals))
        margin = self.margin(held_out, held_out.totals[drawn].mean(axis=1).std())
        return {
            "mean": held_out.mean,
            "tail": held_out.tail(self.tail),
            "worst": held_out.worst,
            "score": self.score(held_out),
            **self.extra_estimates(held_out),
            "mean_low": held_out.mean - margin,
            "mean_high": held_out.mean + margin,
        }

    def format_table(self, rows: list[Row]) -> list[list[str]]:
        """All costs get the decimals that give the chosen score four digits."""
        size = max(abs(row["score"]) for row in rows if row["chosen"]) or max(abs(row["worst"]) for row in rows)
        decimals = max(3 - math.floor(math.log10(size)), 0) if size else 0

        def as_text(cost: float) -> str:
            return rounded(cost) if decimals > 8 else f"{round(cost, decimals) + 0.0:,.{decimals}f}"

        columns = {"risk": [row["risk"] for row in rows]}
        if any((row["regimes"] or 1) > 1 for row in rows):
            columns["regimes"] = [str(row["regimes"] or "") for row in rows]
        for key in ("mean", "tail", "worst", "score"):
            columns[key] = [as_text(row[key]) for row in rows]
        columns |= self.extra_columns(rows)
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def extra_estimates(self, held_out: B) -> Row:
        """What an application adds to `estimates`."""
        return {}

    def extra_columns(self, rows: list[Row]) -> dict[str, list[str]]:
        """What an application adds to `format_table`, by header."""
        return {}

    def describe_sample(self, held_out: B) -> str:
        return f"{len(held_out.totals):,} held-out {self.period}s"

    def describe_effect(self, cautious: B, neutral: B) -> str:
        return (
            f"of {self.describe_sample(cautious)}, the worst {100 * self.tail:g}% cost "
            f"{rounded(cautious.tail(self.tail))} against {rounded(neutral.tail(self.tail))} under the risk-neutral "
            f"plan, and the average one {rounded(cautious.mean)} against {rounded(neutral.mean)}"
        )


@lru_cache(1)
def _resamples(n_periods: int) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """The periods that each resample draws, and those that it leaves out. One that leaves none out is dropped.

    The latter are grouped by their number, so that a group is one array: (its resamples, a row of periods for each).
    """
    drawn = np.array(list(block_bootstrap(n_periods)), np.int32)
    is_left_out = np.ones(drawn.shape, bool)
    np.put_along_axis(is_left_out, drawn, False, axis=1)
    leaves_some_out = is_left_out.any(axis=1)
    drawn, is_left_out = drawn[leaves_some_out], is_left_out[leaves_some_out]
    sizes = is_left_out.sum(axis=1)
    groups: list[tuple[Ints, Ints]] = []
    for size in np.unique(sizes):
        resamples = np.flatnonzero(sizes == size)
        groups.append((resamples, np.nonzero(is_left_out[resamples])[1].reshape(-1, size)))
    return drawn, groups
