"""Finding the items of one table in another."""

from collections.abc import Sequence

import numpy as np

from risk_agents._types import Ints, Label


def positions(items: Sequence[Label], among: Sequence[Label]) -> Ints:
    """-1 where there is none. Names match by their text, since one table may hold 7 and another "7"."""
    places = {_text(item): place for place, item in enumerate(among)}
    return np.array([places.get(_text(item), -1) for item in items], np.int64)


def _text(item: Label) -> tuple[str, ...]:
    return tuple(map(str, item if isinstance(item, tuple) else [item]))
