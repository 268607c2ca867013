"""Cross-validation of candidate plans."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from risk_agents._checks import collecting_warnings, warn
from risk_agents._parallel import in_parallel
from risk_agents._progress_bar import progress_bar
from risk_agents.applications.backtests.backtest import Backtest, joined
from risk_agents.applications.backtests.folds import Fold
from risk_agents.applications.backtests.results import Candidate
from risk_agents.applications.histories.series import TooLittleData
from risk_agents.risk.base import RiskMeasure

# (the fold, the regimes, the measures) -> a backtest for each measure
FoldEvaluator = Callable[[Fold, int, Sequence[RiskMeasure]], list[Backtest]]


def cross_validate(
    evaluate: FoldEvaluator,
    folds: Sequence[Fold],
    risks: Sequence[RiskMeasure],
    regimes: Sequence[int],
    n_jobs: int | None,
    title: str | None,
) -> list[Candidate]:
    """The candidates that could be planned for every block. A warning names the others."""
    calls = [partial(_evaluated, evaluate, fold, n, risks) for n in regimes for fold in folds]
    results, candidates, faults = iter(run_all(calls, n_jobs, title)), [], {}
    for n in regimes:
        by_fold = [next(results) for _ in folds]
        if fault := next((each for each in by_fold if isinstance(each, TooLittleData)), None):
            faults[f"regimes={n}"] = fault
        else:
            candidates += [Candidate(risk, n, joined(blocks)) for risk, *blocks in zip(risks, *by_fold, strict=True)]
    if not candidates:
        raise next(iter(faults.values()))
    if faults:
        warn(f"Left out of the choice: {', '.join(faults)}. {next(iter(faults.values()))}")
    return candidates


def _evaluated(
    evaluate: FoldEvaluator, fold: Fold, regimes: int, risks: Sequence[RiskMeasure]
) -> list[Backtest] | TooLittleData:
    try:
        return evaluate(fold, regimes, risks)
    except TooLittleData as fault:
        return fault


def run_all(calls: Sequence[Callable[[], Any]], n_jobs: int | None, title: str | None = None) -> list[Any]:
    """The results, in order. The calls warn of much the same, so one call's warnings stand for all."""
    done = {}
    with progress_bar(title, len(calls)) as show:
        for number, outcome in in_parallel([partial(_with_warnings, call) for call in calls], n_jobs):
            done[number] = outcome
            show(len(done))
    outcomes = [done[number] for number in range(len(calls))]
    for message in max((messages for _, messages in outcomes), key=len, default=[]):
        warn(message)
    return [result for result, _ in outcomes]


def _with_warnings(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    with collecting_warnings() as messages:
        return call(), messages
