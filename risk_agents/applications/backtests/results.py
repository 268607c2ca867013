"""Plans and baselines on the same held-out periods, and the bootstrap of their differences."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._checks import number
from risk_agents._types import Floats
from risk_agents.analysis.bootstrap import block_bootstrap, block_length
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.cvar import tail_mean
from risk_agents.risk.mean import Mean, is_neutral
from risk_agents.risk.measures import Expectile
from risk_agents.risk.specs import distinct_measures, name_of

_USUAL_MEASURES = (Mean(), Expectile(0.6), Expectile(0.7), Expectile(0.8), Expectile(0.9))


@dataclass(frozen=True)
class Objective:
    """The mean-CVaR score of periods' costs."""

    tail: float
    weight: float

    def __post_init__(self) -> None:
        number("tail", self.tail, 0, 1, "(]")
        number("weight", self.weight, 0, 1)

    def __call__(self, totals: Floats) -> Any:
        """Along the last axis."""
        return self.weight * tail_mean(totals, self.tail) + (1 - self.weight) * totals.mean(axis=-1)


@dataclass(frozen=True, eq=False)
class Candidate:
    risk: RiskMeasure
    regimes: int
    held_out: Any  # a backtest of all the folds

    @property
    def name(self) -> str:
        return name_of(self.risk) + (f" with {self.regimes} regimes" if self.regimes > 1 else "")


@dataclass(frozen=True, eq=False)
class Baseline:
    name: str
    held_out: Any
    setting: str = ""  # of several, the one to go on with


def measures_of(risks: Iterable[RiskMeasure | str] | None) -> tuple[list[RiskMeasure], list[RiskMeasure]]:
    """Those that may be chosen, and those to try: the mean is always there to compare with."""
    given = [risks] if isinstance(risks, str | RiskMeasure) else _USUAL_MEASURES if risks is None else risks
    if not (measures := distinct_measures(given)):
        raise ValueError("There is nothing to choose from: risks is empty.")
    return measures, measures if any(map(is_neutral, measures)) else [Mean(), *measures]


@dataclass(frozen=True, eq=False)
class ValidationResults:
    objective: Objective
    measures: list[RiskMeasure]  # that may be chosen
    candidates: list[Candidate]
    baselines: list[Baseline]
    period: str = "period"  # in words

    def score(self, entry: Candidate | Baseline) -> float:
        return float(self.objective(entry.held_out.totals))

    @property
    def _eligible(self) -> list[Candidate]:
        return [each for each in self.candidates if each.risk in self.measures]

    @property
    def _neutrals(self) -> list[Candidate]:
        return [each for each in self.candidates if is_neutral(each.risk)]

    @cached_property
    def chosen(self) -> Candidate:
        return min(self._eligible, key=self.score)

    @cached_property
    def neutral(self) -> Candidate:
        return min(self._neutrals, key=self.score)

    @cached_property
    def best_baseline(self) -> Baseline | None:
        return min(self.baselines, key=self.score, default=None)

    @cached_property
    def gains(self) -> Floats:
        """Over the best risk-neutral plan, in each resample."""
        return np.zeros(1) if self.chosen is self.neutral else self._out_of_bag_gains(self._neutrals)

    @cached_property
    def baseline_gains(self) -> Floats:
        """Over the best baseline, in each resample."""
        return self._out_of_bag_gains(self.baselines)

    @cached_property
    def gain_interval(self) -> tuple[float, float]:
        """A percentile interval. Out-of-bag periods seldom hold a drought, so its top is at least a t-interval's."""
        from scipy import special

        neutral, chosen = self.neutral.held_out.totals, self.chosen.held_out.totals
        whole = [self.objective(neutral[bag]) - self.objective(chosen[bag]) for bag in block_bootstrap(len(chosen))]
        blocks = len(chosen) / block_length(len(chosen))
        half_width = special.stdtrit(blocks - 1, 0.95) * np.std(whole) * math.sqrt(blocks / (blocks - 1))
        low, high = np.quantile(self.gains, [0.05, 0.95])
        return float(low), float(max(high, self.score(self.neutral) - self.score(self.chosen) + half_width))

    def _out_of_bag_gains(self, others: Sequence[Candidate | Baseline]) -> Floats:
        """Bootstrap bias-corrected cross-validation (Tsamardinos, Greasidou and Borboudakis, 2018).

        The best of many scores is optimistic, so each resample selects both sides in the bag and scores them out of it.
        """
        sides = [np.array([each.held_out.totals for each in side]) for side in (others, self._eligible)]
        n, gains = sides[0].shape[1], []
        for in_bag in block_bootstrap(n):
            if (out_of_bag := np.bincount(in_bag, minlength=n) == 0).any():
                theirs, ours = (side[self.objective(side[:, in_bag]).argmin(), out_of_bag] for side in sides)
                gains.append(self.objective(theirs) - self.objective(ours))
        return np.array(gains)

    def rows(self) -> list[dict[str, Any]]:
        names: list[tuple[str, int | None]] = [(name_of(each.risk), each.regimes) for each in self.candidates]
        names += [(each.name, None) for each in self.baselines]
        entries: list[Candidate | Baseline] = [*self.candidates, *self.baselines]
        return [
            {
                "risk": name,
                "regimes": regimes,
                "mean": each.held_out.mean,
                "tail": each.held_out.tail(self.objective.tail),
                "worst": each.held_out.worst,
                "score": self.score(each),
                **each.held_out._figures(),
                "chosen": each is self.chosen,
                "rival": isinstance(each, Baseline),
            }
            for (name, regimes), each in zip(names, entries, strict=True)
        ]
