"""`solve_total`, which picks the grid of budgets, and the policy that it returns."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from risk_agents._checks import optional_integer
from risk_agents._types import Floats, Ints
from risk_agents.labels.labels import Labels, summarise
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP, continuing, outcomes_of, require_mdp
from risk_agents.planning.solution import ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import is_neutral
from risk_agents.storage.archive import Saved
from risk_agents.totals.episodes import Episodes
from risk_agents.totals.grid import TOO_STEEP, GridPlan, unsettled
from risk_agents.totals.objective import is_piecewise_linear, require_oce, threshold_range
from risk_agents.totals.periods import Periods
from risk_agents.totals.policy import TotalPolicy

# A grid has `half` cells on each side of 0. The limits are for the first grid, and fall as it is refined.
_FIRST_HALF, _MOST_HALF = 128, 20_000
_MOST_STATE_STEPS, _MOST_OUTCOME_STEPS, _LEAST_STEPS = 1_000_000, 100_000_000, 20
_MOST_ACTIONS = 2**16
_MOST_ZOOMS = 10
_GAP, _EXACT = 0.005, 1e-9  # between the backward pass and the forward one, as shares of the risk
_FIGURES = ("risk", "mean", "threshold", "period", "_spacing")


@dataclass(frozen=True, eq=False, repr=False)
class PlannedTotalPolicy(TotalPolicy):
    """What `solve_total` returns: a `TotalPolicy` with its figures, which takes and gives the model's labels.

    Attributes:
        risk: The risk of the total under this policy.
        mean: The mean total.
        states: The model's states.
        actions: The model's actions.
    """

    risk: float
    mean: float
    threshold: float
    period: int | None
    _spacing: float
    states: Labels
    actions: Labels
    _to_come: Floats  # by step and state
    _table: Ints  # action positions, by step, state and budget

    def _predict(self, observation: Any, costs: Floats, steps: Ints, **options: Any) -> tuple[Any, None]:
        given = observation if costs.ndim else [observation]
        rows = np.array([self.states.find(each) for each in given], int)
        if (rows < 0).any():
            raise ValueError(
                f"The policy has no state {given[rows.argmin()]!r}; its model has {summarise(self.states)}. A learned "
                "model leaves out the states that have too few records, so give it more."
            )
        if len(rows) != costs.size:
            raise ValueError(f"Expected one state for each cost_so_far, got {len(rows)} for {costs.size}.")
        steps = steps * bool(self.period)
        budgets = costs - self.threshold + self._to_come[steps, rows]
        half = self._table.shape[2] // 2
        cells = np.floor(np.clip(budgets / self._spacing, -half, half) + half + 0.5).astype(int)
        chosen = self._table[steps, rows, cells]
        return self.actions.to_array()[chosen] if costs.ndim else self.actions[chosen[0]], None

    def _for_model(self, mdp: MDP) -> Self:
        """For the `TabularEnv` of a model, which numbers its labels."""
        if (self.states, self.actions) != (own_states(mdp.states), mdp.actions):
            return self
        return replace(self, states=Labels(range(len(self.states))), actions=Labels(range(len(self.actions))))

    def _store(self, saved: Saved) -> None:
        saved.fields |= {name.lstrip("_"): getattr(self, name) for name in _FIGURES}
        saved.fields["labels"] = {"states": self.states, "actions": self.actions}
        saved.arrays |= {"to_come": self._to_come, "table": self._table}

    @classmethod
    def _restore(cls, saved: Saved, trust: bool) -> Self:
        states, actions = saved.labels("labels")
        shape = saved.fields["period"] or 1, len(states), saved.arrays["table"].shape[2]
        table = saved.array("table", shape, np.min_scalar_type(len(actions)))
        figures = {name: saved.fields[name.lstrip("_")] for name in _FIGURES}
        to_come = saved.array("to_come", shape[:2], float)
        return cls(**figures, states=states, actions=actions, _to_come=to_come, _table=table)

    def __repr__(self) -> str:
        figures = f"risk={self.risk:.6g}, mean={self.mean:.6g}, threshold={self.threshold:.6g}"
        return f"PlannedTotalPolicy({figures}, period={self.period})"


def solve_total(mdp: MDP, risk: RiskMeasure | str, period: int | None = None) -> PlannedTotalPolicy:
    """The policy with the least risk of the total cost: of an episode, or of each period in the long run.

    With `CVaR(0.9)`, that is the least mean cost of the worst tenth. Ties go to the lower mean. The answer is exact
    where the costs are multiples of one unit; otherwise the `risk` that it reports is within 1% of the policy's own.

    Args:
        mdp: The model. Its totals have no discount and no time limit.
        risk: `CVaR`, `MeanCVaR`, another OCE, or a spec.
        period: Add up the costs of this many steps, across the ends of episodes. By default a total is an episode's.

    Raises:
        ValueError: The measure is no OCE, the model has no ends and no `period`, or it is past the size limit.
        ConvergenceError: No grid within that limit is fine enough.
    """
    mdp, risk, period = require_mdp(mdp), require_oce(risk), optional_integer("period", period)
    mdp = continuing(mdp) if period else mdp
    _most_half(mdp, period, period or 1)  # so that a model past the limit is refused before any work
    planner = Periods(mdp, risk, period) if period else Episodes(mdp, risk)
    model, states = outcomes_of(mdp), own_states(mdp.states)
    plan = _accurate_plan(planner, risk, _common_unit(model.costs()), _most_half(mdp, period, planner.n_steps))
    actions, n = model.action.astype(np.min_scalar_type(len(mdp.actions))), len(states)
    table = np.array([actions[model.first_pair[:n, None] + chosen[:n]] for chosen in plan.choices])
    figures = plan.risk, plan.mean, plan.threshold, period, plan.spacing
    return PlannedTotalPolicy(*figures, states, mdp.actions, plan.to_come[:, :n], table)


def _most_half(mdp: MDP, period: int | None, n_steps: int) -> int:
    model = outcomes_of(mdp)
    memory, work = len(mdp.states) * max(period or 0, _LEAST_STEPS), len(model.prob) * max(n_steps, _LEAST_STEPS)
    room = min(_MOST_STATE_STEPS / memory, _MOST_OUTCOME_STEPS / work)
    if room < 1 or np.diff(model.first_pair).max() > _MOST_ACTIONS:
        raise ValueError(
            f"{mdp} is too large for the risk of a total, with {memory:,} states x steps and {work:,} outcomes x "
            f"steps. The limits are {_MOST_STATE_STEPS:,} and {_MOST_OUTCOME_STEPS:,}, and {_MOST_ACTIONS:,} actions "
            "in a state. Use coarser states or a short period, or learn with TotalRisk."
        )
    return min(int(room * _FIRST_HALF), _MOST_HALF)


def _common_unit(costs: Floats) -> float:
    """Their greatest common divisor, as far as rounding allows. 0 if there is none."""
    sizes = np.unique(np.abs(costs))
    sizes = sizes[sizes > 1e-13 * np.median(sizes)]  # the rest is a 0 with a rounding error
    unit = float(sizes[0]) if sizes.size else 1.0
    while (is_off := np.abs(sizes / unit - np.rint(sizes / unit)) > 1e-6).any():
        unit /= max(Fraction(sizes[is_off][0] / unit).limit_denominator(100_000).denominator, 2)
        if unit < 1e-6 * sizes[0]:
            return 0.0
    return unit


def _accurate_plan(planner: Episodes | Periods, risk: RiskMeasure, unit: float, most_half: int) -> GridPlan:
    plan, width = _zoomed(planner, risk)
    # With the costs' own unit nothing is interpolated, and only the grid's edges can part the two passes.
    width = max(width, min(4 * planner.width, unit * min(4 * _FIRST_HALF, most_half)))
    while width <= unit * most_half:
        # A curved loss can have its best threshold between two multiples.
        spacing = unit if is_piecewise_linear(risk) else unit / math.ceil(_FIRST_HALF * unit / width)
        plan = planner.plan(spacing, math.ceil(width / spacing))
        if _is_accurate(plan, risk, plan.risk if is_piecewise_linear(risk) else plan.objective, _EXACT):
            return plan
        width *= 2
    half, last_gap, widens = plan.choices.shape[2] // 2, math.inf, False
    while not _is_accurate(plan, risk, plan.risk, _GAP):
        if half >= most_half:
            raise _inaccurate(plan, risk)
        gap, more = abs(plan.planned - plan.risk), min(3 * half, most_half)
        # Go on with what has halved the gap: a finer grid, or a wider one.
        widens = (widens != (gap > last_gap / 2) and plan.neglected > 0) or not _holds_the_tail(plan, risk, _GAP)
        plan, half, last_gap = planner.plan(plan.spacing * (1 if widens else half / more), more), more, gap
    return plan


def _is_accurate(plan: GridPlan, risk: RiskMeasure, played: float, share: float) -> bool:
    """A coarse grid adds spread in the backward pass and removes some in the forward one, so their gap judges it."""
    slack = share * abs(played) + _EXACT * plan.spacing * plan.choices.shape[2]
    return abs(plan.planned - played) <= slack and _holds_the_tail(plan, risk, share)


def _holds_the_tail(plan: GridPlan, risk: RiskMeasure, share: float) -> bool:
    """Both passes take a loss to be straight beyond the grid."""
    return is_piecewise_linear(risk) or plan.neglected <= 0.01 * share


def _inaccurate(plan: GridPlan, risk: RiskMeasure) -> ConvergenceError:
    if not _holds_the_tail(plan, risk, _GAP):
        return unsettled(TOO_STEEP)
    low, high = sorted([plan.risk, plan.planned])
    return ConvergenceError(
        f"With {plan.choices.shape[2]:,} budgets, the most that this model allows, the risk is only known to be about "
        f"{low:.4g} to {high:.4g}. Round the costs to a coarser unit, or use fewer states.",
        (low, high),
    )


def _zoomed(planner: Episodes | Periods, risk: RiskMeasure) -> tuple[GridPlan, float]:
    """A plan on a grid that is a few times as wide as the range of good thresholds, and that width."""
    wanted = planner.width
    for _ in range(_MOST_ZOOMS):
        width = wanted
        plan = planner.plan(width / _FIRST_HALF, _FIRST_HALF)
        premium = plan.planned - planner.mean
        wanted = 5 * max(threshold_range(risk, premium, 10 * width))
        has_no_premium = is_neutral(risk) or premium <= 1e-6 * abs(planner.mean) + 1e-9 * width
        if has_no_premium or 0.6 * wanted <= width <= 2 * wanted:
            break
    return plan, width
