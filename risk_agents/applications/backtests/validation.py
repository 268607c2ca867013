"""Cross-validation, for any kind of data. Each kind brings its folds, and the way to join their backtests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from risk_agents._checks import collecting_warnings, warn
from risk_agents._parallel import in_parallel
from risk_agents._progress_bar import progress_bar
from risk_agents.applications.backtests.results import Candidate, Planned
from risk_agents.applications.histories.series import TooLittleData

F = TypeVar("F")
Evaluator = Callable[[F], Sequence[Candidate]]  # fits some candidates on a fold's training part, and replays the rest


def cross_validate(
    evaluators: Mapping[str, Evaluator[F]],
    folds: Sequence[F],
    join: Callable[[Sequence[Any]], Any],
    n_jobs: int | None,
    title: str | None,
) -> list[Candidate]:
    """The candidates that could be fitted in every fold, with the last one's settings. A warning names the others."""
    calls = [partial(_evaluated, evaluate, fold) for evaluate in evaluators.values() for fold in folds]
    outcomes, candidates, faults = iter(_run_all(calls, n_jobs, title)), [], {}
    for name in evaluators:
        by_fold, warnings_by_fold = zip(*(next(outcomes) for _ in folds), strict=True)
        # An evaluator's folds warn of much the same, so the fold with the most warnings stands for all.
        for message in max(warnings_by_fold, key=len):
            warn(message)
        if fault := next((each for each in by_fold if isinstance(each, TooLittleData)), None):
            faults[name] = fault
            continue
        for same in zip(*by_fold, strict=True):
            candidates.append(replace(same[-1], held_out=join([each.held_out for each in same])))
    if not any(isinstance(each, Planned) for each in candidates):
        raise next(iter(faults.values()))
    if faults:
        warn(f"Left out of the choice: {', '.join(faults)}. {next(iter(faults.values()))}")
    return candidates


def _evaluated(evaluate: Evaluator[F], fold: F) -> Sequence[Candidate] | TooLittleData:
    try:
        return evaluate(fold)
    except TooLittleData as fault:
        return fault


def _run_all(calls: Sequence[Callable[[], Any]], n_jobs: int | None, title: str | None) -> list[Any]:
    """Each call's result and warnings, in the order of the calls."""
    done = {}
    with progress_bar(title, len(calls)) as show:
        for number, outcome in in_parallel([partial(_with_warnings, call) for call in calls], n_jobs):
            done[number] = outcome
            show(len(done))
    return [done[number] for number in range(len(calls))]


def _with_warnings(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    with collecting_warnings() as messages:
        return call(), messages
