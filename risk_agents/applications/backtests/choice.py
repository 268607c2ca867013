"""The result of choosing a risk level."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from risk_agents._types import FilePath
from risk_agents.applications.backtests.results import ValidationResults
from risk_agents.applications.backtests.wording import cells, summary
from risk_agents.risk.base import RiskMeasure

if TYPE_CHECKING:
    import polars as pl

P = TypeVar("P")


class Choice(Generic[P]):
    """The risk level that a `choose` recommends. Printing it gives the `summary`.

    A score is `weight * tail + (1 - weight) * mean` of the held-out periods' costs, so lower is better. For a fleet
    it is the cost for a unit of age, and `Maintenance.choose` names the columns of the table.

    Attributes:
        plan: The chosen candidate, planned on the whole history.
    """

    def __init__(self, _plan: P, _results: ValidationResults, _sections: Callable[[], Sequence[str]]) -> None:
        self.plan, self._results, self._sections = _plan, _results, _sections  # those of the report

    @property
    def risk(self) -> RiskMeasure:
        """The chosen measure."""
        return self._results.chosen.risk

    @property
    def regimes(self) -> int:
        """The chosen number of regimes."""
        return self._results.chosen.regimes

    @property
    def table(self) -> "pl.DataFrame":
        """By candidate: `risk`, `regimes`, the held-out `mean`, `tail`, `worst` and `score`, `chosen` and `rival`.

        A baseline's row has `rival` true, its name under `risk`, and no `regimes`. An inventory's table also has
        `fill_rate`, `mean_stock`, and the `lost_sales` and `waste` of a period.
        """
        import polars as pl

        return pl.DataFrame(self._results.rows(), infer_schema_length=None)

    @property
    def gain(self) -> float:
        """How much lower the held-out score is than that of the best risk-neutral plan."""
        return self._results.score(self._results.neutral) - self._results.score(self._results.chosen)

    @property
    def gain_interval(self) -> tuple[float, float]:
        """A 90% bootstrap interval for the true gain, corrected for the bias of selecting the best of many."""
        return self._results.gain_interval

    @property
    def confidence(self) -> float:
        """The share of bootstrap resamples in which choosing again gains on the out-of-bag periods."""
        return float(np.mean(self._results.gains > 0))

    @property
    def best_rival(self) -> str | None:
        """The name of the baseline with the least held-out score; None without baselines."""
        return None if (baseline := self._results.best_baseline) is None else baseline.name

    @property
    def beats_rivals(self) -> bool | None:
        """Whether the plan's held-out score is below that of every baseline; None without baselines."""
        baseline, score = self._results.best_baseline, self._results.score
        return None if baseline is None else score(self._results.chosen) < score(baseline)

    @property
    def summary(self) -> str:
        """The recommendation, in words."""
        return summary(self._results)

    def write_report(self, path: FilePath, *, title: str = "How cautious to be", notes: Sequence[str] = ()) -> None:
        """Write the summary, the table and plots of the held-out periods as one self-contained HTML page.

        Args:
            title: The page's heading.
            notes: Remarks to show above the results.
        """
        self._write_report(path, title, notes, [])

    def _cells(self) -> list[list[str]]:
        return cells(self._results)

    def _write_report(self, path: FilePath, title: str, notes: Sequence[str], opening: Sequence[str]) -> None:
        from risk_agents._pages import tag, write_page

        top = [tag("p", self.summary, "lead"), *(tag("p", note, "note") for note in notes)]
        write_page(path, title, [*opening, *top, *self._sections()])

    def __repr__(self) -> str:
        return f"Choice({self._results.chosen.name})"

    def __str__(self) -> str:
        return self.summary
