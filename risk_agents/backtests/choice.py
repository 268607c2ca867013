"""The result of choosing a risk level."""

from typing import TYPE_CHECKING

from risk_agents._types import FilePath
from risk_agents.backtests.verdict import P, Verdict
from risk_agents.risk.base import RiskMeasure

if TYPE_CHECKING:
    import polars as pl


class Choice(Verdict[P]):
    """What `System.choose` returns. Printing it gives the recommendation.

    Attributes:
        plan: The chosen candidate, planned on the whole series.
    """

    @property
    def risk(self) -> RiskMeasure:
        """The chosen measure."""
        return self._chosen.risk

    @property
    def regimes(self) -> int:
        """The chosen number of regimes."""
        return self._chosen.regimes

    @property
    def table(self) -> "pl.DataFrame":
        """By candidate: `risk`, `regimes`, the held-out `mean`, `tail`, `worst` and `score`, and `chosen`."""
        import polars as pl

        return pl.DataFrame(self._rows())

    def write_report(self, path: FilePath, *, title: str = "How cautious to be", notes: tuple[str, ...] = ()) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file.
            title: The page's heading.
            notes: Remarks to show above the results.
        """
        from risk_agents.backtests.report import write_report

        write_report(self, path, title, notes)

    def __repr__(self) -> str:
        return f"Choice({self._chosen.name})"

    def __str__(self) -> str:
        return self.summary
