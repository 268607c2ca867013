"""The user's own rules, tested on the same held-out periods as the plans."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from risk_agents.applications.backtests.backtest import Backtest, joined
from risk_agents.applications.backtests.folds import Fold, run_in
from risk_agents.applications.backtests.standings import Objective, Rival
from risk_agents.applications.backtests.validation import run_all
from risk_agents.applications.histories.series import Series

Replay = Callable[[Any, Series, Series | None], Backtest]  # (policy, series, run-in)


def rules_of(rivals: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Each rival's settings."""
    if not isinstance(rivals, Mapping | None):
        raise TypeError(f"rivals must be a dict {{name: a policy, or a list of them}}, got {type(rivals).__name__}.")
    rules = {
        str(name): list(rule) if isinstance(rule, list | tuple) else [rule] for name, rule in (rivals or {}).items()
    }
    if empty := [name for name, settings in rules.items() if not settings]:
        raise ValueError(f"The rival {empty[0]!r} is an empty list.")
    return rules


def setting_name(settings: Sequence[Any], best: int) -> str:
    if len(settings) == 1:
        return ""
    text = repr(settings[best])
    return f"number {best + 1} of {len(settings)}" if " at 0x" in text else text


@contextmanager
def naming_rival(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"The rival {name!r}: {error}") from error


def tested_rivals(
    replay: Replay,
    rules: dict[str, list[Any]],
    series: Series,
    folds: Sequence[Fold],
    period: int,
    objective: Objective,
    n_jobs: int | None,
) -> list[Rival]:
    """Of a rule's settings, each fold takes the best on its planning blocks."""
    rivals = []
    for name, settings in rules.items():
        tune = partial(_best_setting, replay, settings, period, objective)
        calls = [partial(_held_out, replay, settings, tune, fold) for fold in folds]
        with naming_rival(name):
            best, *blocks = run_all([partial(tune, [series]), *calls], n_jobs if settings[1:] else None)
        rivals.append(Rival(name, joined(blocks), setting_name(settings, best)))
    return rivals


def _held_out(replay: Replay, settings: list[Any], tune: Callable[[list[Series]], int], fold: Fold) -> Backtest:
    return replay(settings[tune(fold.rest)], fold.block, fold.run_in)


def _best_setting(replay: Replay, settings: list[Any], period: int, objective: Objective, rest: list[Series]) -> int:
    if len(settings) == 1:
        return 0
    stretches = [(each, run_in(each, each, period)) for each in rest if len(each) >= period]
    totals = [np.concatenate([replay(policy, *each).totals for each in stretches]) for policy in settings]
    return int(objective(np.array(totals)).argmin())
