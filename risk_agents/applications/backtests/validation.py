"""Cross-validation of plans and baselines, for any kind of data. Each application brings its folds and evaluators."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from risk_agents._checks import collecting_warnings, warn
from risk_agents._parallel import in_parallel
from risk_agents._progress_bar import progress_bar
from risk_agents.applications.backtests.backtest import B, period_of
from risk_agents.applications.backtests.results import Candidate, H, Planned, ValidationResults
from risk_agents.applications.histories.series import Series, TooLittleData

FEWEST_PERIODS = 8

F = TypeVar("F")  # a fold
Evaluator = Callable[[F], Sequence[Candidate[H]]]  # fits candidates on a fold's training part, and replays the rest


def cross_validate(
    evaluators: Mapping[str, Evaluator[F, H]],
    folds: Sequence[F],
    join: Callable[[Sequence[H]], H],
    n_jobs: int | None,
    title: str | None,
) -> list[Candidate[H]]:
    """Run every evaluator on every fold, and `join` each candidate's held-out results.

    A candidate keeps the settings of its last fold. An evaluator that has too little data in some fold is left out,
    with a warning. `title` is that of the progress bar, if there is to be one.
    """
    calls = [partial(_evaluate, evaluator, fold) for evaluator in evaluators.values() for fold in folds]
    outcomes = {}
    with progress_bar(title, len(calls)) as show:
        for number, outcome in in_parallel(calls, n_jobs):
            outcomes[number] = outcome
            show(len(outcomes))

    candidates: list[Candidate[H]] = []
    errors: dict[str, TooLittleData] = {}
    for i, name in enumerate(evaluators):
        by_fold, warnings_by_fold = zip(*(outcomes[i * len(folds) + j] for j in range(len(folds))), strict=True)
        # An evaluator's folds warn of much the same, so the fold with the most warnings stands for all.
        for message in max(warnings_by_fold, key=len):
            warn(message)
        if error := next((each for each in by_fold if isinstance(each, TooLittleData)), None):
            errors[name] = error
            continue
        for same in zip(*by_fold, strict=True):
            candidates.append(replace(same[-1], held_out=join([each.held_out for each in same])))
    if errors:
        first_error = next(iter(errors.values()))
        if not any(isinstance(each, Planned) for each in candidates):
            raise first_error
        warn(f"Left out of the choice: {', '.join(errors)}. {first_error}")
    return candidates


def _evaluate(evaluator: Evaluator[F, H], fold: F) -> tuple[Sequence[Candidate[H]] | TooLittleData, list[str]]:
    """The fold's candidates or its error, and its warnings. All are returned, since this may run in another process."""
    with collecting_warnings() as messages:
        try:
            return evaluator(fold), messages
        except TooLittleData as error:
            return error, messages


def period_to_choose_by(series: Series, period: int | None) -> int:
    """The number of steps in a period. By default one cycle, or its longest divisor that leaves enough periods."""
    steps = period_of(series, period)
    if len(series) // steps >= FEWEST_PERIODS:
        return steps
    divisors = [size for size in range(1, len(series) // FEWEST_PERIODS + 1) if steps % size == 0]
    if period is not None or not divisors:
        raise ValueError(
            f"The series has {len(series) // steps} whole periods of {steps} steps, too few to choose from: it takes "
            f"{FEWEST_PERIODS}. Use a longer history or a shorter period, or call plan with a measure of your choice."
        )
    warn(
        f"The series has fewer than {FEWEST_PERIODS} cycles of {steps} steps, so costs are added up over periods "
        f"of {divisors[-1]}. Set period= (--period) for another length."
    )
    return divisors[-1]


def warn_if_nothing_costs(results: ValidationResults[B]) -> None:
    if not any(each.held_out.totals.any() for each in results.plans):
        warn("Every candidate costs nothing in every held-out period, so there is nothing to choose. Check the units.")


def users_baselines(rivals: Mapping[str, Any] | None, built_in: Container[str]) -> dict[str, list[Any]]:
    """The settings of each baseline in `rivals`, by name. The name of a built-in baseline gets "your" before it."""
    if not isinstance(rivals, Mapping | None):
        raise TypeError(f"rivals must be a dict {{name: a policy, or a list of them}}, got {type(rivals).__name__}.")
    baselines = {}
    for key, given in (rivals or {}).items():
        name, settings = str(key), list(given) if isinstance(given, list | tuple) else [given]
        if not settings:
            raise ValueError(f"The baseline {name!r} is an empty list.")
        baselines[f"your {name}" if name in built_in else name] = settings
    return baselines


def setting_name(settings: Sequence[object], best: int) -> str:
    """The best of a baseline's settings in words, or "" if it has only one."""
    if len(settings) == 1:
        return ""
    text = repr(settings[best])
    return f"number {best + 1} of {len(settings)}" if " at 0x" in text else text


@contextmanager
def naming_baseline(name: str) -> Iterator[None]:
    """Put the baseline's name before the message of a `TypeError` or `ValueError`."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"The baseline {name!r}: {error}") from error
