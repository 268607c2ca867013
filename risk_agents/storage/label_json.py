"""Labels that JSON has no type for, as `{"label": kind, "value": ...}`."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from types import ModuleType
from typing import Any, cast

import numpy as np

from risk_agents._types import Label
from risk_agents.labels.values import is_interval, plain


def to_json(value: Label) -> object:
    """The `default` of `json.dumps`."""
    kind, content = _described(value)
    return content if kind is None else {"label": kind, "value": content}


def _described(value: Label) -> tuple[str | None, object]:
    """The label's kind, or None if JSON has a type for it, and its content in JSON's types."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return type(value).__name__, int(value.astype(f"{value.dtype.kind}8[ns]").astype(np.int64))
    if isinstance(value, np.generic | np.ndarray):
        return None, value.tolist()
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return kind.__name__, value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if isinstance(value, Decimal):
        return "decimal", str(value)
    if isinstance(value, Fraction):
        return "fraction", str(value)
    if isinstance(value, bytes):
        return "bytes", value.hex()
    if is_interval(value):
        return "interval", [value.left, value.right, value.closed]
    if type(value).__name__ == "Period":
        return "period", [str(value.start_time), value.freqstr]
    raise TypeError(f"Cannot save {value!r}: labels must be numbers, text, times, intervals, or tuples of them.")


def _pandas() -> ModuleType:
    try:
        import pandas
    except ImportError:
        raise ImportError("This agent's labels are pandas intervals or periods; install pandas to load it.") from None
    return cast(ModuleType, pandas)


def _interval(left: object, right: object, closed: str) -> object:
    pandas = _pandas()
    if isinstance(left, datetime.datetime):
        left, right = pandas.Timestamp(left), pandas.Timestamp(right)
    elif isinstance(left, datetime.timedelta):
        left, right = pandas.Timedelta(left), pandas.Timedelta(right)
    return pandas.Interval(left, right, closed)


_READERS: dict[str, Callable[[Any], object]] = {
    "datetime64": lambda value: plain(np.datetime64(value, "ns")),
    "timedelta64": lambda value: plain(np.timedelta64(value, "ns")),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda value: datetime.timedelta(*value),
    "decimal": Decimal,
    "fraction": Fraction,
    "bytes": bytes.fromhex,
    "interval": lambda value: _interval(*value),
    "period": lambda value: _pandas().Period(*value),
}


def from_json(fields: dict[str, Any]) -> object:
    """The `object_hook` of `json.loads`."""
    return _READERS[fields["label"]](fields["value"]) if fields.keys() == {"label", "value"} else fields
