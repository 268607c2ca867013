"""Running calls under whichever joblib backend the user has set."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")


def in_parallel(calls: Sequence[Callable[[], T]], n_jobs: int | None) -> Iterator[tuple[int, T]]:
    """Yield each call's index with its result, as soon as the backend gives it."""
    import cloudpickle
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")
    except ValueError:  # the multiprocessing backend returns only lists, and its pickle takes no local function
        packed = (joblib.delayed(_run_packed)(cloudpickle.dumps(call)) for call in calls)
        return enumerate(map(pickle.loads, joblib.Parallel(n_jobs=n_jobs)(packed)))
    results: Iterator[tuple[int, T]] = parallel([joblib.delayed(_numbered)(*each) for each in enumerate(calls)])
    return results


def _numbered(number: int, call: Callable[[], T]) -> tuple[int, T]:
    return number, call()


def _run_packed(call: bytes) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(pickle.loads(call)()))
