"""A plan in a file: a zip of `plan.json` and `.npy` arrays, with no pickle. The manual has the layout."""

import collections
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from risk_agents._types import FilePath, Floats, Label
from risk_agents.applications.systems.grid import Grid
from risk_agents.applications.systems.noise import Conditions
from risk_agents.applications.systems.state_map import StateMap, state_labels
from risk_agents.applications.systems.states import StateCodec
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import plain
from risk_agents.storage.archive import FileKind, Saved, reading
from risk_agents.storage.measures import measure_or_name, spec_and_name

PLAN_FILE = FileKind(
    "a", "plan", 1, (), "An agent's file opens with risk_agents.load, and a fleet's plan with MaintenancePlan.load."
)


class PlanParts(NamedTuple):
    state_map: StateMap
    q: Floats
    actions_vary: bool
    risk: Any  # a measure, or the name of one that was the user's own code
    average_risk: float
    given: dict[Label, Any]


def write_plan(path: FilePath, parts: PlanParts) -> None:
    state_map, codec, conditions, risk = parts.state_map, parts.state_map.codec, parts.state_map.conditions, parts.risk
    fields = {
        "risk": spec_and_name(risk),
        "average_risk": parts.average_risk,
        "start": _described(codec.given(codec.label(state_map.rows[0, :-1].tolist()))),
        "grids": [grid and astuple(grid) for grid in codec.grids],
        "labels": codec.others,
        "actions": [_described(parts.given.get(label, label)) for label in state_map.actions],
        "actions_vary": parts.actions_vary,
        "seasons": conditions.seasons,
        "season_names": conditions.names,
        "regimes": conditions.regimes,
    }
    arrays = {"states": state_map.rows, "q": parts.q, "edges": conditions.edges, "bands": conditions.bands.astype("i8")}
    Saved(path, fields, arrays).write(PLAN_FILE)


def read_plan(path: FilePath) -> PlanParts:
    with reading(path, PLAN_FILE) as saved:
        try:
            return _parts(saved)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None


def _parts(saved: Saved) -> PlanParts:
    fields, classes = saved.fields, dict[Any, Any]()
    grids = [grid and Grid(*grid) for grid in fields["grids"]]
    codec = StateCodec(_rebuilt(fields["start"], classes), grids, map(plain, fields["labels"]))
    given = {plain(action): action for action in (_rebuilt(each, classes) for each in fields["actions"])}
    seasons, regimes, n = fields["seasons"], fields["regimes"], saved.arrays["states"].shape[0]
    edges, bands = saved.array("edges", (seasons, regimes - 1), float), saved.array("bands", (seasons, regimes), "i8")
    conditions = Conditions(seasons, regimes, edges, bands, fields["season_names"])
    rows, q = saved.array("states", (n, codec.size + 1), float), saved.array("q", (n, len(given)), float)
    risk = measure_or_name(fields["risk"])
    state_map = StateMap(codec, conditions, rows, state_labels(codec, conditions, rows), Labels(given), q < np.inf)
    return PlanParts(state_map, q, fields["actions_vary"], risk, fields["average_risk"], given)


def _described(value: Any) -> Any:
    """A state or an action, with its kind."""
    if isinstance(value, Mapping):
        return {"keys": list(value), "parts": list(map(_described, value.values()))}
    if isinstance(value, np.ndarray) or hasattr(value, "iloc"):
        return {"dtype": np.asarray(value).dtype.str, "parts": plain(value)}
    if hasattr(value, "_fields"):
        return {"name": type(value).__name__, "fields": value._fields, "parts": list(map(_described, value))}
    return list(map(_described, value)) if isinstance(value, tuple | list) else plain(value)


def _rebuilt(value: Any, classes: dict[Any, Any]) -> Any:
    """A named tuple's class is made anew, once for the file."""
    if isinstance(value, list):
        return tuple(_rebuilt(part, classes) for part in value)
    if not isinstance(value, dict):
        return value
    if "dtype" in value:
        return np.array(value["parts"], value["dtype"])
    parts = _rebuilt(value["parts"], classes)
    if "keys" in value:
        return dict(zip(map(plain, value["keys"]), parts, strict=True))
    key = value["name"], tuple(value["fields"])
    if key not in classes:
        classes[key] = collections.namedtuple(*key, rename=True)
    return classes[key](*parts)
