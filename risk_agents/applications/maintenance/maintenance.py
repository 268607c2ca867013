"""Replacement rules for a fleet."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from risk_agents._checks import number, warn, warning_once
from risk_agents._progress_bar import title_if
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.choice import Choice, verdict
from risk_agents.applications.backtests.results import Baseline, Candidate, Planned, ValidationResults, measures_of
from risk_agents.applications.backtests.validation import cross_validate
from risk_agents.applications.maintenance.fleet import Fleet, lives_of
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.plan import MaintenancePlan
from risk_agents.applications.maintenance.replay import Ends, MaintenanceBacktest, ProductLimit, ends_at_age, ends_of
from risk_agents.applications.maintenance.rules import Costs, Learned, Rule, in_words, learn
from risk_agents.applications.maintenance.validation import RUN_TO_FAILURE, FleetScorer, baselines, pooled, replay_fold
from risk_agents.labels.labels import named
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean, is_neutral
from risk_agents.risk.specs import as_measure

_FEWEST_FAILURES = 3  # in any fit


class Maintenance:
    """Keep a unit, or replace it with a new one. Every result is a long-run cost for a unit of age.

    Args:
        planned_cost: Of replacing a unit that still works.
        failure_cost: Of a failure, with the replacement that follows it.
    """

    def __init__(self, planned_cost: float, failure_cost: float) -> None:
        given = {"planned_cost": planned_cost, "failure_cost": failure_cost}
        self._costs = Costs(*(number(name, cost, 0, ends="()") for name, cost in given.items()))

    def plan(self, fleet: Fleet, risk: RiskMeasure | str = "mean") -> MaintenancePlan:
        """The rule with the least average risk: on a health index, or on age where readings say no more than that.

        Raises:
            ValueError: The fleet has fewer than three failures.
        """
        lives, measure = _lives_with_failures(fleet, _FEWEST_FAILURES).censored_at_outliers(), as_measure(risk)
        return MaintenancePlan(learn(lives, self._costs, [measure]).rules[0], measure, lives.names)

    def backtest(self, plan: MaintenancePlan | float, fleet: Fleet) -> MaintenanceBacktest:
        """Replay a plan, or a replacement age, on units that did not shape it. `math.inf` runs them to failure.

        Raises:
            ValueError: No unit fails or comes due.
        """
        if isinstance(plan, MaintenancePlan):
            ends = ends_of(plan._rule, plan._lives_of(fleet))
        else:
            lives = lives_of(fleet)
            ends = ends_at_age(lives, plan if plan == math.inf else number("The age", plan, 0, ends="()"))
        result = MaintenanceBacktest(ends, self._costs)
        if result._is_extrapolated:
            warn(
                f"Under the rule, {result._extrapolated / result.life:.0%} of the mean life lies past the oldest age "
                "on record, and is extrapolated by a Weibull fit. Wear that sets in later cannot be seen."
            )
        return result

    def choose(
        self,
        fleet: Fleet,
        *,
        risks: Iterable[RiskMeasure | str] | None = None,
        n_jobs: int | None = None,
        progress_bar: bool | None = None,
    ) -> Choice[MaintenancePlan]:
        """Choose a measure by five-fold cross-validation by unit, and plan with it on the whole fleet.

        The plan under `mean`, if that is among `risks`, stands unless another plan or a baseline is cheaper in 90% of
        bootstrap resamples.

        The baselines are "run to failure", "best age" and, with readings, "tuned threshold". The choice's `table` has
        `risk`; `mean` (also the `score`), `failures` and `life`, as in `MaintenanceBacktest`; the ends of their
        intervals, `mean_low` to `failures_high`; `chosen` and `rival`. The keywords are those of `System.choose`.

        Raises:
            ValueError: The fleet has fewer than four failures.
        """
        lives, costs = _lives_with_failures(fleet, _FEWEST_FAILURES + 1), self._costs
        measures, tried = measures_of(risks)
        with warning_once():
            evaluate, title = partial(replay_fold, lives, costs, tried), title_if("Choosing", progress_bar)
            candidates = cross_validate({"the plans": evaluate}, lives.folds(), pooled, n_jobs, title)

            # Each candidate is fitted again on the whole fleet, in the order of `replay_fold`.
            train = lives.censored_at_outliers()
            learned = learn(train, costs, tried)
            fitted = [*learned.rules, *baselines(train, costs, learned).values()]
            rules = _with_backtests(dict(zip(candidates, fitted, strict=True)), costs, measures, lives.names)
            results = ValidationResults(FleetScorer(), measures, list(rules))
            chosen, rule = results.chosen, rules[results.chosen]
            if isinstance(chosen, Baseline):
                plan = MaintenancePlan(rule._replace(average_risk=chosen.held_out.mean), Mean(), lives.names)
            else:
                plan = MaintenancePlan(rule, chosen.risk, lives.names)
            _warn_if_youth_is_unseen(lives, plan, chosen.held_out)
        sections = partial(_report_sections, results, plan, train, costs, learned)
        return Choice(plan, results, sections, _summary(results, plan, lives))

    def __repr__(self) -> str:
        return f"Maintenance(planned_cost={self._costs.planned:g}, failure_cost={self._costs.failure:g})"


def _lives_with_failures(fleet: Fleet, least: int) -> Lives:
    """The fleet's lives. Raises unless it has `least` failures to learn from."""
    lives = lives_of(fleet)
    if lives.names and len(lives.age) == len(lives) and lives.failed.any():
        raise ValueError(
            "Each unit has one row, but a reading can only foretell a failure from an earlier row. Add a row for each "
            "inspection, or leave out the readings. For a fixed trait, plan each group apart, with where= (--where)."
        )
    failed = fleet._units.take(np.flatnonzero(lives.has_usable_failure))
    if len(failed) < least:
        which = f" ({named('unit', failed)})" if len(failed) else ""
        kind = "after an inspection" if lives.names else "while under observation"
        raise ValueError(
            f"Too few failures to learn from: {len(failed)} of {len(lives):,} units failed {kind}{which}, and it "
            f"takes {least}. Check the column for failed, or add the records of like units."
        )
    return lives


def _with_backtests(
    rules: dict[Candidate[Ends], Rule], costs: Costs, measures: list[RiskMeasure], readings: list[str]
) -> dict[Candidate[MaintenanceBacktest], Rule]:
    """The candidates with their pooled ends turned into backtests, each with its rule.

    Where every unit enters late, a rule may replace before any unit is seen. Such a candidate is left out.
    """
    never = next(each.held_out for each in rules if each.name == RUN_TO_FAILURE)
    kept: dict[Candidate[MaintenanceBacktest], Rule] = {}
    left_out = []
    for candidate, rule in rules.items():
        # A rule that never replaces has that baseline's results, whatever the folds' rules did.
        ends = never if rule.limit == math.inf else candidate.held_out
        if not ProductLimit(ends).events:
            left_out.append(candidate.name)
            continue
        backtest = MaintenanceBacktest(ends, costs)
        if isinstance(candidate, Planned):
            kept[Planned(candidate.risk, 1, backtest)] = rule
        else:
            setting = "" if candidate.name == RUN_TO_FAILURE else f"to {in_words(rule.limit, rule.health, readings)}"
            kept[Baseline(candidate.name, backtest, setting)] = rule
    if left_out:
        problem = f"No held-out unit was seen as young as the age of replacement under {', '.join(left_out)}"
        risks = [each.risk for each in kept if isinstance(each, Planned)]
        if not any(map(is_neutral, risks)) or not any(risk in measures for risk in risks):
            raise ValueError(f"{problem}, so there is nothing to choose by. `plan` gives a rule from the fit alone.")
        warn(f"{problem}; left out of the choice.")
    return kept


def _summary(results: ValidationResults[MaintenanceBacktest], plan: MaintenancePlan, lives: Lives) -> str:
    """The plan and its held-out cost in words. The verdict follows, unless the records cannot test the plan."""
    own, oldest = results.chosen.held_out, lives.end.max()
    if own._is_extrapolated or oldest < (plan.replacement_age or 0) < math.inf:
        return (
            f"The plan: {plan}. The records cannot test it, since no unit is older than {rounded(oldest)}. Its "
            "figures are extrapolated by a Weibull fit, which cannot see wear that sets in later."
        )
    low, high = (rounded(x, 3) for x in own.mean_interval)
    return (
        f"The plan: {plan}. On held-out units it costs {rounded(own.mean)} for a unit of age (90% interval {low} to "
        f"{high}), and {own.failures:.1f} of 100 lives end in failure. {verdict(results, with_setting=False)}"
    )


def _warn_if_youth_is_unseen(lives: Lives, plan: MaintenancePlan, result: MaintenanceBacktest) -> None:
    if lives.entry.min() > min(result.life / 3, plan.replacement_age or math.inf):
        warn(f"No unit was seen before the age of {lives.entry.min():g}, so the replays count no failure until then.")


def _report_sections(
    results: ValidationResults[MaintenanceBacktest], plan: MaintenancePlan, lives: Lives, costs: Costs, learned: Learned
) -> list[str]:
    from risk_agents.applications.maintenance.report import sections  # which loads Matplotlib

    return sections(results, plan, lives, costs, learned)
