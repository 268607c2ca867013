"""`compare`: each measure's optimal policy on a known model, evaluated under all the measures."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from risk_agents._checks import collecting_warnings, integer, number, warn
from risk_agents._types import FilePath, Gamma
from risk_agents.analysis.distributions import MOST_PERIOD
from risk_agents.analysis.frontier import TAUS
from risk_agents.analysis.scores import EpisodeScores, PolicyScores
from risk_agents.mdp.model import MDP
from risk_agents.planning.criterion import model_and_discount, only_for_the_average
from risk_agents.planning.episodes import bounded_risk, solve_episodes
from risk_agents.planning.solution import NO_AVERAGE_RISK
from risk_agents.planning.solving import evaluate_continuing, solve_continuing, start_caveat
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import distinct_measures, name_of

if TYPE_CHECKING:
    import polars as pl


class _Reported:
    """What both kinds of comparison offer. It stands apart from their scores, which the report imports."""

    def write_report(
        self: Any,
        path: FilePath,
        *,
        title: str = "Risk attitudes compared",
        action_names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file.
            title: The page's heading.
            action_names: A name for each of the model's actions.
            notes: Remarks to show above the results.
        """
        from risk_agents.analysis.report import write_report

        write_report(self, path, title, action_names, notes)

    def __repr__(self: Any) -> str:
        return f"{type(self).__name__}({', '.join(self.names)})"


class Comparison(PolicyScores, _Reported):
    """What `compare` returns: each measure's optimal policy, evaluated under all the measures.

    Attributes:
        mdp: The model.
        risks: The measures.
        solutions: The `Solution` under each.
        average_risks: At [i, j], the risk under measure j of the policy that is optimal under measure i.
        depends_on_start: True at [i, j] where that risk is the worst start's.
        taus: The expectile levels of the `frontier`.
        period: The number of steps in `totals`, or None.
    """

    def table(self) -> "pl.DataFrame":
        """A Polars frame with a row for each optimal policy, and a column for each measure.

        With a `period`, also the columns `total_mean` and `total_tail`.
        """
        import polars as pl

        columns = {"policy": self.names, **dict(zip(self.names, self.average_risks.T, strict=True))}
        if self.period:
            columns |= {
                "total_mean": [each.mean for each in self.totals],
                "total_tail": [each.tail for each in self.totals],
            }
        return pl.DataFrame(columns)


class EpisodeComparison(EpisodeScores, _Reported):
    """What `compare` returns for the risk of an episode.

    Attributes:
        mdp: The model.
        risks: The measures.
        solutions: The `EpisodeSolution` under each.
        episode_risks: At `[i][j]`, the risk under measure j of the policy that is optimal under measure i. It is None
            where it has no bound.
        gamma: The discount.
    """

    @property
    def average_risks(self) -> NoReturn:
        """Raises `ValueError`, since the risks are per episode."""
        raise ValueError(NO_AVERAGE_RISK.replace("_risk", "_risks"))

    def table(self) -> "pl.DataFrame":
        """A Polars frame with a row for each optimal policy, and a column for each measure."""
        import polars as pl

        rows = [[name, *row] for name, row in zip(self.names, self.episode_risks, strict=True)]
        return pl.DataFrame(rows, {"policy": pl.String} | dict.fromkeys(self.names, pl.Float64), orient="row")


def compare(
    mdp: MDP,
    risks: Iterable[RiskMeasure | str],
    *,
    taus: Iterable[float] = TAUS,
    period: int | None = None,
    gamma: Gamma = None,
) -> Comparison | EpisodeComparison:
    """Solve under each measure, and evaluate each optimal policy under all of them.

    Args:
        mdp: The model.
        risks: Measures, or specs such as "expectile:0.9".
        taus: The expectile levels of the frontier; by default 0.5 to 0.99.
        period: A number of steps, such as 12 for a year of months, whose total cost is shown too.
        gamma: As in `solve`. An episodic model is compared by the risk of an episode, without a frontier.

    Raises:
        ValueError: `risks` is empty, a spec cannot be read, or a `period` is given for episodes.
    """
    mdp, discount = model_and_discount(mdp, gamma)
    if isinstance(risks, str | RiskMeasure):
        raise TypeError("risks must be a list, such as [Mean(), Expectile(0.9)].")
    measures = tuple(distinct_measures(risks))
    levels = tuple(number("tau", tau, 0, 1) for tau in taus)
    if period is not None:
        period = int(number("period", integer("period", period), 1, MOST_PERIOD))
    if not measures:
        raise ValueError("There is nothing to compare: risks is empty.")
    if discount is not None:
        if period is not None:
            raise only_for_the_average("A period (--period)")
        return _compare_episodes(mdp, measures, discount)
    return _compare_averages(mdp, measures, levels, period)


def _compare_episodes(mdp: MDP, measures: tuple[RiskMeasure, ...], gamma: float) -> EpisodeComparison:
    solutions = tuple(solve_episodes(mdp, risk, gamma) for risk in measures)
    risks = [[bounded_risk(mdp, risk, solution, gamma) for risk in measures] for solution in solutions]
    return EpisodeComparison(mdp, measures, solutions, risks, gamma)


def _compare_averages(
    mdp: MDP, measures: tuple[RiskMeasure, ...], taus: tuple[float, ...], period: int | None
) -> Comparison:
    with collecting_warnings() as unproved:
        solutions = [solve_continuing(mdp, risk, per_state=True) for risk in measures]
    with collecting_warnings():
        scored = [
            [
                own if i == j else evaluate_continuing(mdp, risk, own.policy, per_state=True)
                for j, risk in enumerate(measures)
            ]
            for i, own in enumerate(solutions)
        ]
    risks = np.array([[each.average_risk for each in row] for row in scored])
    depends_on_start = np.array([[each.depends_on_start for each in row] for row in scored])
    # One warning is enough: that an optimum depends on the start, or else the first that the solver gave.
    start_warnings = [
        start_caveat(solution, f"Under {name_of(risk)}, the average risk")
        for risk, solution in zip(measures, solutions, strict=True)
    ]
    if message := " ".join(filter(None, start_warnings)) or next(iter(unproved), None):
        warn(message)
    return Comparison(mdp, measures, tuple(solutions), risks, depends_on_start, taus, period)
