"""`solve_total`, which picks the grid of budgets, and the policy that it returns."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from risk_agents._checks import optional_integer
from risk_agents._types import Floats, Ints, Label
from risk_agents.labels.labels import Labels, summarise
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP, continuing, outcomes_of, require_mdp
from risk_agents.planning.solution import ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import is_neutral
from risk_agents.storage.archive import Saved
from risk_agents.totals.grid import TOO_STEEP, GridPlan, convergence_error
from risk_agents.totals.objective import is_piecewise_linear, require_oce, threshold_range
from risk_agents.totals.planners import EpisodePlanner, PeriodPlanner
from risk_agents.totals.policy import TotalPolicy

# A grid has `half` cells on each side of 0. The limits are for the first grid, and fall as it is refined.
_FIRST_HALF, _MAX_HALF = 128, 20_000
_MAX_STATE_STEPS, _MAX_OUTCOME_STEPS, _LEAST_STEPS = 1_000_000, 100_000_000, 20
_MAX_ACTIONS = 2**16
_MAX_ZOOMS = 10
_GAP, _EXACT = 0.005, 1e-9  # between the backward pass and the forward one, as shares of the risk
_SAVED_NUMBERS = ("risk", "mean", "threshold", "period", "_spacing")


@dataclass(frozen=True, eq=False, repr=False)
class PlannedTotalPolicy(TotalPolicy):
    """What `solve_total` returns: a `TotalPolicy` with its risk, which takes and gives the model's labels.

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

    def _predict(self, observation: Label, costs: Floats, steps: Ints, **options: Any) -> tuple[Label, None]:
        given = observation if costs.ndim else [observation]
        rows = np.array([self.states.find(each) for each in given], int)
        if (rows < 0).any():
            raise ValueError(
                f"The policy has no state {given[rows.argmin()]!r}; its model has {summarise(self.states)}. A learned "
                "model leaves out the states that have too few records, so give it more."
            )
        if len(rows) != costs.size:
            raise ValueError(f"Expected one state for each cost_so_far, got {len(rows)} for {costs.size}.")
        if not self.period:  # by episode, one table serves all steps
            steps = np.zeros_like(steps)
        budgets = costs - self.threshold + self._to_come[steps, rows]
        half = self._table.shape[2] // 2
        cells = np.floor(np.clip(budgets / self._spacing, -half, half) + half + 0.5).astype(int)
        chosen = self._table[steps, rows, cells]
        action = self.actions.to_array()[chosen] if costs.ndim else self.actions[chosen[0]]
        return action, None

    def _for_model(self, mdp: MDP) -> Self:
        """This policy for the `TabularEnv` of `mdp`, which gives positions in place of the model's labels."""
        if (self.states, self.actions) != (own_states(mdp.states), mdp.actions):
            return self
        return replace(self, states=Labels(range(len(self.states))), actions=Labels(range(len(self.actions))))

    def _store(self, saved: Saved) -> None:
        saved.fields |= {name.lstrip("_"): getattr(self, name) for name in _SAVED_NUMBERS}
        saved.fields["labels"] = {"states": self.states, "actions": self.actions}
        saved.arrays |= {"to_come": self._to_come, "table": self._table}

    @classmethod
    def _restore(cls, saved: Saved, trust: bool) -> Self:
        states, actions = saved.labels("labels")
        shape = saved.fields["period"] or 1, len(states), saved.arrays["table"].shape[2]
        table = saved.array("table", shape, np.min_scalar_type(len(actions)))
        numbers = {name: saved.fields[name.lstrip("_")] for name in _SAVED_NUMBERS}
        to_come = saved.array("to_come", shape[:2], float)
        return cls(**numbers, states=states, actions=actions, _to_come=to_come, _table=table)

    def __repr__(self) -> str:
        numbers = f"risk={self.risk:.6g}, mean={self.mean:.6g}, threshold={self.threshold:.6g}"
        return f"PlannedTotalPolicy({numbers}, period={self.period})"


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
    _max_half(mdp, period, period or 1)  # so that a model past the limit is refused before any work
    planner = PeriodPlanner(mdp, risk, period) if period else EpisodePlanner(mdp, risk)
    model, states = outcomes_of(mdp), own_states(mdp.states)
    plan = _accurate_plan(planner, risk, _common_unit(model.costs()), _max_half(mdp, period, planner.n_steps))
    actions, n = model.action.astype(np.min_scalar_type(len(mdp.actions))), len(states)
    table = np.array([actions[model.first_pair[:n, None] + chosen[:n]] for chosen in plan.choices])
    return PlannedTotalPolicy(
        plan.risk, plan.mean, plan.threshold, period, plan.spacing, states, mdp.actions, plan.to_come[:, :n], table
    )


def _max_half(mdp: MDP, period: int | None, n_steps: int) -> int:
    """The most cells on each side of 0 that the limits on memory and work allow."""
    model = outcomes_of(mdp)
    memory, work = len(mdp.states) * max(period or 0, _LEAST_STEPS), len(model.prob) * max(n_steps, _LEAST_STEPS)
    room = min(_MAX_STATE_STEPS / memory, _MAX_OUTCOME_STEPS / work)
    if room < 1 or np.diff(model.first_pair).max() > _MAX_ACTIONS:
        raise ValueError(
            f"{mdp} is too large for the risk of a total, with {memory:,} states x steps and {work:,} outcomes x "
            f"steps. The limits are {_MAX_STATE_STEPS:,} and {_MAX_OUTCOME_STEPS:,}, and {_MAX_ACTIONS:,} actions "
            "in a state. Use coarser states or a short period, or learn with TotalRisk."
        )
    return min(int(room * _FIRST_HALF), _MAX_HALF)


def _common_unit(costs: Floats) -> float:
    """The greatest common divisor of the costs, as far as rounding allows, or 0 if they have none."""
    sizes = np.unique(np.abs(costs))
    sizes = sizes[sizes > 1e-13 * np.median(sizes)]  # the rest is a 0 with a rounding error
    unit = float(sizes[0]) if sizes.size else 1.0
    while (is_off := np.abs(sizes / unit - np.rint(sizes / unit)) > 1e-6).any():
        unit /= max(Fraction(sizes[is_off][0] / unit).limit_denominator(100_000).denominator, 2)
        if unit < 1e-6 * sizes[0]:
            return 0.0
    return unit


def _accurate_plan(planner: EpisodePlanner | PeriodPlanner, risk: RiskMeasure, unit: float, max_half: int) -> GridPlan:
    """The exact plan if a grid of the costs' `unit` fits within the limit, and else one on a fine enough grid."""
    plan, width = _first_plan(planner, risk)
    # With the costs' own unit nothing is interpolated, and only the grid's edges can make the two passes differ.
    width = max(width, min(4 * planner.width, unit * min(4 * _FIRST_HALF, max_half)))
    is_curved = not is_piecewise_linear(risk)
    while width <= unit * max_half:
        # A curved loss can have its best threshold between two multiples of the unit.
        spacing = unit / math.ceil(_FIRST_HALF * unit / width) if is_curved else unit
        plan = planner.plan(spacing, math.ceil(width / spacing))
        if _is_accurate(plan, risk, plan.forward_objective if is_curved else plan.risk, _EXACT):
            return plan
        width *= 2
    return _refine(planner, risk, plan, max_half)


def _refine(planner: EpisodePlanner | PeriodPlanner, risk: RiskMeasure, plan: GridPlan, max_half: int) -> GridPlan:
    """Triple the cells until the two passes agree. They make the grid finer or wider, whichever halves the gap."""
    half, last_gap, widens = plan.choices.shape[2] // 2, math.inf, False
    while not _is_accurate(plan, risk, plan.risk, _GAP):
        if half >= max_half:
            raise _inaccuracy_error(plan, risk)
        gap = abs(plan.backward_objective - plan.risk)
        if not _holds_the_tail(plan, risk, _GAP):
            widens = True
        elif not plan.neglected:
            widens = False
        elif gap > last_gap / 2:
            widens = not widens
        new_half = min(3 * half, max_half)
        spacing = plan.spacing if widens else plan.spacing * (half / new_half)
        plan, half, last_gap = planner.plan(spacing, new_half), new_half, gap
    return plan


def _is_accurate(plan: GridPlan, risk: RiskMeasure, forward: float, share: float) -> bool:
    """A coarse grid adds variance in the backward pass and removes some in the forward one, so their gap judges it."""
    slack = share * abs(forward) + _EXACT * plan.spacing * plan.choices.shape[2]
    return abs(plan.backward_objective - forward) <= slack and _holds_the_tail(plan, risk, share)


def _holds_the_tail(plan: GridPlan, risk: RiskMeasure, share: float) -> bool:
    """Whether the grid is wide enough. Both passes take the loss to be straight beyond it."""
    return is_piecewise_linear(risk) or plan.neglected <= 0.01 * share


def _inaccuracy_error(plan: GridPlan, risk: RiskMeasure) -> ConvergenceError:
    if not _holds_the_tail(plan, risk, _GAP):
        return convergence_error(TOO_STEEP)
    low, high = sorted([plan.risk, plan.backward_objective])
    return ConvergenceError(
        f"With {plan.choices.shape[2]:,} budgets, the most that this model allows, the risk is only known to be about "
        f"{low:.4g} to {high:.4g}. Round the costs to a coarser unit, or use fewer states.",
        (low, high),
    )


def _first_plan(planner: EpisodePlanner | PeriodPlanner, risk: RiskMeasure) -> tuple[GridPlan, float]:
    """A plan on a grid that is a few times as wide as the range of good thresholds, and that width."""
    wanted = planner.width
    for _ in range(_MAX_ZOOMS):
        width = wanted
        plan = planner.plan(width / _FIRST_HALF, _FIRST_HALF)
        premium = plan.backward_objective - planner.mean
        wanted = 5 * max(threshold_range(risk, premium, 10 * width))
        has_no_premium = is_neutral(risk) or premium <= 1e-6 * abs(planner.mean) + 1e-9 * width
        if has_no_premium or 0.6 * wanted <= width <= 2 * wanted:
            break
    return plan, width
