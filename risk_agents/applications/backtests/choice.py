"""The result of choosing a risk level."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from risk_agents._types import FilePath
from risk_agents.applications.backtests.standings import Standings
from risk_agents.applications.backtests.wording import summary
from risk_agents.risk.base import RiskMeasure

if TYPE_CHECKING:
    import polars as pl

P = TypeVar("P")


class Choice(Generic[P]):
    """What `choose` returns. Printing it gives the recommendation.

    Attributes:
        plan: The chosen candidate, planned on the whole history.
    """

    def __init__(self, _plan: P, _standings: Standings, _sections: Callable[[], Sequence[str]]) -> None:
        self.plan, self._standings, self._sections = _plan, _standings, _sections  # those of the report

    @property
    def risk(self) -> RiskMeasure:
        """The chosen measure."""
        return self._standings.chosen.risk

    @property
    def regimes(self) -> int:
        """The chosen number of regimes."""
        return self._standings.chosen.regimes

    @property
    def table(self) -> "pl.DataFrame":
        """By candidate: `risk`, `regimes`, the held-out `mean`, `tail`, `worst` and `score`, `chosen` and `rival`.

        A rival's row has its name under `risk`, and no `regimes`.
        """
        import polars as pl

        return pl.DataFrame(self._standings.rows(), infer_schema_length=None)

    @property
    def gain(self) -> float:
        """How much lower the held-out score is than that of the best risk-neutral plan."""
        return self._standings.score(self._standings.neutral) - self._standings.score(self._standings.chosen)

    @property
    def gain_interval(self) -> tuple[float, float]:
        """A 90% interval for the true gain, which allows for the choice having been the best of many."""
        return self._standings.gain_interval

    @property
    def confidence(self) -> float:
        """The share of resamples in which choosing again on some periods gains on the others."""
        return float(np.mean(self._standings.gains > 0))

    @property
    def best_rival(self) -> str | None:
        """The name of the rival with the least held-out score; None without rivals."""
        return None if (rival := self._standings.best_rival) is None else rival.name

    @property
    def beats_rivals(self) -> bool | None:
        """Whether the plan's held-out score is below that of every rival; None without rivals."""
        rival, score = self._standings.best_rival, self._standings.score
        return None if rival is None else score(self._standings.chosen) < score(rival)

    @property
    def summary(self) -> str:
        """The recommendation, in words."""
        return summary(self._standings)

    def write_report(self, path: FilePath, *, title: str = "How cautious to be", notes: tuple[str, ...] = ()) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file.
            title: The page's heading.
            notes: Remarks to show above the results.
        """
        from risk_agents._pages import tag, write_page

        top = [tag("p", self.summary, "lead"), *(tag("p", note, "note") for note in notes)]
        write_page(path, title, [*top, *self._sections()])

    def __repr__(self) -> str:
        return f"Choice({self._standings.chosen.name})"

    def __str__(self) -> str:
        return self.summary
