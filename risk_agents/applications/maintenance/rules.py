"""The paper's machine replacement, with age or a health index as the state of wear, and the rules that it gives."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.maintenance.health import Hazard, HealthIndex, IndexFit, fit_index
from risk_agents.applications.maintenance.lifetimes import Weibull, fit_lifetimes
from risk_agents.applications.maintenance.lives import Lives
from risk_agents.mdp.model import MDP
from risk_agents.planning.linear import one_blas_thread
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean, is_neutral
from risk_agents.risk.specs import name_of

_BINS, _AGES = 60, 300
_OLDEST = 7.0  # a cumulative hazard, which one life in a thousand reaches


class Costs(NamedTuple):
    planned: float
    failure: float


class Rule(NamedTuple):
    """Replace once the index, or without one the age, reaches the limit."""

    limit: float
    average_risk: float  # in the model, for a unit of age
    interval: float  # the usual one between inspections; 0 for lifetimes alone
    hazard: Hazard | Weibull
    health: HealthIndex | None = None
    by_age: "Rule | None" = None  # with an index: for a unit that has had no reading

    def levels(self, lives: Lives, index: Floats | None = None) -> Floats:
        """By row, the value to compare with the limit. `index` is the health index, if the caller has it already."""
        if self.health is None:
            return lives.age
        index = self.health(lives) if index is None else index
        if self.by_age is None:
            return index
        return np.where(lives.is_unread, np.where(lives.age >= self.by_age.limit, self.limit, -np.inf), index)


def in_words(limit: float, index: HealthIndex | None, readings: list[str]) -> str:
    """A rule as an instruction, such as "replace at the age of 40"."""
    if limit == math.inf:
        return "run to failure"
    if index is None:
        return f"replace at the age of {rounded(limit)}"
    name, sign = index.name(readings)
    return f"replace once {name} {'reaches' if sign > 0 else 'falls to'} {rounded(sign * limit)}"


class Learned(NamedTuple):
    rules: list[Rule]  # by measure
    fit: IndexFit | None  # the best index that the readings give, even if age is better
    lifetimes: Weibull


@one_blas_thread()
def learn(lives: Lives, costs: Costs, risks: Sequence[RiskMeasure]) -> Learned:
    """Fit the hazard, and solve for a rule under each measure: on the index if that predicts better, else on age."""
    moves = lives.steps[lives.in_time[lives.steps + 1]]  # the rows whose next row is another inspection
    interval, fit, beats_age = 0.0, None, False
    if lives.names:
        interval = float(np.diff(lives.age)[moves if len(moves) else lives.steps].mean())
        fit, beats_age = fit_index(lives, interval)
    lifetimes = fit_lifetimes(lives.entry, lives.end, lives.failed)

    def solve_all(chain: _Chain, neutral: _Answer) -> list[_Answer]:
        return [neutral if is_neutral(risk) else chain.solve(costs, risk) for risk in risks]

    chain, neutral = _age_chain(lifetimes, costs)
    rules = [Rule(*answer, interval, lifetimes) for answer in solve_all(chain, neutral)]
    if fit and beats_age:
        chain = _index_chain(lives, fit, moves, interval)
        neutral = chain.solve(costs, Mean())
        rules = [
            Rule(*answer, interval, fit.hazard, fit.health, by_age)
            for answer, by_age in zip(solve_all(chain, neutral), rules, strict=True)
        ]
    for risk, rule in zip(risks, rules, strict=True):
        if rule.limit == math.inf and neutral.limit < math.inf:
            warn(
                f"Under {name_of(risk)} the plan runs to failure, though replacing pays on average. The measure "
                "discounts a small chance of failure, or takes even a new unit's for certain. Try an expectile."
            )
    return Learned(rules, fit, lifetimes)


class _Answer(NamedTuple):
    limit: float  # the level of wear from which on to replace
    average_risk: float  # for a unit of age


class _Chain(NamedTuple):
    """States of wear, in steps of equal length. State 0 is a new unit."""

    levels: Floats  # rising, by state; NaN before the first inspection
    chances: Floats  # of failing within a step
    state: Ints
    next_state: Ints
    probability: Floats  # of that move, for a unit that does not fail
    step: float

    def solve(self, costs: Costs, risk: RiskMeasure) -> _Answer:
        """The control limit is interpolated to where replacing first pays."""
        inspected = np.flatnonzero(~np.isnan(self.levels))
        solution = solve_from_any_start(self._model(costs, inspected), risk, quiet=True)
        average_risk = solution.average_risk / self.step
        saving = -np.diff(solution.q_values[inspected])[:, 0]
        pays = saving > 1e-7 * costs.planned
        if not pays.any():
            return _Answer(math.inf, average_risk)
        pair = slice(max(pays.argmax() - 1, 0), pays.argmax() + 1)
        return _Answer(float(np.interp(0, saving[pair], self.levels[inspected][pair])), average_risk)

    def _model(self, costs: Costs, inspected: Ints) -> MDP:
        """Action 0 keeps the unit. Action 1, in the `inspected` states, buys a new one and takes its step."""
        # Each column is an outcome: state, next state, probability, cost.
        n = len(self.levels)
        survive = [self.state, self.next_state, self.probability * (1 - self.chances[self.state]), 0 * self.state]
        fail = [np.arange(n), np.zeros(n), self.chances, np.full(n, costs.failure)]
        keep = np.hstack([survive, fail])
        keep = keep[:, keep[2] > 0]
        of_a_new_unit = keep[:, keep[0] == 0]
        replace = np.tile(of_a_new_unit, len(inspected))
        replace[0] = inspected.repeat(of_a_new_unit.shape[1])
        replace[3] += costs.planned
        state, next_state, probability, cost = np.hstack([keep, replace])
        action = np.arange(len(state)) >= keep.shape[1]
        return MDP.from_outcomes(state.astype(int), action.astype(int), next_state.astype(int), probability, cost)


def _age_chain(lifetimes: Weibull, costs: Costs) -> tuple[_Chain, _Answer]:
    """The chain of ages and its risk-neutral answer. It is refined while that limit lies in its first eighth."""
    top, state = float(lifetimes.age_at(_OLDEST)), np.arange(_AGES)
    while True:
        ages, step = np.linspace(0, top, _AGES, endpoint=False, retstep=True)
        chances, onward = lifetimes.chance(ages, ages + step), np.minimum(state + 1, _AGES - 1)
        # Keeping is for a whole step, so it ceases to pay half a step before the best age.
        chain = _Chain(ages + step / 2, chances, state, onward, np.ones(_AGES), float(step))
        answer = chain.solve(costs, Mean())
        if answer.limit >= top / 8:
            return chain, answer
        top = 4 * answer.limit


def _index_chain(lives: Lives, fit: IndexFit, moves: Ints, interval: float) -> _Chain:
    """The chain of the index's bins, from the counted moves between them.

    Half the bins' edges are quantiles of the rows, and half are quantiles of where failures happen.
    """
    rows = np.flatnonzero(lives.in_time)
    values, chances = fit.values[rows], fit.hazard.chance(fit.values[rows], interval)
    order = np.argsort(values)
    shares = np.cumsum(1 / len(rows) + chances[order] / chances.sum()) / 2
    edges = values[order][np.searchsorted(shares, np.arange(1, _BINS) / _BINS)]
    bins = np.zeros(len(lives.age), int)
    bins[rows] = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    sizes = np.bincount(bins[rows])
    n = len(sizes)

    # Half a move onward, so that a bin that no unit was seen to leave does not last for ever.
    counts = np.eye(n, k=1) / 2
    np.add.at(counts, (bins[moves], bins[moves + 1]), 1)
    np.fill_diagonal(counts, 0)
    # Uniformisation: a bin is left at its own rate, however often it is inspected.
    steps = np.bincount(bins[moves], np.diff(lives.age)[moves], n) / interval + 1 / 2
    counts /= np.maximum(steps, counts.sum(axis=1))[:, None]
    np.fill_diagonal(counts, (1 - counts.sum(axis=1)).clip(0))

    young = _youngest(lives)
    wait = int(np.clip(round(lives.age[young].mean() / interval), 1, _AGES))  # steps before a first inspection
    matrix = np.eye(wait + n, k=1)
    matrix[wait - 1, wait:] = np.bincount(bins[young], minlength=n) / len(young)
    matrix[wait:, wait:] = counts
    levels, chances = (np.bincount(bins[rows], each) / sizes for each in (values, chances))
    early = np.full(wait, chances[bins[young]].mean())
    state, next_state = np.nonzero(matrix)
    levels, chances = np.append(np.full(wait, np.nan), levels), np.append(early, chances)
    return _Chain(levels, chances, state, next_state, matrix[state, next_state], interval)


def _youngest(lives: Lives) -> Ints:
    """The first rows that stand for a new unit: those of the units that came under observation earliest."""
    seen: Bools = lives.in_time[lives.first]
    return lives.first[seen & (lives.entry <= np.quantile(lives.entry[seen], 0.1))]
