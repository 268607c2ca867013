"""The report on a fleet's choice."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from risk_agents._figures import literal, panels
from risk_agents._pages import image, tag
from risk_agents.applications.backtests.report import BASELINE, CHOSEN, NEUTRAL, OTHER, candidate_section
from risk_agents.applications.backtests.results import ValidationResults
from risk_agents.applications.maintenance.health import IndexFit
from risk_agents.applications.maintenance.lifetimes import Weibull
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.applications.maintenance.plan import MaintenancePlan
from risk_agents.applications.maintenance.replay import MaintenanceBacktest, ProductLimit, cost_of, ends_at_age
from risk_agents.applications.maintenance.rules import Costs, Learned, Rule
from risk_agents.applications.maintenance.validation import cost_curve

_MOST_LINES = 100


def sections(
    results: ValidationResults[MaintenanceBacktest], plan: MaintenancePlan, lives: Lives, costs: Costs, learned: Learned
) -> list[str]:
    """The report's sections, as HTML."""
    rule = plan._rule
    fit = learned.fit if rule.health else None
    name, sign = fit.health.name(lives.names) if fit else ("age", 1)
    words = f"The plan: {plan}."
    if lives.names and learned.rules[0].health is None and not fit:
        words += " The readings say no more than age."
    plot = _plot_paths(lives, fit, rule, name, sign) if fit else _plot_survival(lives, rule)
    method = "Costs are for a unit of age, from five-fold cross-validation by unit. Intervals allow for censoring."
    return [
        *candidate_section(results, method),
        tag("h2", "The rule"),
        tag("p", words),
        image(plot, f"The rule on {name}"),
        tag("h2", "Cost against the threshold"),
        tag("p", "Each point replays every unit under one threshold. Picked from so many, the lowest is optimistic."),
        image(_plot_cost_curve(lives, costs, fit, rule, name, sign), "The cost of each threshold"),
    ]


def _plot_paths(lives: Lives, fit: IndexFit, rule: Rule, name: str, sign: int) -> Figure:
    """Each unit's index against its age, with the rule's limit."""
    figure, (panel,) = panels(1, 9, 3.8)
    shown = np.arange(len(lives)) % math.ceil(len(lives) / _MOST_LINES) == 0
    points = np.column_stack([lives.age, sign * fit.values])
    paths = [path[:: 1 + len(path) // 300] for path in np.split(points, lives.first[1:])]
    label = "a unit" if shown.all() else f"{shown.sum()} of the units"
    panel.add_collection(LineCollection([paths[i] for i in np.flatnonzero(shown)], color=OTHER, lw=0.5, label=label))
    for which, marker, colour, label in (
        (lives.failed, "x", NEUTRAL, "failed"),
        (~lives.failed, ".", BASELINE, "censored"),
    ):
        if which.any():
            panel.plot(*points[lives.last[shown & which]].T, marker, color=colour, label=label)
    if np.isfinite(rule.limit):
        panel.axhline(sign * rule.limit, color=CHOSEN, label="replace from here")
    panel.set(xlabel="age", ylabel=literal(name))
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _plot_survival(lives: Lives, rule: Rule) -> Figure:
    """The Kaplan-Meier curve and the Weibull fit, with the replacement age."""
    figure, (panel,) = panels(1, 9, 3.4)
    estimator, ages = ProductLimit(ends_at_age(lives, np.inf)), np.linspace(0, lives.end.max(), 300)
    survival = estimator.survival(np.ones(len(lives)))[np.searchsorted(estimator.ages, ages, "right")]
    panel.step(ages, survival, where="post", color=OTHER, label="Kaplan-Meier")
    assert isinstance(rule.hazard, Weibull)
    panel.plot(ages, np.exp(-rule.hazard.cumulative_hazard(ages)), color=NEUTRAL, label="Weibull fit")
    if np.isfinite(rule.limit):
        panel.axvline(rule.limit, color=CHOSEN, label="replace here")
    panel.set(xlabel="age", ylabel="share that survives", ylim=(0, 1.02))
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def _plot_cost_curve(lives: Lives, costs: Costs, fit: IndexFit | None, rule: Rule, name: str, sign: int) -> Figure:
    """The replayed cost against the threshold on the index or the age."""
    figure, (panel,) = panels(1, 9, 3.4)
    limits, curve = cost_curve(lives, costs, fit and fit.values)
    run_to_failure = cost_of(ends_at_age(lives, np.inf), costs)
    is_shown = curve < 1.5 * run_to_failure
    panel.plot(sign * limits[is_shown], curve[is_shown], ".-", color=BASELINE, lw=1, markersize=4, label="replayed")
    panel.axhline(run_to_failure, color=OTHER, linestyle=":", label="run to failure")
    if np.isfinite(rule.limit):
        panel.axvline(sign * rule.limit, color=CHOSEN, label="the plan")
    panel.set(xlabel=f"threshold on {literal(name)}", ylabel="cost for a unit of age", ylim=(0, None))
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure
