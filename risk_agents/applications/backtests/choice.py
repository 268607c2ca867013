"""The result of choosing a risk level, and its recommendation in words."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from risk_agents._types import FilePath
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.results import CLEAR_LEAD, Baseline, H, ValidationResults
from risk_agents.risk.base import RiskMeasure

if TYPE_CHECKING:
    import polars as pl

P = TypeVar("P")


class Choice(Generic[P]):
    """The rule that a `choose` recommends. Printing it gives the `summary`.

    A score is `weight * tail + (1 - weight) * mean` of the held-out periods' costs, so lower is better. For a fleet
    it is the cost for a unit of age, and `Maintenance.choose` names the columns of the table.

    Attributes:
        plan: The chosen candidate, fitted on all the records. That is the best plan, or a built-in baseline if one
            beats it in 90% of bootstrap resamples.
    """

    def __init__(
        self, _plan: P, _results: ValidationResults[Any], _sections: Callable[[], Sequence[str]], _summary: str = ""
    ) -> None:
        self.plan, self._results = _plan, _results
        self._sections = _sections  # makes the application's part of the report, as HTML
        self._summary = _summary  # if empty, the `verdict` is worked out on first use

    @property
    def risk(self) -> RiskMeasure:
        """The measure of the best plan, also where a baseline is chosen."""
        return self._results.best_plan.risk

    @property
    def regimes(self) -> int:
        """The number of regimes of the best plan."""
        return self._results.best_plan.regimes

    @property
    def table(self) -> "pl.DataFrame":
        """By candidate: `risk`, `regimes`, the held-out `mean` and `score`, `chosen` and `rival`.

        `mean_low` and `mean_high` are the ends of a 90% interval. A baseline's row has `rival` true, its name under
        `risk`, and no `regimes`. A history's table also has `tail` and `worst`; and an inventory's `fill_rate`,
        `mean_stock`, and the `lost_sales` and `waste` of a period.
        """
        import polars as pl

        return pl.DataFrame(self._results.rows, infer_schema_length=None)

    @property
    def gain(self) -> float:
        """How much lower the best plan's held-out score is than that of the best risk-neutral plan."""
        return self._results.gain

    @property
    def gain_interval(self) -> tuple[float, float]:
        """A 90% bootstrap interval for the true gain, corrected for the bias of selecting the best of many."""
        return self._results.gain_interval

    @property
    def confidence(self) -> float:
        """The share of bootstrap resamples in which choosing again gains on the out-of-bag periods."""
        return self._results.confidence

    @property
    def best_rival(self) -> str | None:
        """The name of the baseline with the least held-out score; None without baselines."""
        baseline = self._results.best_baseline
        return None if baseline is None else baseline.name

    @property
    def beats_rivals(self) -> bool | None:
        """Whether the best plan's held-out score is below that of every baseline; None without baselines."""
        baseline, score = self._results.best_baseline, self._results.score
        return None if baseline is None else score(self._results.best_plan) < score(baseline)

    @property
    def summary(self) -> str:
        """The recommendation, in words."""
        self._summary = self._summary or verdict(self._results)
        return self._summary

    def write_report(self, path: FilePath, *, title: str = "How cautious to be", notes: Sequence[str] = ()) -> None:
        """Write the summary, the table and plots of the held-out periods as one self-contained HTML page.

        Args:
            title: The page's heading.
            notes: Remarks to show above the results.
        """
        self._write_report(path, title, notes, [])

    def _write_report(self, path: FilePath, title: str, notes: Sequence[str], opening: Sequence[str]) -> None:
        """As `write_report`, with the HTML of `opening` before the summary."""
        from risk_agents._pages import tag, write_page

        top = [tag("p", self.summary, "lead"), *(tag("p", note, "note") for note in notes)]
        write_page(path, title, [*opening, *top, *self._sections()])

    def __repr__(self) -> str:
        return f"Choice({self._results.chosen.name})"

    def __str__(self) -> str:
        return self.summary


def verdict(results: ValidationResults[H], with_setting: bool = True) -> str:
    """The recommendation, in words. It begins with the user's own baseline, if that wins."""
    chosen, baseline = results.chosen, results.best_baseline
    own = min((each for each in results.baselines if not each.is_built_in), key=results.score, default=None)
    if own and results.score(own) <= results.score(chosen):
        advice = _baseline_sentences(results, own, "Keep to")
        if isinstance(chosen, Baseline):
            return f"{advice} Of ours, the best is the baseline {chosen.name}."
        return f"{advice} {_plan_sentences(results, 'The best plan is')}"
    if isinstance(chosen, Baseline):
        return _baseline_sentences(results, chosen, "Use", with_setting)
    if baseline is None:
        return _plan_sentences(results, "Use")

    ours, theirs = results.score(chosen), results.score(baseline)
    if ours < theirs:
        beating = f", which beats the best baseline, {baseline.name}, with {_scores(ours, theirs)}"
        lead = results.lead([chosen] if results.scorer.aims_at_the_mean else results.eligible, results.baselines)
        return f"{_plan_sentences(results, 'Use', beating)} The lead over {baseline.name} {_holds(lead)}."
    advice = _plan_sentences(results, "Use")
    if ours == theirs:
        return f"{advice} The baseline {baseline.name} does as well."
    if baseline.objection:
        objection = baseline.objection
    elif results.scorer.is_extrapolated(baseline.held_out):
        objection = "that score is extrapolated"
    else:
        objection = f"its lead {_holds(results.lead([baseline], [chosen]))}"
    return f"{advice} The baseline {baseline.name} has {_scores(theirs, ours)}, but {objection}."


def _baseline_sentences(
    results: ValidationResults[H], baseline: Baseline[H], opening: str, with_setting: bool = True
) -> str:
    """Recommends a baseline that does at least as well as the best plan."""
    ours, theirs = results.score(results.best_plan), results.score(baseline)
    setting = f" Its best setting is {baseline.setting}." if baseline.setting and with_setting else ""
    advice = f"{opening} the baseline, {baseline.name}"
    if ours == theirs:
        return f"{advice}: it does as well as any plan, with a score of {rounded(ours)}.{setting}"
    beaten = "every plan" if theirs < min(map(results.score, results.eligible)) else "the plan"
    lead = results.lead([baseline], [results.best_plan])
    return f"{advice}: it beats {beaten}, with {_scores(theirs, ours)}. Its lead {_holds(lead)}.{setting}"


def _plan_sentences(results: ValidationResults[H], opening: str, beating: str = "") -> str:
    """Recommends the best plan, and compares it with the risk-neutral one. `beating` follows the plan's name."""
    best, scorer = results.best_plan, results.scorer
    if best is results.neutral:
        regimes = f", with {best.regimes} regimes" if best.regimes > 1 else ""
        opening = "Stay" if opening == "Use" else opening
        better = "clearly better" if scorer.aims_at_the_mean else "better"
        sample = scorer.describe_sample(best.held_out)
        return f"{opening} risk-neutral{regimes}{beating}: no cautious plan did {better} on the {sample}."
    effect = scorer.describe_effect(best.held_out, results.neutral.held_out)
    if results.gain <= 0:
        return f"No measure given beat the risk-neutral plan; the best was {best.name}{beating}: {effect}."
    return f"{opening} {best.name}{beating}: {effect}. The gain {_holds(results.confidence)}."


def _scores(one: float, other: float) -> str:
    return f"a score of {rounded(one)} against {rounded(other)}"


def _holds(share: float) -> str:
    caveat = "" if share >= CLEAR_LEAD else ", so it may well be luck"
    return f"holds in {math.floor(100 * share)}% of bootstrap resamples{caveat}"
