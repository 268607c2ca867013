"""Cross-validation by unit: the baselines, the replay of a fold, and the scorer."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.backtest import INTERVAL_QUANTILES, Row
from risk_agents.applications.backtests.results import Baseline, Candidate, Planned
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.replay import (
    Ends,
    MaintenanceBacktest,
    cost_of,
    cost_rate,
    ends_at_age,
    ends_at_level,
    ends_of,
)
from risk_agents.applications.maintenance.rules import Costs, Learned, Rule, learn
from risk_agents.risk.base import RiskMeasure

RUN_TO_FAILURE = "run to failure"
_GRID = np.linspace(0.01, 1, 50)


def cost_curve(lives: Lives, costs: Costs, levels: Floats | None = None) -> tuple[Floats, Floats]:
    """A range of limits on the `levels`, or else on the age, and the cost of each on these lives."""
    if levels is None:
        failures = lives.end[lives.failed]
        ages = np.nextafter(np.quantile(failures, np.append(0, _GRID), method="lower"), 0)
        limits, recorded = np.union1d(ages, _GRID * failures.max()), np.unique(lives.end)
        # A failure on record at 4 whole years may have come at 3.1, so an age of 3.9 would not have prevented it.
        following = recorded[np.searchsorted(recorded, limits, "right").clip(0, len(recorded) - 1)]
        limits = np.unique(np.minimum(limits, following - np.diff(recorded).min(initial=np.ptp(recorded))))
        limits = limits[limits > 0]
        return limits, np.array([cost_of(ends_at_age(lives, age), costs) for age in limits])
    peaks = np.maximum.reduceat(np.where(lives.in_time, levels, levels.min()), lives.first)[lives.failed]
    limits = np.union1d(np.quantile(peaks, np.append(0, _GRID), method="lower"), np.quantile(levels, np.sqrt(_GRID)))
    return limits, np.array([cost_of(ends_at_level(lives, levels, limit), costs) for limit in limits])


def _tuned_limit(lives: Lives, costs: Costs, levels: Floats | None = None) -> float:
    """The cheapest limit on these lives; infinite if running to failure is no dearer."""
    limits, curve = cost_curve(lives, costs, levels)
    pays = curve.min(initial=math.inf) < cost_of(ends_at_age(lives, math.inf), costs)
    return float(limits[curve.argmin()]) if pays else math.inf


def baselines(lives: Lives, costs: Costs, learned: Learned) -> dict[str, Rule]:
    """The baselines by name, tuned on these lives. They have no model, and so no average risk."""
    plan, fit = learned.rules[0]._replace(average_risk=math.nan), learned.fit
    by_age = Rule(_tuned_limit(lives, costs), math.nan, plan.interval, learned.lifetimes)
    never = plan._replace(limit=math.inf, by_age=plan.by_age and by_age._replace(limit=math.inf))
    rules = {RUN_TO_FAILURE: never, "best age": by_age}
    if fit:
        limit = _tuned_limit(lives, costs, fit.values)
        rules["tuned threshold"] = Rule(limit, math.nan, plan.interval, fit.hazard, fit.health, by_age)
    return rules


def replay_fold(lives: Lives, costs: Costs, risks: Sequence[RiskMeasure], held_out: Bools) -> list[Candidate[Ends]]:
    """The ends of the held-out units under each measure's plan, and then under the baselines."""
    train, test = lives.take(~held_out).censored_at_outliers(), lives.take(held_out)
    learned = learn(train, costs, risks)
    index = learned.fit.health(test) if learned.fit else None
    plans = [Planned(risk, 1, ends_of(rule, test, index)) for risk, rule in zip(risks, learned.rules, strict=True)]
    rules = baselines(train, costs, learned)
    return [*plans, *(Baseline(name, ends_of(rule, test, index)) for name, rule in rules.items())]


def pooled(folds: Sequence[Ends]) -> Ends:
    """The ends of all folds' units together."""
    return Ends(*map(np.concatenate, zip(*folds, strict=True)))


class FleetScorer:
    """Scores a rule by its cost for a unit of age, with a bootstrap that draws whole units."""

    period = "unit of age"
    aims_at_the_mean = True

    def score(self, held_out: MaintenanceBacktest) -> float:
        return held_out.mean

    def in_bag(self, held_out: MaintenanceBacktest) -> Floats:
        return held_out._cost_draws

    def out_of_bag(self, held_out: MaintenanceBacktest, pessimistic: bool) -> Floats:
        """`pessimistic` adds one failure. Else replacing later would always look cheaper while no unit has failed."""
        shares, lives = held_out._out_of_bag
        if pessimistic:
            shares = held_out._with_one_more_failure(shares)
        return cost_rate(held_out._costs, shares, lives)

    def margin(self, held_out: MaintenanceBacktest, std: float) -> float:
        return NormalDist().inv_cdf(INTERVAL_QUANTILES[1]) * std

    def is_extrapolated(self, held_out: MaintenanceBacktest) -> bool:
        return held_out._is_extrapolated

    def estimates(self, held_out: MaintenanceBacktest) -> Row:
        mean_low, mean_high = held_out.mean_interval
        failures_low, failures_high = held_out.failures_interval
        return {
            "mean": held_out.mean,
            "failures": held_out.failures,
            "life": held_out.life,
            "mean_low": mean_low,
            "mean_high": mean_high,
            "failures_low": failures_low,
            "failures_high": failures_high,
            "score": held_out.mean,
        }

    def format_table(self, rows: list[Row]) -> list[list[str]]:
        lines = [["risk", "cost", "90% interval", "failures in 100", "90% interval", "mean life"]]
        for row in rows:
            cost = [rounded(row["mean"]), f"{rounded(row['mean_low'], 3)} to {rounded(row['mean_high'], 3)}"]
            failures = [f"{row['failures']:.1f}", f"{row['failures_low']:.1f} to {row['failures_high']:.1f}"]
            lines.append([row["risk"], *cost, *failures, rounded(row["life"])])
        return lines

    def describe_sample(self, held_out: MaintenanceBacktest) -> str:
        return f"{held_out._n:,} held-out units"

    def describe_effect(self, cautious: MaintenanceBacktest, neutral: MaintenanceBacktest) -> str:
        return (
            f"it has {cautious.failures:.1f} failures in 100 against {neutral.failures:.1f} under the risk-neutral "
            f"plan, and costs {rounded(cautious.mean)} against {rounded(neutral.mean)}"
        )
