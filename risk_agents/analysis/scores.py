"""The results of `compare`, and all that is derived from them on demand: totals, the frontier and notes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.analysis.distributions import LongRun, Totals, best_totals, episode_totals, long_run, period_totals
from risk_agents.analysis.frontier import FrontierPoint, frontier
from risk_agents.labels.labels import named
from risk_agents.mdp.model import MDP
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import name_of


@dataclass(frozen=True, eq=False, repr=False)
class _Scores:
    mdp: MDP
    risks: tuple[RiskMeasure, ...]

    @property
    def names(self) -> list[str]:
        """The measures' specs, which label the rows and columns."""
        names = [name_of(risk) for risk in self.risks]
        return [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]


@dataclass(frozen=True, eq=False, repr=False)
class EpisodeScores(_Scores):
    """The data of an `EpisodeComparison`."""

    solutions: tuple[EpisodeSolution, ...]
    episode_risks: list[list[float | None]]  # by policy, then by the measure that judges it
    gamma: float

    @cached_property
    def totals(self) -> list[Totals | None]:
        """For each policy, the `mean` cost of an episode and the `tail`: that of the worst tenth, with no discount.

        They are simulated, and None where the policy seldom ends an episode.
        """
        return [episode_totals(self.mdp, each.policy) for each in self.solutions]

    @cached_property
    def best_total(self) -> Totals | None:
        """The same for the policy with the least worst tenth. None if `solve_total` refuses the model."""
        return best_totals(self.mdp, None)


@dataclass(frozen=True, eq=False, repr=False)
class PolicyScores(_Scores):
    """The data of a `Comparison`."""

    solutions: tuple[Solution, ...]
    average_risks: Floats
    depends_on_start: Bools
    taus: tuple[float, ...]
    period: int | None = None

    @cached_property
    def frontier(self) -> list[FrontierPoint]:
        """The optimum under `Expectile(tau)` over `taus`, with each change of policy narrowed down by bisection.

        A point has `tau`, `average_risk`, `mean_cost`, `neutral_risk`, `policy` and `changed`.
        """
        return frontier(self.mdp, self.taus, self._neutral.policy)

    @cached_property
    def totals(self) -> list[Totals]:
        """For each policy, the `mean` cost of a `period` and the `tail`: that of the worst tenth. Empty without one."""
        runs = zip(self.solutions, self._long_runs, strict=True)
        return [period_totals(self.mdp, each.policy, run, self.period) for each, run in runs] if self.period else []

    @cached_property
    def best_total(self) -> Totals | None:
        """The same for the policy with the least worst tenth. None without a period, or if the model is too large."""
        return best_totals(self.mdp, self.period) if self.period else None

    @cached_property
    def notes(self) -> list[str]:
        """Remarks on measures that are too cautious to say much, or that only do harm over a `period`."""
        return self._worst_state_notes() + self._harm_notes()

    def _harm_notes(self) -> list[str]:
        """Name each policy whose totals are worse than the risk-neutral one's, in both the mean and the tail."""
        if self.period is None:
            return []
        if Mean() in self.risks:
            neutral = self.totals[self.risks.index(Mean())]
        else:
            run = long_run(self.mdp, Mean(), self._neutral)
            neutral = period_totals(self.mdp, self._neutral.policy, run, self.period)
        notes = []
        for name, own in zip(self.names, self.totals, strict=True):
            noise = 2 * math.hypot(own.tail_error, neutral.tail_error) + 1e-6 * abs(neutral.tail)
            if own.mean - neutral.mean > 1e-6 * abs(neutral.mean) and own.tail - neutral.tail > noise:
                notes.append(
                    f"Over {self.period:,} steps, the policy for {name} is worse than the risk-neutral one in both "
                    f"the mean ({own.mean:.4g} against {neutral.mean:.4g}) and the worst tenth "
                    f"({own.tail:.4g} against {neutral.tail:.4g})."
                )
        return notes

    def _worst_state_notes(self) -> list[str]:
        """Name each measure that puts nearly all weight on one state or cost, so that its risk is only that cost."""
        notes = []
        for name, solution, run in zip(self.names, self.solutions, self._long_runs, strict=True):
            premium = solution.average_risk - self._neutral.average_risk
            at_answer = np.abs(run.costs - solution.average_risk) <= 0.02 * premium
            stuck = max(run.reweighted_costs[at_answer].sum(), run.reweighted.max()) >= 0.98
            noise = 100 * (np.ptp(solution.bounds) + np.ptp(self._neutral.bounds))
            if stuck and premium > noise and len(self.mdp.states) > 1:
                heaviest = np.flatnonzero(run.reweighted >= 0.1 * run.reweighted.max())
                feared = named("state", self.mdp.states.take(heaviest))
                notes.append(
                    f"{name} is so cautious that its answer, {solution.average_risk:.6g}, is only "
                    f"the worst state's cost: it plans as if stuck for ever in {feared}. How often that happens "
                    "no longer counts, so a milder measure tells you more."
                )
        return notes

    @cached_property
    def _neutral(self) -> Solution:
        if Mean() in self.risks:
            return self.solutions[self.risks.index(Mean())]
        return solve_from_any_start(self.mdp, Mean(), quiet=True)

    @cached_property
    def _long_runs(self) -> list[LongRun]:
        return [long_run(self.mdp, risk, solution) for risk, solution in zip(self.risks, self.solutions, strict=True)]
