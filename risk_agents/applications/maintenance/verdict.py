"""Plans and baselines on the same held-out units, in figures and in words."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._types import Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.results import Baseline, Candidate, ValidationResults
from risk_agents.applications.backtests.wording import SURE, holds
from risk_agents.applications.maintenance.plan import MaintenancePlan


class FleetResults(ValidationResults):
    """The score is the cost for a unit of age, and the bootstrap draws units."""

    def score(self, entry: Candidate | Baseline) -> float:
        return float(entry.held_out.mean)

    @cached_property
    def chosen(self) -> Candidate:
        """The risk-neutral plan aims at this very score, so another must beat it by more than a failure or two."""
        best, neutral = min(self._eligible, key=self.score), self.neutral
        if best is neutral or neutral not in self._eligible:
            return best
        return best if np.mean(best.held_out._cost_draws < neutral.held_out._cost_draws) >= SURE else neutral

    @cached_property
    def gain_interval(self) -> tuple[float, float]:
        low, high = np.quantile(self.gains, [0.05, 0.95])
        return float(low), float(high)

    def _out_of_bag_gains(self, others: Sequence[Candidate | Baseline]) -> Floats:
        return _selected(others) - _selected([self.chosen] if self.chosen is self.neutral else self._eligible)

    def rows(self) -> list[dict[str, Any]]:
        entries: list[Candidate | Baseline] = [*self.candidates, *self.baselines]
        return [
            {"risk": each.name, "mean": (own := each.held_out).mean, "failures": own.failures, "life": own.life}
            | dict(zip(("mean_low", "mean_high"), own.mean_interval, strict=True))
            | dict(zip(("failures_low", "failures_high"), own.failures_interval, strict=True))
            | {"score": own.mean, "chosen": each is self.chosen, "rival": isinstance(each, Baseline)}
            for each in entries
        ]


def _selected(entries: Sequence[Candidate | Baseline]) -> Floats:
    """By resample, the out-of-bag cost of the one that is best in the bag."""
    best = np.argmin([each.held_out._cost_draws for each in entries], axis=0)
    return np.asarray(np.array([each.held_out._out_of_bag for each in entries])[best, np.arange(len(best))])


def cells(results: ValidationResults) -> list[list[str]]:
    """The table under its header."""
    lines = [["risk", "cost", "90% interval", "failures in 100", "90% interval", "mean life"]]
    for row in results.rows():
        cost = [rounded(row["mean"]), f"{rounded(row['mean_low'], 3)} to {rounded(row['mean_high'], 3)}"]
        failures = [f"{row['failures']:.1f}", f"{row['failures_low']:.1f} to {row['failures_high']:.1f}"]
        lines.append([row["risk"], *cost, *failures, rounded(row["life"])])
    return lines


class FleetChoice(Choice[MaintenancePlan]):
    def _cells(self) -> list[list[str]]:
        return cells(self._results)

    @property
    def summary(self) -> str:
        results, own = self._results, self._results.chosen.held_out
        low, high = (rounded(x, 3) for x in own.mean_interval)
        rule = (
            f"The plan, under {results.chosen.name}: {self.plan}. On held-out units it costs {rounded(own.mean)} for a "
            f"unit of age (90% interval {low} to {high}), and {own.failures:.1f} of 100 lives end in failure."
        )
        return f"{rule} {_on_the_baseline(results)} {_on_caution(results)}".rstrip()


def _on_the_baseline(results: ValidationResults) -> str:
    baseline, ours = results.best_baseline, results.chosen.held_out.mean
    assert baseline is not None
    theirs, gains = baseline.held_out.mean, results.baseline_gains
    if np.isclose(ours, theirs, rtol=1e-9, atol=0):
        return f"The best baseline, {baseline.name}, costs the same."
    if ours < theirs:
        return f"It beats the best baseline, {baseline.name}, at {rounded(theirs)}; the lead {holds(gains)}."
    rule = f" ({baseline.setting})" * bool(baseline.setting)
    return f"The baseline {baseline.name}{rule} beats it, at {rounded(theirs)}; its lead {holds(-gains)}."


def _on_caution(results: ValidationResults) -> str:
    """Of the chosen plan if that is cautious and saves failures, and else of the one with the fewest."""
    neutral, cautious = results.neutral.held_out, [each for each in results.candidates if each is not results.neutral]
    if not cautious:
        return ""
    safer = [each for each in cautious if each.held_out.failures < neutral.failures - 0.05]
    best = min(safer or cautious, key=lambda x: (x is not results.chosen, x.held_out.failures, x.held_out.mean))
    own, change = best.held_out, best.held_out.mean / neutral.mean - 1
    price = f"{abs(change):.1%} {'more' if change > 0 else 'less'} cost" if abs(change) > 5e-4 else "the same cost"
    effect = f"{best.name} has {own.failures:.1f} in 100 against the risk-neutral {neutral.failures:.1f}, at {price}"
    if not safer:
        later = " It replaces later, not sooner." * (own.life > neutral.life)
        return f"Caution prevented no failures: {effect}.{later}"
    return f"Caution prevented failures: {effect}. The drop {holds(neutral._draws[0] - own._draws[0])}."
