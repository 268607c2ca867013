"""Argument checks and warnings, worded alike everywhere."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

from risk_agents._types import Floats


class RiskAgentsWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it that the user should read."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this package's distinct warnings in a list. Unlike `catch_warnings`, it is safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold back the warnings of a block that repeats its steps, and give each distinct one once at its end."""
    with collecting_warnings() as messages:
        yield
    for message in messages:
        warn(message)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (messages := _collected.get()) is not None:
        if message not in messages:
            messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("risk_agents.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RiskAgentsWarning, stacklevel=level)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> float:
    """Return `value` as a finite float between `low` and `high`. `ends` holds the interval's two brackets."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    x = float(value)
    if not math.isfinite(x):
        raise ValueError(f"{name} must be a finite number, got {x}.")
    is_above = x > low if ends[0] == "(" else x >= low
    is_below = x < high if ends[1] == ")" else x <= high
    if not (is_above and is_below):
        closing = ")" if high == math.inf else ends[1]
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{closing}, got {value}.")
    return x


def integer(name: str, value: object, least: int = 1) -> int:
    """Return `value` as a whole number of at least `least`. Floats such as 1e6 pass."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        whole = int(value)
    else:
        x = number(name, value)
        whole = int(x)
        if whole != x:
            raise ValueError(f"{name} must be a whole number, got {value}.")
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return whole


def optional_integer(name: str, value: object, least: int = 1) -> int | None:
    return None if value is None else integer(name, value, least)


def is_paper(preset: str | None) -> bool:
    """Check the keyword `preset`, and return whether it asks for the paper's algorithm."""
    return one_of("preset", "default" if preset is None else preset, ("default", "paper")) == "paper"


def floats(name: str, values: Any) -> Floats:
    """Return an array of floats, which may share memory with `values`. A masked entry is missing, so it becomes NaN."""
    if isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values)):
        values = np.ma.asarray(values)
    if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M", "c"):
        raise TypeError(f"{name} must be real numbers, not {values.dtype}; convert them to the unit that you mean.")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, float)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`. Otherwise the error suggests the nearest choice."""
    if isinstance(value, str) and value in choices:
        return value
    near = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"Unknown {name} {value!r}; choose from {', '.join(choices)}.{hint}")
