"""A model as a table of outcomes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from risk_agents._types import ColumnNames, FilePath, Label
from risk_agents.labels.labels import Labels, factorise
from risk_agents.mdp.arrays import Coded, Parts, from_coded
from risk_agents.mdp.episodes import with_end_recognised
from risk_agents.mdp.outcomes import Rows
from risk_agents.tables.reading import read_table
from risk_agents.tables.roles import Roles
from risk_agents.tables.writing import write_table

_COLUMNS = {
    "state": ["state", "idstatefrom"],
    "action": ["action", "idaction"],
    "cost": ["cost"],
    "reward": ["reward"],
    "next_state": ["next_state", "idstateto"],
    "probability": ["probability", "prob"],
}


def holds_model(path: FilePath, columns: ColumnNames | None, **options: Any) -> bool:
    """Whether the table has a column of probabilities, which tells a model from a log."""
    chosen = {role: names for role, names in (columns or {}).items() if role in _COLUMNS}
    return next(read_table(path, Roles(_COLUMNS, chosen), **options)).has("probability")


def read_model(path: FilePath, columns: ColumnNames | None, **options: Any) -> tuple[Parts, Callable[[int], str]]:
    """The model's parts, and a function that says where in the file a row stands."""
    coded: dict[str, list[Coded]] = {"state": [], "action": [], "next_state": []}
    probs, costs, rows = [], [], []
    models: set[Label] = set()
    for table in read_table(path, Roles(_COLUMNS, columns, watched=["idoutcome"]), **options):
        for place in table.unclaimed(["idoutcome"]):
            models.update(table.columns[place].unique())
        for role, batches in coded.items():
            batches.append(table.labels(role))
        probs.append(table.numbers("probability"))
        costs.append(table.costs())
        rows.append(table.rows)
    state, action, next_state = map(_joined, coded.values())
    states, actions, outcomes = from_coded(state, action, next_state, np.concatenate(probs), np.concatenate(costs))
    if len(models) > 1:
        _require_one_model(path, outcomes, len(models))
    states, outcomes = with_end_recognised(states, outcomes)
    return (states, actions, outcomes), lambda row: f"{path}, row {np.concatenate(rows)[row]}"


def _require_one_model(path: FilePath, rows: Rows, n_models: int) -> None:
    """Raise if `idoutcome` numbers several models. If it only numbers a pair's outcomes, probabilities sum to 1."""
    pair = factorise(rows.state.astype(np.int64) * (rows.action.max() + 1) + rows.action)[0]
    if np.bincount(pair, rows.prob).max() > 1.5:
        raise ValueError(
            f"{path} holds several models: its idoutcome column has {n_models:,} values, each with its own "
            "probabilities. Keep the rows of one."
        )


def _joined(batches: list[Coded]) -> Coded:
    """Join the batches of a column. A label that is in several batches gets several codes."""
    labels: list[Label] = []
    codes = []
    for batch_codes, batch_labels in batches:
        codes.append(batch_codes + len(labels))
        labels += batch_labels
    return np.concatenate(codes), labels


def write_model(path: FilePath, states: Labels, actions: Labels, rows: Rows) -> None:
    """Write one row for each outcome, in the form that `read_model` takes."""
    labelled = {
        "state": (rows.state, states),
        "action": (rows.action, actions),
        "next_state": (rows.next_state, states),
    }
    write_table(path, {**labelled, "probability": rows.prob, "cost": rows.cost})
