"""Baselines that are given as rules, cross-validated on the same folds as the plans."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents.applications.backtests.backtest import Backtest
from risk_agents.applications.backtests.folds import Fold, warm_up
from risk_agents.applications.backtests.results import Baseline
from risk_agents.applications.backtests.scoring import PeriodScorer
from risk_agents.applications.histories.series import Series

Backtester = Callable[[Any, Series, Series | None], Backtest]  # (policy, series, warm-up)


def rules_of(rivals: Mapping[str, Any] | None, built_in: Container[str]) -> dict[str, list[Any]]:
    """The settings of each of the user's baselines, under a name that is not `built_in`."""
    if not isinstance(rivals, Mapping | None):
        raise TypeError(f"rivals must be a dict {{name: a policy, or a list of them}}, got {type(rivals).__name__}.")
    rules = {
        str(name): list(rule) if isinstance(rule, list | tuple) else [rule] for name, rule in (rivals or {}).items()
    }
    if empty := [name for name, settings in rules.items() if not settings]:
        raise ValueError(f"The baseline {empty[0]!r} is an empty list.")
    return {f"your {name}" if name in built_in else name: settings for name, settings in rules.items()}


def setting_name(settings: Sequence[Any], best: int) -> str:
    if len(settings) == 1:
        return ""
    text = repr(settings[best])
    return f"number {best + 1} of {len(settings)}" if " at 0x" in text else text


@contextmanager
def naming_baseline(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"The baseline {name!r}: {error}") from error


@dataclass(frozen=True)
class TunedRule:
    """A rule for a system. Its setting is tuned anew in each fold, on the training blocks alone."""

    name: str
    settings: list[Any]
    is_built_in: bool
    backtest: Backtester
    period: int
    scorer: PeriodScorer

    def __call__(self, fold: Fold) -> list[Baseline]:
        best = self.best(fold.train)
        with naming_baseline(self.name):
            held_out = self.backtest(self.settings[best], fold.test, fold.warm_up)
        return [Baseline(self.name, held_out, "", self.is_built_in)]

    def best(self, train: list[Series]) -> int:
        if len(self.settings) == 1:
            return 0
        stretches = [(each, warm_up(each, each, self.period)) for each in train if len(each) >= self.period]
        with naming_baseline(self.name):
            totals = [
                np.concatenate([self.backtest(rule, *each).totals for each in stretches]) for rule in self.settings
            ]
        return int(self.scorer(np.array(totals)).argmin())
