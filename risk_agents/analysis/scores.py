"""Each measure's optimal policy, scored under all the measures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from risk_agents._types import Bools, Floats
from risk_agents.analysis.frontier import FrontierPoint, frontier
from risk_agents.analysis.long_run import LongRun, long_run
from risk_agents.analysis.totals import Totals, best_totals, episode_totals, period_totals
from risk_agents.labels.labels import named
from risk_agents.mdp.model import MDP
from risk_agents.planning.episodes import bounded_risk, solve_episodes
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.measures import Mean
from risk_agents.risk.specs import name_of


@dataclass(frozen=True, eq=False, repr=False)
class _Measures:
    mdp: MDP
    risks: tuple[RiskMeasure, ...]

    @property
    def names(self) -> list[str]:
        """The measures' specs, which label the rows and columns."""
        names = [name_of(risk) for risk in self.risks]
        return [name if names.count(name) == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]


@dataclass(frozen=True, eq=False, repr=False)
class EpisodeScores(_Measures):
    solutions: tuple[EpisodeSolution, ...]
    episode_risks: list[list[float | None]]  # by policy, then by the measure that judges it
    gamma: float

    @classmethod
    def of(cls, mdp: MDP, risks: Sequence[RiskMeasure], gamma: float) -> Self:
        solutions = tuple(solve_episodes(mdp, risk, gamma) for risk in risks)
        scores = [[bounded_risk(mdp, risk, each, gamma) for risk in risks] for each in solutions]
        return cls(mdp, tuple(risks), solutions, scores, gamma)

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
class PolicyScores(_Measures):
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
        pairs = zip(self.solutions, self._long_runs, strict=True)
        return [period_totals(self.mdp, each.policy, run, self.period) for each, run in pairs] if self.period else []

    @cached_property
    def best_total(self) -> Totals | None:
        """The same for the policy with the least worst tenth. None without a period, or if the model is too large."""
        return best_totals(self.mdp, self.period) if self.period else None

    @cached_property
    def notes(self) -> list[str]:
        """Remarks on measures that are too cautious to say much, or that only do harm over a `period`."""
        return self._stuck_notes() + self._harm_notes()

    def _harm_notes(self) -> list[str]:
        if self.period is None:
            return []
        if Mean() in self.risks:
            neutral = self.totals[self.risks.index(Mean())]
        else:
            run = long_run(self.mdp, Mean(), self._neutral)
            neutral = period_totals(self.mdp, self._neutral.policy, run, self.period)
        return [
            f"Over {self.period:,} steps, the policy for {name} is worse than the risk-neutral one in both the mean "
            f"({own.mean:.4g} against {neutral.mean:.4g}) and the worst tenth "
            f"({own.tail:.4g} against {neutral.tail:.4g})."
            for name, own in zip(self.names, self.totals, strict=True)
            if own.mean - neutral.mean > 1e-6 * abs(neutral.mean)
            and own.tail - neutral.tail > 2 * math.hypot(own.tail_error, neutral.tail_error) + 1e-6 * abs(neutral.tail)
        ]

    def _stuck_notes(self) -> list[str]:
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

    @cached_property
    def _neutral(self) -> Solution:
        return (
            self.solutions[self.risks.index(Mean())]
            if Mean() in self.risks
            else solve_from_any_start(self.mdp, Mean(), quiet=True)
        )

    @cached_property
    def _long_runs(self) -> list[LongRun]:
        return [long_run(self.mdp, risk, solution) for risk, solution in zip(self.risks, self.solutions, strict=True)]
