"""Finding the items of one table in another."""

from collections.abc import Sequence

import numpy as np

from risk_agents._types import Ints, Label


def positions(items: Sequence[Label], among: Sequence[Label]) -> Ints:
    """The position of each item `among` the others, or -1. Names match by their text, so that 7 finds "7"."""
    places = {_as_texts(item): place for place, item in enumerate(among)}
    return np.array([places.get(_as_texts(item), -1) for item in items], np.int64)


def _as_texts(item: Label) -> tuple[str, ...]:
    return tuple(map(str, item if isinstance(item, tuple) else [item]))
