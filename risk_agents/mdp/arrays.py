"""Outcome rows from dense arrays, pymdptoolbox's arrays and plain columns."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from risk_agents._types import Floats, Ints, Label
from risk_agents.mdp.outcomes import Rows
from risk_agents.tables.labels import Labels, factorise, is_missing

Parts = tuple[Labels, Labels, Rows]
Coded = tuple[Ints, list[Label]]


def _with_empty_pairs(rows: Rows, allowed: Any) -> Rows:
    """Give an allowed pair without outcomes a row of probability 0, so that the sum check names it."""
    missing = allowed.copy()
    missing[rows.state, rows.action] = False
    state, action = np.nonzero(missing)
    filler: Any = (state, action, state, np.zeros(len(state)), np.zeros(len(state)))
    return Rows._make(map(np.concatenate, zip(rows, filler, strict=True))) if len(state) else rows


def from_arrays(transitions: ArrayLike, costs: ArrayLike, mask: ArrayLike | None) -> Parts:
    p, c = np.asarray(transitions, float), np.asarray(costs, float)
    if p.ndim != 3 or p.shape[0] != p.shape[2]:
        swapped = p.ndim == 3 and p.shape[1] == p.shape[2]
        hint = " The axes look swapped: for (A, S, S) use MDP.from_toolbox, or transpose(1, 0, 2)." if swapped else ""
        raise ValueError(f"transitions must have shape (S, A, S), got {p.shape}.{hint}")
    if c.shape not in (p.shape[:2], p.shape):
        raise ValueError(f"costs must have shape (S, A) = {p.shape[:2]} or (S, A, S) = {p.shape}, got {c.shape}.")
    allowed = np.ones(p.shape[:2], bool) if mask is None else np.asarray(mask)
    if allowed.shape != p.shape[:2] or not np.isin(allowed, (0, 1)).all():
        raise ValueError(f"mask must hold booleans in the shape (S, A) = {p.shape[:2]}, got shape {allowed.shape}.")
    allowed = allowed.astype(bool)
    if mask is None and not np.allclose(p.sum(2), 1, atol=0.005) and np.allclose(p.sum(0), 1):
        raise ValueError("transitions sum to 1 over the first axis, not the last: the axes of (S, A, S) look swapped.")
    s, a, y = np.nonzero((p != 0) & allowed[:, :, None])
    rows = Rows(s, a, y, p[s, a, y], c[s, a] if c.ndim == 2 else c[s, a, y])
    return Labels(range(p.shape[0])), Labels(range(p.shape[1])), _with_empty_pairs(rows, allowed)


def from_toolbox(transitions: Any, rewards: Any) -> Parts:
    if sparse.issparse(transitions) or not len(transitions) or any(np.ndim(each) != 2 for each in transitions):
        raise ValueError("P must have shape (A, S, S): one matrix for each action.")
    matrices = [sparse.coo_array(each, dtype=float) for each in transitions]
    n_actions, n_states = len(matrices), matrices[0].shape[1]
    if any(each.shape != (n_states, n_states) for each in matrices):
        raise ValueError(
            f"P must have shape (A, S, S), got {(n_actions, *matrices[0].shape)}. "
            "If the axes are (S, A, S), use MDP.from_arrays."
        )
    parts = [
        (m.row, np.full(m.nnz, a), m.col, m.data, -_toolbox_rewards(rewards, a, m, n_actions) + 0.0)
        for a, m in enumerate(matrices)
    ]
    rows = Rows(*map(np.concatenate, zip(*parts, strict=True)))
    return (
        Labels(range(n_states)),
        Labels(range(n_actions)),
        _with_empty_pairs(rows, np.ones((n_states, n_actions), bool)),
    )


def _toolbox_rewards(rewards: Any, action: int, matrix: Any, n_actions: int) -> Floats:
    n_states = matrix.shape[0]
    table = rewards.toarray() if sparse.issparse(rewards) else rewards
    if np.ndim(table[0]) == 2 and len(table) == n_actions and np.shape(table[action]) == matrix.shape:
        return np.asarray(sparse.csr_array(table[action])[matrix.row, matrix.col], float).ravel()
    if np.ndim(table[0]) < 2 and np.shape(table) in ((n_states,), (n_states, n_actions)):
        table = np.asarray(table, float)
        return np.asarray(table[matrix.row] if table.ndim == 1 else table[matrix.row, action])
    raise ValueError(f"R must have shape (S,), (S, A) or (A, S, S) with S = {n_states} and A = {n_actions}.")


def from_columns(states: Any, actions: Any, next_states: Any, probs: ArrayLike, costs: ArrayLike) -> Parts:
    coded = {"states": factorise(states), "actions": factorise(actions), "next_states": factorise(next_states)}
    p, c = np.asarray(probs, float), np.asarray(costs, float)
    shapes = {name: codes.shape for name, (codes, _) in coded.items()} | {"probs": p.shape, "costs": c.shape}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"The five columns must have the same length, got the shapes {shapes}.")
    for name, (codes, labels) in coded.items():
        if missing := [code for code, label in enumerate(labels) if is_missing(label)]:
            raise ValueError(f"{name}[{np.isin(codes, missing).argmax()}] is missing (None or NaN).")
    return from_coded(coded["states"], coded["actions"], coded["next_states"], p, c)


def from_coded(state: Coded, action: Coded, next_state: Coded, probs: Floats, costs: Floats) -> Parts:
    # A row of probability 0 is dropped, and must not bring in a state of its own.
    possible = np.zeros(len(next_state[1]), bool)
    possible[next_state[0][probs != 0]] = True
    states = Labels.sorted([*state[1], *(label for label, kept in zip(next_state[1], possible, strict=True) if kept)])
    actions = Labels.sorted(action[1])
    s, a, y = (
        known.find_all(labels)[codes]
        for known, (codes, labels) in ((states, state), (actions, action), (states, next_state))
    )
    return states, actions, Rows(s, a, y, probs, costs)
