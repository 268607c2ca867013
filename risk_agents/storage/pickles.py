"""Converts the attributes that an earlier release pickled. A class's `__setstate__` calls its function here.

`former_paths.py` finds the classes, and tests/stored has a pickle for each case.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

State = dict[str, Any]
_COSTS = "unit_cost", "fixed_cost", "holding_cost", "shortage_cost", "waste_cost"
_SETTINGS_OF_0_3 = "lead_time", "shelf_life", *_COSTS, "capacity", "max_order", "pack"


class Discarded:
    """Stands for a class that is gone, and takes whatever was pickled for it."""

    def __new__(cls, *fields: object) -> "Discarded":
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


class Fields(tuple[object, ...]):
    """Stands for a named tuple whose fields have changed, and keeps the pickled values in order."""

    def __new__(cls, *fields: object) -> "Fields":
        return super().__new__(cls, fields)


def _renamed(state: State, former: str, name: str) -> State:
    return {name if key == former else key: value for key, value in state.items()}


def plan(state: State) -> State:
    """A `Plan` of 0.2 calls its state map `_layout`, and does not keep the actions as given."""
    return {"_given": {}} | _renamed(state, "_layout", "_state_map")


def state_map(state: State) -> State:
    """A `StateMap` of 0.2 calls its conditions `phases`."""
    return _renamed(state, "phases", "conditions")


def state_codec(state: State) -> State:
    """A `StateCodec` of 0.2 knows only numbers, tuples and named tuples, and keeps no example of a state."""
    if "like" not in state:
        named, parts = state.pop("named"), [0] * state["size"]
        names = state.pop("names")
        if named:
            state["like"], state["fields"] = named(*parts), names
        else:
            state["like"], state["fields"] = tuple(parts) if state["is_tuple"] else 0, []
    return state


def stepper(state: State) -> State:
    """A `Stepper` of 0.2 neither keeps the actions as given nor counts its calls."""
    return {"given_actions": {}, "calls": 0} | state


def inventory_plan(state: State, settings_for: Callable[..., object]) -> State:
    """An `InventoryPlan` of 0.3 or 0.4 holds a forecaster that is gone, so it is planned again.

    It keeps its own history, settings and measure.
    """
    planner = state["_planner"]
    if "_safety" not in state:
        state = {name: each for name, each in state.items() if name not in ("_outlook", "average_risk")}
        shop = vars(state["_settings"].func.__self__)
        state |= {"_safety": None, "_shared": shop["_shared"] if shop["_items"] is None else None}
    if not isinstance(getattr(planner, "forecaster", None), Discarded):
        return state
    history, columns = state["_settings"].args
    by_item = dict(zip(_SETTINGS_OF_0_3, columns, strict=False))
    by_item["pack"] = np.where(by_item["pack"] > 0, by_item["pack"], np.nan)  # 0 stood for none given
    settings = partial(state["_settings"].func, history, settings_for(history, {}, by_item))
    kept = {name: state[name] for name in ("_measure", "_history", "_safety", "_shared", "risk")}
    return kept | {"_planner": type(planner)(planner.risks), "_settings": settings}
