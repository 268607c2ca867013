"""Replacement rules for a fleet."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from risk_agents._checks import number, warn, warning_once
from risk_agents._progress_bar import title_if
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.results import Baseline, Candidate, Objective, measures_of
from risk_agents.applications.backtests.validation import run_all
from risk_agents.applications.maintenance.fleet import Fleet, lives_of
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.plan import MaintenancePlan
from risk_agents.applications.maintenance.replay import Ends, MaintenanceBacktest, ProductLimit, ends_at_age, ends_of
from risk_agents.applications.maintenance.rules import Costs, Learned, in_words, learn
from risk_agents.applications.maintenance.validation import replay_fold, tuned_limit
from risk_agents.applications.maintenance.verdict import FleetChoice, FleetResults
from risk_agents.labels.labels import named
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import is_neutral
from risk_agents.risk.specs import as_measure

_FEWEST_FAILURES = 3  # in any fit
_NOTABLE = 0.1  # of the mean life


class Maintenance:
    """Keep a unit, or replace it with a new one. Every figure is a long-run cost for a unit of age.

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
        lives, measure = _enough(fleet, _FEWEST_FAILURES), as_measure(risk)
        return MaintenancePlan(learn(lives, self._costs, [measure]).rules[0], measure, lives.names)

    def backtest(self, plan: MaintenancePlan | float, fleet: Fleet) -> MaintenanceBacktest:
        """Replay a plan, or a replacement age, on units that did not shape it. `math.inf` runs them to failure.

        Raises:
            ValueError: No unit fails or comes due.
        """
        if isinstance(plan, MaintenancePlan):
            ends = ends_of(plan._rule, plan._lives_of(fleet))
        else:
            ends = ends_at_age(lives_of(fleet), plan if plan == math.inf else number("The age", plan, 0, ends="()"))
        _warn_if_extrapolated("the rule", result := MaintenanceBacktest(ends, self._costs))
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

        The least held-out cost wins, but `mean`, if it is among `risks`, stands unless it loses in 90% of bootstrap
        resamples.

        The baselines are "run to failure", "best age" and, with readings, "tuned threshold". The choice's `table` has
        `risk`; `mean` (also the `score`), `failures` and `life`, as in `MaintenanceBacktest`; the ends of their
        intervals, `mean_low` to `failures_high`; `chosen` and `rival`. The keywords are those of `System.choose`.

        Raises:
            ValueError: The fleet has fewer than four failures.
        """
        lives, costs, (measures, tried) = _enough(fleet, _FEWEST_FAILURES + 1), self._costs, measures_of(risks)
        with warning_once():
            calls = [partial(replay_fold, lives, held_out, costs, tried) for held_out in lives.folds()]
            by_fold = run_all(calls, n_jobs, title_if("Choosing", progress_bar))
            pooled = [Ends(*map(np.concatenate, zip(*ends, strict=True))) for ends in zip(*by_fold, strict=True)]
            learned = learn(lives, costs, tried)
            entries = [*(Candidate(risk, 1, None) for risk in tried), *_baselines(lives, costs, learned)]
            candidates, baselines = _judged(entries, pooled, costs, measures)
            results = FleetResults(Objective(1, 0), measures, candidates, baselines, "unit of age")
            chosen = results.chosen
            plan = MaintenancePlan(learned.rules[tried.index(chosen.risk)], chosen.risk, lives.names)
            _warn_if_extrapolated("the plan", chosen.held_out)
            _warn_if_youth_is_unseen(lives, plan, chosen.held_out)
        return FleetChoice(plan, results, partial(_report_sections, results, plan, lives, costs, learned))

    def __repr__(self) -> str:
        return f"Maintenance(planned_cost={self._costs.planned:g}, failure_cost={self._costs.failure:g})"


def _enough(fleet: Fleet, least: int) -> Lives:
    lives = lives_of(fleet)
    if (count := lives.teaches.sum()) < least:
        which = f" ({named('unit', fleet._units.take(np.flatnonzero(lives.teaches)))})" * bool(count)
        kind = "after an inspection" if lives.names else "while under observation"
        raise ValueError(
            f"Too few failures to learn from: {count} of {len(lives):,} units failed {kind}{which}, and it takes "
            f"{least}. Check the column for failed, or add the records of like units."
        )
    return lives


def _baselines(lives: Lives, costs: Costs, learned: Learned) -> list[Baseline]:
    """In the order of `replay_fold`, with their rules on the whole fleet."""
    rules = {"run to failure": "", "best age": in_words(tuned_limit(lives, costs), None, [])}
    if fit := learned.fit:
        rules["tuned threshold"] = in_words(tuned_limit(lives, costs, fit.values), fit.health, lives.names)
    return [Baseline(name, None, rule) for name, rule in rules.items()]


def _judged(
    entries: list[Any], pooled: list[Ends], costs: Costs, measures: list[RiskMeasure]
) -> tuple[list[Candidate], list[Baseline]]:
    """Those that can be replayed. Where every unit enters late, a rule may replace before any is seen."""
    kept, left_out = [], []
    for entry, ends in zip(entries, pooled, strict=True):
        if ProductLimit(ends).events:
            kept.append(replace(entry, held_out=MaintenanceBacktest(ends, costs)))
        else:
            left_out.append(entry.name)
    candidates = [each for each in kept if isinstance(each, Candidate)]
    if unseen := ", ".join(left_out):
        problem = f"No held-out unit was seen as young as the age of replacement under {unseen}"
        if not any(is_neutral(each.risk) for each in candidates) or not any(x.risk in measures for x in candidates):
            raise ValueError(f"{problem}, so there is nothing to choose by. `plan` gives a rule from the fit alone.")
        warn(f"{problem}; left out of the choice.")
    return candidates, kept[len(candidates) :]


def _warn_if_extrapolated(whose: str, result: MaintenanceBacktest) -> None:
    if (share := result._extrapolated / result.life) > _NOTABLE:
        warn(
            f"Under {whose}, {share:.0%} of the mean life lies past the oldest age on record, and is extrapolated by a "
            "Weibull fit. Wear that sets in later cannot be seen."
        )


def _warn_if_youth_is_unseen(lives: Lives, plan: MaintenancePlan, result: MaintenanceBacktest) -> None:
    if lives.entry.min() > min(result.life / 3, plan.replacement_age or math.inf):
        warn(f"No unit was seen before the age of {lives.entry.min():g}, so the replays count no failure until then.")


def _report_sections(
    results: FleetResults, plan: MaintenancePlan, lives: Lives, costs: Costs, learned: Learned
) -> list[str]:
    from risk_agents.applications.maintenance.report import sections  # which loads Matplotlib

    return sections(results, plan, lives, costs, learned)
