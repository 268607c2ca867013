"""Labels that JSON has no type for, as `{"label": kind, "value": ...}`."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from risk_agents.labels.values import is_interval, plain


def to_json(value: Any) -> Any:
    kind, content = _described(value)
    return content if kind is None else {"label": kind, "value": content}


def _described(value: Any) -> tuple[str | None, Any]:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return type(value).__name__, int(value.astype(f"{value.dtype.kind}8[ns]").astype(np.int64))
    if isinstance(value, np.generic | np.ndarray):
        return None, value.tolist()
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return kind.__name__, value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if isinstance(value, Decimal | Fraction):
        return "decimal" if isinstance(value, Decimal) else "fraction", str(value)
    if isinstance(value, bytes):
        return "bytes", value.hex()
    if is_interval(value):
        return "interval", [value.left, value.right, value.closed]
    if type(value).__name__ == "Period":
        return "period", [str(value.start_time), value.freqstr]
    raise TypeError(f"Cannot save {value!r}: labels must be numbers, text, times, intervals, or tuples of them.")


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("This agent's labels are pandas intervals or periods; install pandas to load it.") from None
    return pandas


def _interval(left: Any, right: Any, closed: str) -> Any:
    pandas = _pandas()
    kind = {datetime.datetime: pandas.Timestamp, datetime.timedelta: pandas.Timedelta}.get(type(left), lambda end: end)
    return pandas.Interval(kind(left), kind(right), closed)


_READERS: dict[str, Callable[[Any], Any]] = {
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


def from_json(fields: dict[str, Any]) -> Any:
    return _READERS[fields["label"]](fields["value"]) if fields.keys() == {"label", "value"} else fields
