"""A model holds plain labels. This gives a label back as the kind of value that the user knows it by."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np

from risk_agents._types import Label
from risk_agents.labels.values import plain

_PLAIN = {int, float, str, type(None)}


def restored(label: Label, like: Any, arrays: bool = True) -> Any:
    """`label` as a value of the same kind as `like`. Lists become tuples, and so do arrays unless `arrays`."""
    if type(like) in _PLAIN or (type(like) is tuple and set(map(type, like)) <= _PLAIN):
        return label
    if isinstance(like, bool | np.bool_):
        return type(like)(label) if label in (0, 1) else label
    if isinstance(like, enum.Enum):
        return type(like)(label) if isinstance(label, int) else label
    if not isinstance(label, tuple):
        return label
    if isinstance(like, np.ndarray) or hasattr(like, "iloc"):
        return _array(label, like) if arrays else label
    if not isinstance(like, Mapping | tuple | list) or len(like) != len(label):
        return label
    if isinstance(like, Mapping):
        by_key = dict(zip(sorted(like), label, strict=True))
        return {key: restored(by_key[key], each, arrays) for key, each in like.items()}
    return getattr(like, "_make", tuple)(restored(part, each, arrays) for part, each in zip(label, like, strict=True))


def _array(label: tuple[Any, ...], like: Any) -> Any:
    """A new one each time, since a step may change it in place."""
    array = np.array(label, object if like.dtype == object else None)
    if like.dtype.kind == "f" or (like.dtype.kind in "biu" and (array.astype(like.dtype) == array).all()):
        array = array.astype(like.dtype)
    return array if isinstance(like, np.ndarray) else type(like)(array, index=like.index)


def action_labels(actions: Any, given: dict[Label, Any]) -> list[Label]:
    if isinstance(actions, str) or not hasattr(actions, "__iter__"):
        raise TypeError(f"actions must be a list, or a function of the state that returns one; got {actions!r}.")
    return list(dict.fromkeys(action_label(action, given) for action in actions))


def action_label(action: Any, given: dict[Label, Any]) -> Label:
    """`given` keeps each action as the user first wrote it."""
    label = plain(action)
    if not isinstance(action, float):
        known = given.setdefault(label, action)
        if known is not action and field_names(action) and set(field_names(known)) != set(field_names(action)):
            raise ValueError(f"The actions {known!r} and {action!r} differ only in their fields; give all the same.")
    return label


def field_names(value: Any) -> list[Any]:
    """Of a dict or a named tuple; none for other values."""
    return list(value if isinstance(value, Mapping) else getattr(value, "_fields", ()))
