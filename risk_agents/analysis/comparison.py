"""What caution costs, and what it buys."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from risk_agents._checks import number
from risk_agents._types import Bools, FilePath, Floats
from risk_agents.analysis.frontier import TAUS, FrontierPoint, frontier
from risk_agents.analysis.long_run import LongRun, long_run
from risk_agents.mdp.model import MDP, require_mdp
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.planning.solving import evaluate, solve
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import as_measure, name_of
from risk_agents.tables.labels import named

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`average_risks[i, j]` is the risk, under measure j, of the policy that is optimal under measure i.

    Where `depends_on_start[i, j]`, it is the bound for the worst start.
    """

    mdp: MDP
    risks: tuple[RiskMeasure, ...]
    solutions: tuple[Solution, ...]
    average_risks: Floats
    depends_on_start: Bools
    taus: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        names = [name_of(risk) for risk in self.risks]
        return [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]

    @cached_property
    def frontier(self) -> list[FrontierPoint]:
        """The optimum under `Expectile(tau)` over `taus`, with each change of policy narrowed down by bisection."""
        return frontier(self.mdp, self.taus, self._neutral.policy)

    @cached_property
    def notes(self) -> list[str]:
        """Measures that are so cautious that their answer is only one cost."""
        notes = []
        for name, solution, run in zip(self.names, self.solutions, self._long_runs, strict=True):
            premium = solution.average_risk - self._neutral.average_risk
            at_answer = np.abs(run.costs - solution.average_risk) <= 0.02 * premium
            stuck = max(run.guarded_costs[at_answer].sum(), run.guarded.max()) >= 0.98
            noise = 100 * (np.ptp(solution.bounds) + np.ptp(self._neutral.bounds))
            if stuck and premium > noise and len(self.mdp.states) > 1:
                feared = named("state", self.mdp.states.take(np.flatnonzero(run.guarded >= 0.1 * run.guarded.max())))
                notes.append(
                    f"{name} is so cautious that its answer, {solution.average_risk:.6g}, is only "
                    f"the worst state's cost: it plans as if stuck for ever in {feared}. How often that happens "
                    "no longer counts, so a milder measure tells you more."
                )
        return notes

    def table(self) -> "pl.DataFrame":
        """A row for each optimal policy, and a column for each measure."""
        import polars as pl

        return pl.DataFrame({"policy": self.names, **dict(zip(self.names, self.average_risks.T, strict=True))})

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Risk attitudes compared",
        action_names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """One self-contained HTML page. `notes` are shown above the results."""
        from risk_agents.analysis.report import write_report

        write_report(self, path, title, action_names, notes)

    @cached_property
    def _neutral(self) -> Solution:
        return self.solutions[self.risks.index(Mean())] if Mean() in self.risks else solve(self.mdp, Mean())

    @cached_property
    def _long_runs(self) -> list[LongRun]:
        return [long_run(self.mdp, risk, solution) for risk, solution in zip(self.risks, self.solutions, strict=True)]

    def __repr__(self) -> str:
        return f"Comparison({', '.join(self.names)})"


def compare(mdp: MDP, risks: Iterable[RiskMeasure | str], *, taus: Iterable[float] = TAUS) -> Comparison:
    """Solve under each measure, and score each optimal policy under all of them."""
    require_mdp(mdp)
    if isinstance(risks, str | RiskMeasure):
        raise TypeError("risks must be a list, such as [Mean(), Expectile(0.9)].")
    measures = tuple(dict.fromkeys(map(as_measure, risks)))
    levels = tuple(number("tau", tau, 0, 1) for tau in taus)
    if not measures:
        raise ValueError("There is nothing to compare: risks is empty.")
    solutions = []
    for risk in measures:
        try:
            solutions.append(solve(mdp, risk))
        except ConvergenceError as error:
            raise ConvergenceError(f"Under {name_of(risk)}: {error}", error.bounds) from None
    scores = np.diag([solution.average_risk for solution in solutions])
    unsettled = np.zeros(scores.shape, bool)
    for i, j in np.argwhere(~np.eye(len(measures), dtype=bool)):
        try:
            scores[i, j] = evaluate(mdp, measures[j], solutions[i].policy).average_risk
        except ConvergenceError as error:
            scores[i, j], unsettled[i, j] = error.bounds[1], True
    return Comparison(mdp, measures, tuple(solutions), scores, unsettled, levels)
