"""Blocked cross-validation for a system: its folds, its tuned baselines, and a check that the history is stationary."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Floats
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.backtest import Backtest, PeriodScorer
from risk_agents.applications.backtests.results import Baseline
from risk_agents.applications.backtests.validation import naming_baseline
from risk_agents.applications.histories.series import Series, calendar_of
from risk_agents.applications.systems.replay import PolicyLike

BLOCKS = 4
_WARM_UP = 100  # steps, or one period if that is longer
_SIGNIFICANCE = 0.002
_LEAST_DRIFT = 0.1  # as a share of the mean absolute value


class Fold(NamedTuple):
    train: list[Series]  # the stretches before and after the block
    test: Series
    warm_up: Series | None


def blocked_folds(series: Series, period: int) -> list[Fold]:
    """Cut the series into blocks of whole periods, and hold each out in turn."""
    cuts = [period * (len(series) // period * block // BLOCKS) for block in range(BLOCKS + 1)]
    folds = []
    for start, stop in pairwise(cuts):
        train = [series[a:b] for a, b in ((0, start), (stop, len(series))) if a < b]
        test = series[start:stop]
        folds.append(Fold(train, test, _warm_up(test, train[0], period)))
    return folds


def _warm_up(block: Series, source: Series, period: int) -> Series | None:
    """The last steps of `source` that lead into the block's first season.

    They are replayed first and not scored. Otherwise a poor `start`, such as an empty shelf, would make the first
    period of every block its worst.
    """
    seasons = calendar_of(source).seasons
    ends = np.flatnonzero((seasons + 1) % source.seasons == block.first_season) + 1
    if not len(ends):
        return None
    return source[max(ends[-1] - max(period, _WARM_UP), 0) : ends[-1]]


@dataclass(frozen=True)
class TunedBaseline:
    """Evaluates a baseline on a fold, with the setting that does best on that fold's training blocks."""

    name: str
    settings: list[PolicyLike]
    is_built_in: bool
    replay: Callable[[PolicyLike, Series, Series | None], Backtest]  # of (policy, series, warm-up)
    period: int
    scorer: PeriodScorer[Backtest]

    def __call__(self, fold: Fold) -> list[Baseline[Backtest]]:
        held_out = self._replay(self.settings[self.best_setting(fold.train)], fold.test, fold.warm_up)
        return [Baseline(self.name, held_out, is_built_in=self.is_built_in)]

    def best_setting(self, train: list[Series]) -> int:
        """The position of the setting with the least score on these stretches."""
        if len(self.settings) == 1:
            return 0
        stretches = [(each, _warm_up(each, each, self.period)) for each in train if len(each) >= self.period]
        totals = [np.concatenate([self._replay(rule, *each).totals for each in stretches]) for rule in self.settings]
        return int(self.scorer.mean_cvar(np.array(totals)).argmin())

    def _replay(self, policy: PolicyLike, series: Series, warm_up: Series | None) -> Backtest:
        with naming_baseline(self.name):
            return self.replay(policy, series, warm_up)


def warn_of_drift(series: Series, period: int) -> None:
    """Warn of a trend or a shift in the series. A model treats all cycles alike, so it cannot follow either."""
    calendar, n = calendar_of(series), len(series) // period
    seasons = calendar.seasons
    for values in series.values.reshape(len(series), -1).T:
        seasonal_means = np.bincount(seasons, values) / np.maximum(np.bincount(seasons), 1)
        means = (values - seasonal_means[seasons])[: n * period].reshape(n, period).mean(axis=1) + values.mean()
        drift = _drift(means)
        if drift is None:
            continue
        at, before, after = drift
        if abs(after - before) > _LEAST_DRIFT * np.abs(values).mean():
            when = f"step {at * period:,}" if calendar.dates is None else calendar.dates[at * period].astype("M8[D]")
            kind = f"a shift near {when}" if at else "a trend"
            warn(
                f"The history has {kind}, from about {rounded(before, 3)} to {rounded(after, 3)} a step, which the "
                "model lacks. Plan on the recent part alone, or take it out."
            )
            return


def _drift(means: Floats) -> tuple[int, float, float] | None:
    """Fit a linear trend and a change point, and keep the better one.

    Returns the period of the change (0 for a trend) and the first and last fitted levels, or None if the fit is not
    significant.
    """
    from scipy import special

    n, centred = len(means), means - means.mean()
    cuts = np.arange(max(n // 8, 2), n - max(n // 8, 2) + 1)
    cut = int(cuts[(np.cumsum(centred)[cuts - 1] ** 2 / (cuts * (n - cuts))).argmax()])
    shapes = {0: np.arange(n) - (n - 1) / 2, cut: (np.arange(n) >= cut) - (n - cut) / n}
    fits = {at: shape * (shape @ centred) / (shape @ shape) for at, shape in shapes.items()}
    at, fit = max(fits.items(), key=lambda each: each[1] @ each[1])
    residuals = centred - fit
    # Wet and dry periods come in runs, so inflate the variance as for AR(1) residuals.
    correlation = np.clip(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300), 0, 0.95)
    variance = residuals @ residuals / (n - 2) * (1 + correlation) / (1 - correlation)
    # An F-test, with Bonferroni's correction for the cuts tried.
    is_significant = fit @ fit > variance * special.stdtrit(n - 2, _SIGNIFICANCE / 2 / len(cuts)) ** 2
    return (at, means.mean() + fit[0], means.mean() + fit[-1]) if is_significant else None
