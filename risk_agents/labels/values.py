"""One Python value for each label, whichever library it came from."""

import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risk_agents._types import Label


def plain(label: Any) -> Label:
    """The label as a hashable Python value: 3.0 and np.int64(3) become 3, and lists and arrays become tuples."""
    if type(label) in (int, str) or (type(label) is tuple and set(map(type, label)) <= {int, str}):
        return label
    if type(label) in (float, np.float64):  # the usual state of a step, which is called many times
        return int(label) if label.is_integer() else float(label)
    if isinstance(label, np.ndarray):
        label = _from_array(label)
    elif isinstance(label, np.generic):
        label = _from_scalar(label)
    elif hasattr(label, "asm8"):  # pandas' Timestamp, Timedelta or NaT
        label = _from_pandas_time(label)
    elif hasattr(label, "to_list"):  # a pandas or Polars series
        label = label.to_list()
    elif hasattr(label, "tolist"):
        label = label.tolist()
    if isinstance(label, Mapping):
        label = [label[key] for key in sorted(label)]
    if isinstance(label, list | tuple):
        return tuple(plain(part) for part in label)
    if isinstance(label, Decimal) and label.is_finite() and label.adjusted() < 100 and label == int(label):
        return int(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _from_array(array: NDArray[Any]) -> object:
    if array.dtype.kind in "mM" or array.dtype in (np.float16, np.float32):
        if array is np.ma.masked or array.ndim == 0:
            return None if np.ma.is_masked(array) else _from_scalar(array.flat[0])
        return list(array)
    return array.tolist()


def _from_scalar(value: np.generic) -> object:
    if isinstance(value, np.float16 | np.float32) and not float(value).is_integer():
        return float(str(value))  # 0.1, not 0.10000000149
    if isinstance(value, np.datetime64 | np.timedelta64) and isinstance(value.item(), int):
        # Python's own types end at microseconds, and NumPy gives a bare integer for anything finer.
        coarse = value.astype(f"{value.dtype.kind}8[us]")
        return coarse.item() if coarse == value else value.astype(f"{value.dtype.kind}8[ns]")
    return value.item()


def _from_pandas_time(value: Any) -> object:
    if getattr(value, "tzinfo", None) and not value.nanosecond:
        return value.to_pydatetime()
    return _from_scalar(value.asm8)


def is_missing(label: Label) -> bool:
    """Whether the label, or a part of it, is None, NaN, or pandas' NA or NaT."""
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    if isinstance(label, float):
        return math.isnan(label)
    if isinstance(label, Decimal):
        return label.is_nan()
    return label is None or type(label).__name__ in ("NAType", "NaTType")


def is_interval(label: Label) -> bool:
    """Whether the label is a bin from `pandas.cut`. This does not import pandas."""
    return type(label).__name__ == "Interval" and hasattr(label, "closed")


def canonical(label: Label) -> Label:
    """A key that equivalent labels share, such as 0.1 + 0.2 and 0.3, or a date and its midnight."""
    if type(label) in (int, str):
        return label
    if isinstance(label, tuple):
        return label if set(map(type, label)) <= {int, str} else tuple(map(canonical, label))
    if isinstance(label, float):
        return _without_round_off(label)
    if isinstance(label, Decimal) and Decimal(repr(float(label))) == label:
        return _without_round_off(float(label))
    if isinstance(label, datetime.datetime) and not label.tzinfo and label.time() == datetime.time():
        return label.date()
    return str(label) if is_interval(label) else label


def _without_round_off(x: float) -> float:
    """The short decimal that `x` was probably meant to be, before arithmetic or single precision blurred it."""
    rounded = float(f"{x:.14g}")
    if rounded == x or not 1e-37 < abs(x) < 1e37:
        return rounded
    if abs(x) < 1e-12 and (x * 2.0**64).is_integer():  # the few bits that 0.1 + 0.2 - 0.3 leaves
        return 0.0
    if float(np.float32(x)) == x:
        return float(str(np.float32(x)))
    short = float(f"{x:.10g}")  # a long chain of additions leaves more round-off
    return short if abs(short - x) <= 1e-12 * abs(x) else rounded


def sort_key(label: Label) -> tuple[Any, ...]:
    """A key that orders labels of mixed types: numbers, then text, tuples, durations and intervals."""
    if isinstance(label, int | float | Decimal):
        return 0, label
    if isinstance(label, tuple):
        return 2, *map(sort_key, label)
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return 3, np.timedelta64(label) / np.timedelta64(1, "s")
    if is_interval(label):
        return 4, sort_key(plain(label.left)), sort_key(plain(label.right))
    return 1, str(label)
