"""The results of a cross-validation: which candidate is chosen, and how sure that choice is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from risk_agents._types import Floats
from risk_agents.applications.backtests.backtest import INTERVAL_QUANTILES, Row, Scorer
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean, is_neutral
from risk_agents.risk.measures import Expectile
from risk_agents.risk.specs import distinct_measures, name_of

CLEAR_LEAD = 0.9  # a lead is clear if it holds in this share of the resamples
_USUAL_MEASURES = (Mean(), Expectile(0.6), Expectile(0.7), Expectile(0.8), Expectile(0.9))

H = TypeVar("H")  # what a replay on held-out records gives, such as a `Backtest`


@dataclass(frozen=True, eq=False)
class Planned(Generic[H]):
    """A candidate that is planned under a measure."""

    risk: RiskMeasure
    regimes: int
    held_out: H

    @property
    def name(self) -> str:
        return name_of(self.risk) + (f" with {self.regimes} regimes" if self.regimes > 1 else "")


@dataclass(frozen=True, eq=False)
class Baseline(Generic[H]):
    """A candidate that follows a plain rule."""

    name: str
    held_out: H
    setting: str = ""  # the best of its settings in words, if it has several
    is_built_in: bool = True  # a user's own baseline is compared, but never becomes the plan
    objection: str = ""  # why it may not be chosen, whatever its score


Candidate = Planned[H] | Baseline[H]


def measures_of(risks: Iterable[RiskMeasure | str] | None) -> tuple[list[RiskMeasure], list[RiskMeasure]]:
    """The measures that may be chosen, and those to try. The latter always include the mean, for comparison."""
    if risks is None:
        risks = _USUAL_MEASURES
    elif isinstance(risks, str | RiskMeasure):
        risks = [risks]
    measures = distinct_measures(risks)
    if not measures:
        raise ValueError("There is nothing to choose from: risks is empty.")
    return measures, measures if any(map(is_neutral, measures)) else [Mean(), *measures]


@dataclass(frozen=True, eq=False)
class ValidationResults(Generic[H]):
    """Compares plans and baselines that were replayed on the same held-out records."""

    scorer: Scorer[H]
    measures: list[RiskMeasure]  # those that may be chosen
    candidates: list[Candidate[H]]

    def score(self, candidate: Candidate[H]) -> float:
        return self.scorer.score(candidate.held_out)

    @property
    def plans(self) -> list[Planned[H]]:
        return [each for each in self.candidates if isinstance(each, Planned)]

    @property
    def baselines(self) -> list[Baseline[H]]:
        return [each for each in self.candidates if isinstance(each, Baseline)]

    @property
    def eligible(self) -> list[Planned[H]]:
        """The plans that may be chosen."""
        return [each for each in self.plans if each.risk in self.measures]

    @cached_property
    def neutral(self) -> Planned[H]:
        """The best risk-neutral plan."""
        return min((each for each in self.plans if is_neutral(each.risk)), key=self.score)

    @cached_property
    def best_plan(self) -> Planned[H]:
        """The eligible plan with the least score. A scorer that aims at the mean asks for a clear lead."""
        best, neutral = min(self.eligible, key=self.score), self.neutral
        if self.scorer.aims_at_the_mean and neutral in self.eligible and not self._clearly_beats(best, neutral):
            return neutral
        return best

    @cached_property
    def best_baseline(self) -> Baseline[H] | None:
        return min(self.baselines, key=self.score, default=None)

    @cached_property
    def chosen(self) -> Candidate[H]:
        """The best plan, unless a built-in baseline clearly beats it."""
        baselines = [each for each in self.baselines if each.is_built_in and not each.objection]
        winners = [each for each in baselines if self._clearly_beats(each, self.best_plan)]
        return min(winners, key=self.score) if winners else self.best_plan

    def _clearly_beats(self, one: Candidate[H], other: Candidate[H]) -> bool:
        is_ahead = self.score(one) < self.score(other) and not self.scorer.is_extrapolated(one.held_out)
        return is_ahead and self.lead([one], [other]) >= CLEAR_LEAD

    def lead(self, ours: Sequence[Candidate[H]], theirs: Sequence[Candidate[H]]) -> float:
        """The share of resamples in which the best of `ours` beats the best of `theirs`."""
        return float(np.mean(self._scores_of_the_best(ours, pessimistic=True) < self._scores_of_the_best(theirs)))

    def _scores_of_the_best(self, candidates: Sequence[Candidate[H]], pessimistic: bool = False) -> Floats:
        """By resample, the out-of-bag score of the candidate that is best in the bag.

        The best of many scores is optimistic. This is the bootstrap bias-corrected cross-validation of Tsamardinos,
        Greasidou and Borboudakis (2018).
        """
        best = np.argmin([self.scorer.in_bag(each.held_out) for each in candidates], axis=0)
        scores = np.array([self.scorer.out_of_bag(each.held_out, pessimistic) for each in candidates])
        return np.asarray(scores[best, np.arange(len(best))])

    @property
    def gain(self) -> float:
        """How much lower the best plan's score is than the best risk-neutral plan's."""
        return self.score(self.neutral) - self.score(self.best_plan)

    @cached_property
    def gains(self) -> Floats:
        """The out-of-bag `gain` in each resample."""
        if self.best_plan is self.neutral:
            return np.zeros(1)
        neutral_plans = [each for each in self.plans if is_neutral(each.risk)]
        return self._scores_of_the_best(neutral_plans) - self._scores_of_the_best(self.eligible)

    @property
    def confidence(self) -> float:
        """The share of resamples in which the gain is positive."""
        return float(np.mean(self.gains > 0))

    @cached_property
    def gain_interval(self) -> tuple[float, float]:
        """A percentile interval for the gain.

        The records out of the bag seldom hold a disaster, so the upper end is at least that of the scorer's margin.
        """
        neutral, best = self.neutral.held_out, self.best_plan.held_out
        margin = self.scorer.margin(best, float(np.std(self.scorer.in_bag(neutral) - self.scorer.in_bag(best))))
        low, high = np.quantile(self.gains, INTERVAL_QUANTILES)
        return float(low), float(max(high, self.gain + margin))

    @cached_property
    def rows(self) -> list[Row]:
        """The choice's table, with a row for each candidate."""
        return [self._row(each) for each in self.candidates]

    def _row(self, candidate: Candidate[H]) -> Row:
        row: Row = {"risk": candidate.name, "regimes": None}
        if isinstance(candidate, Planned):
            row = {"risk": name_of(candidate.risk), "regimes": candidate.regimes}
        row |= self.scorer.estimates(candidate.held_out)
        return row | {"chosen": candidate is self.chosen, "rival": isinstance(candidate, Baseline)}
