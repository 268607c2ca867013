"""Baselines: the user's own rules, cross-validated on the same folds as the plans."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from risk_agents.applications.backtests.backtest import Backtest, joined
from risk_agents.applications.backtests.folds import Fold, warm_up
from risk_agents.applications.backtests.results import Baseline, Objective
from risk_agents.applications.backtests.validation import run_all
from risk_agents.applications.histories.series import Series

Backtester = Callable[[Any, Series, Series | None], Backtest]  # (policy, series, warm-up)


def rules_of(rivals: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Each baseline's settings."""
    if not isinstance(rivals, Mapping | None):
        raise TypeError(f"rivals must be a dict {{name: a policy, or a list of them}}, got {type(rivals).__name__}.")
    rules = {
        str(name): list(rule) if isinstance(rule, list | tuple) else [rule] for name, rule in (rivals or {}).items()
    }
    if empty := [name for name, settings in rules.items() if not settings]:
        raise ValueError(f"The baseline {empty[0]!r} is an empty list.")
    return rules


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


def cross_validate_baselines(
    backtest: Backtester,
    rules: dict[str, list[Any]],
    series: Series,
    folds: Sequence[Fold],
    period: int,
    objective: Objective,
    n_jobs: int | None,
) -> list[Baseline]:
    """A rule's setting is tuned anew in each fold, on the training blocks alone."""
    baselines = []
    for name, settings in rules.items():
        tune = partial(_best_setting, backtest, settings, period, objective)
        calls = [partial(_held_out, backtest, settings, tune, fold) for fold in folds]
        with naming_baseline(name):
            best, *blocks = run_all([partial(tune, [series]), *calls], n_jobs if settings[1:] else None)
        baselines.append(Baseline(name, joined(blocks), setting_name(settings, best)))
    return baselines


def _held_out(backtest: Backtester, settings: list[Any], tune: Callable[[list[Series]], int], fold: Fold) -> Backtest:
    return backtest(settings[tune(fold.train)], fold.test, fold.warm_up)


def _best_setting(
    backtest: Backtester, settings: list[Any], period: int, objective: Objective, train: list[Series]
) -> int:
    if len(settings) == 1:
        return 0
    stretches = [(each, warm_up(each, each, period)) for each in train if len(each) >= period]
    totals = [np.concatenate([backtest(policy, *each).totals for each in stretches]) for policy in settings]
    return int(objective(np.array(totals)).argmin())
