"""A system's optimal policy in the system's own terms, and its file: a zip of JSON and arrays, with no pickle."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from risk_agents._checks import integer
from risk_agents._types import FilePath, Floats, Ints, Label
from risk_agents.applications.systems.noise import Conditions
from risk_agents.applications.systems.state_map import StateMap, state_labels
from risk_agents.applications.systems.states import Grid, StateCodec, action_labels, restored
from risk_agents.labels.labels import Labels, factorise
from risk_agents.labels.values import is_missing, plain, sort_key
from risk_agents.risk.base import RiskMeasure
from risk_agents.storage import pickles
from risk_agents.storage.archive import FileKind, Saved, reading
from risk_agents.storage.measures import measure_or_name, spec_and_name

Allowed = Callable[[Any], list[Label]] | None  # the actions of a state, where they depend on it
_FILE = FileKind(
    "a", "plan", 1, (), "An agent's file opens with risk_agents.load, and a fleet's plan with MaintenancePlan.load."
)


class Plan:
    """A system's optimal policy, from `System.plan`. Call it as `plan(state, season=0, last=None)` for the best action.

    Attributes:
        risk: The measure that it is optimal under.
        average_risk: Its long-run average risk per step in the model, from the worst start.
    """

    def __init__(
        self,
        _state_map: StateMap,
        _q: Floats,
        _allowed: Allowed,
        risk: RiskMeasure,
        average_risk: float,
        _given: dict[Label, Any] | None = None,
    ) -> None:
        self._state_map, self._q, self._allowed = _state_map, _q, _allowed
        self.risk, self.average_risk = risk, average_risk
        self._given = {} if _given is None else _given  # by label: the action as the user wrote it

    def __call__(self, state: Any, season: int = 0, last: Label = None) -> Any:
        """The best action, of the kind that `actions` gave; an array comes as a tuple.

        Args:
            state: The true state; a grid rounds it.
            season: The season of the coming step, from 0.
            last: The noise of the step before, which sets the regime. Without it, the middle regime.

        Raises:
            ValueError: The model has no such state or season.
        """
        position = self._state_map.find(state, self._condition(season, last))
        if position < 0:
            raise no_advice(state)
        best = next(self._ranked(position, state))
        return restored(best, self._given.get(best), arrays=False)

    def write(self, path: FilePath) -> None:
        """Write the policy as a table: the state's parts, any season (with its name) and regime, and the action.

        A regime's row also has the range of the last value that it stands for: above `last_above`, up to `last_up_to`.

        Args:
            path: A .csv, .tsv, .jsonl, .parquet or .xlsx file.

        Raises:
            ValueError: The suffix is unknown.
        """
        from risk_agents.tables.writing import write_table

        write_table(path, self._columns(), for_people=True)

    def save(self, path: FilePath) -> None:
        """Save the whole plan, in a file that holds no code and that every later release opens.

        Args:
            path: The file. Without a suffix it gets `.zip`.

        Raises:
            TypeError: A state or an action holds an object of your own, such as an `Enum`.
        """
        state_map, codec, conditions = self._state_map, self._state_map.codec, self._state_map.conditions
        fields = {
            "risk": spec_and_name(self.risk),
            "average_risk": self.average_risk,
            "start": _to_json(codec.given(codec.label(state_map.rows[0, :-1].tolist()))),
            "grids": [grid and astuple(grid) for grid in codec.grids],
            "labels": codec.others,
            "actions": [_to_json(self._given.get(label, label)) for label in state_map.actions],
            "actions_vary": self._allowed is not None,
            "seasons": conditions.seasons,
            "season_names": conditions.names,
            "regimes": conditions.regimes,
        }
        bands = conditions.bands.astype(np.int64)
        arrays = {"states": state_map.rows, "q": self._q, "edges": conditions.edges, "bands": bands}
        Saved(path, fields, arrays).write(_FILE)

    @classmethod
    def load(cls, path: FilePath, actions: Callable[[Any], Iterable[Any]] | None = None) -> "Plan":
        """Open a file that `save` wrote. If the plan's measure was your own code, `risk` is only that measure's name.

        Args:
            actions: The system's `actions` again, if that was a function.

        Raises:
            ValueError: The file is no plan, is damaged or is from a newer release; or `actions` is needed.
        """
        with reading(path, _FILE) as saved:
            try:
                state_map, q, given = _read_tables(saved)
                risk: Any = measure_or_name(saved.fields["risk"])
            except (TypeError, ValueError) as error:
                raise ValueError(f"{path} is damaged: {error}") from None
            actions_vary, average_risk = saved.fields["actions_vary"], saved.fields["average_risk"]
        if actions_vary and not callable(actions):
            raise ValueError(f"{path} was saved with a function for actions; call Plan.load(path, actions=...).")
        allowed = partial(_allowed, actions, state_map.codec, given) if callable(actions) else None
        return cls(state_map, q, allowed, risk, average_risk, given)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.plan(state))

    def __repr__(self) -> str:
        return f"Plan({self.risk}, average_risk={self.average_risk:.6g}, {len(self._q):,} states)"

    def _condition(self, season: int, last: Label) -> int:
        """The condition for a season and a last value that the user gave."""
        conditions, last = self._state_map.conditions, plain(last)
        if integer("season", season, 0) >= conditions.seasons and conditions.seasons > 1:
            raise ValueError(f"Seasons count from 0 to {conditions.seasons - 1}, got {season}.")
        if last is not None and is_missing(last):
            raise ValueError(f"last is {last}; pass None if it is unknown.")
        return conditions.at(int(season) % conditions.seasons, last)

    def _ranked(self, position: int, state: Any) -> Iterator[Label]:
        """The actions that a true state allows, best first. `position` is that of its stand-in in the model."""
        actions, q = self._state_map.actions, self._q[position]
        if self._allowed is None:
            yield actions[int(q.argmin())]
            yield from actions.take(np.argsort(q, kind="stable")[1:])
            return
        own = sorted(self._allowed(state), key=sort_key)
        columns = actions.find_all(own)
        values, distances = np.where(columns < 0, np.inf, q[columns]), np.zeros(len(own))
        if values.max() == np.inf:
            # An action such as "all that is left" has another amount at the grid point, so the nearest lends its value.
            known = np.flatnonzero(q < np.inf)
            needs_value = columns < 0 if values.min() < np.inf else values == np.inf
            for i in np.flatnonzero(needs_value):
                gaps = [_distance(own[i], action) for action in actions.take(known)]
                if min(gaps) < np.inf:
                    values[i], distances[i] = q[known[np.argmin(gaps)]], min(gaps)
        if values.min() == np.inf:
            raise ValueError(f"State {state!r} allows none of the actions that its nearest state in the model does.")
        yield from (own[i] for i in np.lexsort((distances, values)))

    def _policy(self) -> Ints:
        return np.asarray(self._q.argmin(axis=1))

    def _columns(self) -> dict[str, Any]:
        """The policy's table, as `write_table` takes it."""
        state_map, codec, conditions = self._state_map, self._state_map.codec, self._state_map.conditions
        order = np.lexsort((*state_map.rows[:, -2::-1].T, state_map.rows[:, -1]))
        states = [codec.label(row) for row in state_map.rows[order, :-1].tolist()]
        parts = zip(*states, strict=True) if codec.is_tuple else [states]
        columns: dict[str, Any] = {}
        for name, part, grid in zip(codec.names, parts, codec.grids, strict=True):
            codes, labels = factorise(list(part))
            columns[name] = codes, Labels(labels if grid is None else _shortened(labels, grid.spacing))
        season, regime = np.divmod(state_map.rows[order, -1].astype(int), conditions.regimes)
        if conditions.seasons > 1:
            columns["season"] = season
        if conditions.names:
            columns["season_name"] = season, Labels(conditions.names)
        if conditions.regimes > 1:
            ranges = np.array(
                [[conditions.range_of(s, r) for r in range(conditions.regimes)] for s in range(conditions.seasons)]
            )
            above, up_to = ranges[season, regime].T
            columns |= {"regime": regime, "last_above": above, "last_up_to": up_to}
        return columns | {"action": (self._policy()[order], state_map.actions)}


def _allowed(
    actions: Callable[[Any], Iterable[Any]], codec: StateCodec, given: dict[Label, Any], state: Any
) -> list[Label]:
    """The labels of a state's actions, for a loaded plan. Pickles name this function."""
    return action_labels(actions(codec.given(state)), given)


def no_advice(state: object) -> ValueError:
    return ValueError(f"The plan has no advice for state {state!r}: the model never gets there from start.")


def _shortened(points: list[Label], spacing: float) -> list[Label]:
    """A grid's points rounded to a thousandth of its spacing, if that keeps them apart."""
    short = [plain(round(point, max(3 - math.floor(math.log10(spacing)), 0))) for point in points]
    return short if len(set(short)) == len(points) else points


def _distance(one: Label, other: Label) -> float:
    """The L1 distance between two actions; infinite if they differ in a part that is no number."""
    if isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
        return sum(map(_distance, one, other))
    if isinstance(one, int | float) and isinstance(other, int | float):
        return abs(one - other)
    return 0.0 if one == other else np.inf


def _read_tables(saved: Saved) -> tuple[StateMap, Floats, dict[Label, Any]]:
    """A saved plan's state map, its Q-values, and each action by label as the user wrote it."""
    fields = saved.fields
    from_json = partial(_from_json, classes={})
    grids = [grid and Grid(*grid) for grid in fields["grids"]]
    codec = StateCodec(from_json(fields["start"]), grids, map(plain, fields["labels"]))
    given = {plain(action): action for action in map(from_json, fields["actions"])}

    seasons, regimes = fields["seasons"], fields["regimes"]
    edges = saved.array("edges", (seasons, regimes - 1), float)
    bands = saved.array("bands", (seasons, regimes), np.int64)
    conditions = Conditions(seasons, regimes, edges, bands, fields["season_names"])

    n_states = saved.arrays["states"].shape[0]
    rows = saved.array("states", (n_states, codec.size + 1), float)
    q = saved.array("q", (n_states, len(given)), float)
    states = state_labels(codec, conditions, rows)
    return StateMap(codec, conditions, rows, states, Labels(given), q < np.inf), q, given


def _to_json(value: Any) -> Any:
    """A state or an action as JSON that also records its kind: a dict, an array, a named tuple, a tuple or a label."""
    if isinstance(value, Mapping):
        return {"keys": list(value), "parts": list(map(_to_json, value.values()))}
    if isinstance(value, np.ndarray) or hasattr(value, "iloc"):
        return {"dtype": np.asarray(value).dtype.str, "parts": plain(value)}
    if hasattr(value, "_fields"):
        return {"name": type(value).__name__, "fields": value._fields, "parts": list(map(_to_json, value))}
    return list(map(_to_json, value)) if isinstance(value, tuple | list) else plain(value)


def _from_json(value: Any, classes: dict[tuple[str, tuple[str, ...]], Any]) -> Any:
    """The inverse of `_to_json`. `classes` caches the named tuples' classes, so that each is made once for a file."""
    if isinstance(value, list):
        return tuple(_from_json(part, classes) for part in value)
    if not isinstance(value, dict):
        return value
    if "dtype" in value:
        return np.array(value["parts"], value["dtype"])
    parts = _from_json(value["parts"], classes)
    if "keys" in value:
        return dict(zip(map(plain, value["keys"]), parts, strict=True))
    key = value["name"], tuple(value["fields"])
    if key not in classes:
        classes[key] = collections.namedtuple(*key, rename=True)
    return classes[key](*parts)
