"""Which candidate won, by how much, and how surely."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from risk_agents._types import Floats
from risk_agents.backtests.validation import Candidate, Objective, resampled_gains
from risk_agents.histories.series import Series
from risk_agents.risk.specs import name_of

_SURE = 0.9


class Drawable(Protocol):
    """What a report needs of a plan."""

    def _levels(self, states: list[Any]) -> tuple[str, Floats]:
        """A name, and one number for each state."""

    def _figure(self) -> Any:
        """The policy, as a Matplotlib figure."""


P = TypeVar("P", bound=Drawable)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Generic[P]):
    plan: P
    _series: Series
    _period: int
    _objective: Objective
    _candidates: list[Candidate]
    _chosen: Candidate
    _neutral: Candidate  # the best under the mean

    def _score(self, candidate: Candidate) -> float:
        return float(self._objective(candidate.held_out.totals))

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for each in self._candidates:
            held_out = each.held_out
            figures = {"mean": held_out.mean, "tail": held_out.tail(self._objective.tail), "worst": held_out.worst}
            row = {"risk": name_of(each.risk), "regimes": each.regimes, **figures}
            rows.append(row | {"score": self._score(each), "chosen": each is self._chosen})
        return rows

    @cached_property
    def _gains(self) -> Floats:
        return resampled_gains(self._neutral.held_out.totals, self._chosen.held_out.totals, self._objective)

    @property
    def gain(self) -> float:
        """How much lower the held-out score is than that of the best risk-neutral plan."""
        return self._score(self._neutral) - self._score(self._chosen)

    @property
    def gain_interval(self) -> tuple[float, float]:
        """The middle 90% of the gain, over periods resampled in blocks."""
        low, high = np.quantile(self._gains, [0.05, 0.95])
        return float(low), float(high)

    @property
    def confidence(self) -> float:
        """The share of those resamples in which the gain is positive."""
        return float(np.mean(self._gains > 0))

    @property
    def summary(self) -> str:
        """The recommendation, in words."""
        chosen, neutral, share = self._chosen.held_out, self._neutral.held_out, self._objective.tail
        periods = f"{len(chosen.totals):,} held-out periods"
        if self._chosen is self._neutral:
            regimes = f", with {self._chosen.regimes} regimes" if self._chosen.regimes > 1 else ""
            return f"Stay risk-neutral{regimes}: no cautious plan did better on the {periods}."
        tail, mean = _change(neutral.tail(share), chosen.tail(share)), _change(neutral.mean, chosen.mean)
        effect = f"of {periods}, the worst {100 * share:g}% cost {tail} under the risk-neutral plan, "
        effect += f"and the average one {mean}"
        if self.gain <= 0:
            return f"No measure given beat the risk-neutral plan. The best was {self._chosen.name}: {effect}."
        doubt = "" if self.confidence >= _SURE else ", so it may well be luck"
        return f"Use {self._chosen.name}: {effect}. The gain holds in {self.confidence:.0%} of resamples{doubt}."


def _change(before: float, after: float) -> str:
    return f"{after:.4g} against {before:.4g}"
