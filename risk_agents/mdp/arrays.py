"""Outcome rows from dense arrays, pymdptoolbox's arrays and plain columns."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from risk_agents._checks import floats
from risk_agents._limits import require_model_fits
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.labels.labels import Labels, factorise
from risk_agents.labels.values import is_missing
from risk_agents.mdp.outcomes import FORBIDDING, Rows
from risk_agents.risk.probabilities import as_probabilities

Parts = tuple[Labels, Labels, Rows]  # a model's states, actions and unchecked rows
Coded = tuple[Ints, list[Label]]  # a column as codes, and the label of each code
Matrix: TypeAlias = Floats | sparse.sparray


def from_arrays(transitions: ArrayLike, costs: ArrayLike, mask: ArrayLike | None) -> Parts:
    """The parts for `MDP.from_arrays`."""
    if getattr(transitions, "ndim", 0) == 3:
        require_model_fits(*np.shape(transitions)[:2])
    p, c = floats("transitions", transitions), floats("costs", costs)
    if p.ndim != 3 or p.shape[0] != p.shape[2]:
        swapped = p.ndim == 3 and p.shape[1] == p.shape[2]
        hint = " The axes look swapped: for (A, S, S) use MDP.from_toolbox, or transpose(1, 0, 2)." if swapped else ""
        raise ValueError(f"transitions must have shape (S, A, S), got {p.shape}.{hint}")
    if c.shape not in (p.shape[:2], p.shape):
        raise ValueError(f"costs must have shape (S, A) = {p.shape[:2]} or (S, A, S) = {p.shape}, got {c.shape}.")
    require_model_fits(p.shape[0], p.shape[1], int(np.count_nonzero(p)))
    allowed = _allowed_pairs(mask, p.shape[:2])
    if mask is None and not np.allclose(p.sum(2), 1, atol=0.005) and np.allclose(p.sum(0), 1):
        raise ValueError("transitions sum to 1 over the first axis, not the last: the axes of (S, A, S) look swapped.")
    s, a, y = np.nonzero((p != 0) & allowed[:, :, None])
    rows = Rows(s, a, y, p[s, a, y], c[s, a] if c.ndim == 2 else c[s, a, y])
    infinite = (c if c.ndim == 2 else c.max(axis=2)) >= FORBIDDING
    return Labels(range(p.shape[0])), Labels(range(p.shape[1])), _with_empty_pairs(rows, allowed, infinite)


def from_toolbox(transitions: Any, rewards: Any, mask: ArrayLike | None) -> Parts:
    """The parts for `MDP.from_toolbox`."""
    if sparse.issparse(transitions) or not len(transitions) or any(np.ndim(each) != 2 for each in transitions):
        raise ValueError("P must have shape (A, S, S): one matrix for each action.")
    require_model_fits(np.shape(transitions[0])[0], len(transitions))
    matrices = [sparse.coo_array(_matrix("P", each), dtype=float) for each in transitions]
    n_actions, n_states = len(matrices), matrices[0].shape[1]
    if any(each.shape != (n_states, n_states) for each in matrices):
        raise ValueError(
            f"P must have shape (A, S, S), got {(n_actions, *matrices[0].shape)}. "
            "If the axes are (S, A, S), use MDP.from_arrays."
        )
    allowed = _allowed_pairs(mask, (n_states, n_actions))
    tables = _rewards_by_action(rewards, n_states, n_actions)
    by_action = []
    for action, (matrix, table) in enumerate(zip(matrices, tables, strict=True)):
        costs = 0.0 - _rewards_at(table, matrix)  # plain negation would give -0.0
        by_action.append(Rows(matrix.row, np.full(matrix.nnz, action), matrix.col, matrix.data, costs))
    rows = Rows.concatenate(by_action)
    worst = [table if table.ndim == 1 else table.min(axis=1).toarray().ravel() for table in tables]
    infinite = np.column_stack(worst) <= -FORBIDDING
    rows = _with_empty_pairs(rows.take(allowed[rows.state, rows.action]), allowed, infinite)
    return Labels(range(n_states)), Labels(range(n_actions)), rows


def _allowed_pairs(mask: ArrayLike | None, shape: tuple[int, ...]) -> Bools:
    allowed = np.ones(shape) if mask is None else floats("mask", mask)
    if allowed.shape != shape or not np.isin(allowed, (0, 1)).all():
        raise ValueError(f"mask must hold booleans in the shape (S, A) = {shape}, got shape {allowed.shape}.")
    return allowed.astype(bool)


def _with_empty_pairs(rows: Rows, allowed: Bools, infinite: Bools) -> Rows:
    """Give each allowed pair without outcomes a row of probability 0, so that the check of the sums reports it.

    Where the pair's cost is `infinite`, the row forbids the pair instead.
    """
    missing = allowed.copy()
    missing[rows.state, rows.action] = False
    if not missing.any():
        return rows
    state, action = np.nonzero(missing)
    filler = Rows(state, action, state, np.zeros(len(state)), np.where(infinite[missing], np.inf, 0.0))
    return Rows.concatenate([rows, filler])


def _matrix(name: str, given: ArrayLike | sparse.sparray) -> Matrix:
    return given if sparse.issparse(given) else floats(name, given)


def _rewards_by_action(rewards: Any, n_states: int, n_actions: int) -> list[Any]:
    """For each action, an array by state or a sparse matrix by state and next state."""
    table = rewards.toarray() if sparse.issparse(rewards) and rewards.shape[-1] <= n_actions else rewards
    if isinstance(table, np.matrix):  # whose rows stay two-dimensional
        table = np.asarray(table)
    has_rows = not np.isscalar(table) and not sparse.issparse(table)
    if has_rows and np.ndim(table[0]) == 2:
        if len(table) == n_actions and all(np.shape(each) == (n_states, n_states) for each in table):
            return [sparse.csr_array(_matrix("R", each)) for each in table]
    elif has_rows and np.shape(table) in ((n_states,), (n_states, 1), (n_states, n_actions)):
        return list(np.broadcast_to(floats("R", table).reshape(n_states, -1), (n_states, n_actions)).T)
    raise ValueError(f"R must have shape (S,), (S, A) or (A, S, S) with S = {n_states} and A = {n_actions}.")


def _rewards_at(table: Matrix, matrix: sparse.coo_array) -> Floats:
    """The reward of each stored entry of one action's transition matrix."""
    if not matrix.nnz:
        return np.zeros(0)
    return np.asarray(table[matrix.row] if table.ndim == 1 else table[matrix.row, matrix.col], float).ravel()


def from_columns(states: Any, actions: Any, next_states: Any, probs: ArrayLike, costs: ArrayLike) -> Parts:
    """The parts for `MDP.from_outcomes`."""
    coded = {"states": factorise(states), "actions": factorise(actions), "next_states": factorise(next_states)}
    p, c = floats("probs", probs), floats("costs", costs)
    shapes = {name: codes.shape for name, (codes, _) in coded.items()} | {"probs": p.shape, "costs": c.shape}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"The five columns must have the same length, got the shapes {shapes}.")
    for name, (codes, labels) in coded.items():
        if missing := [code for code, label in enumerate(labels) if is_missing(label)]:
            raise ValueError(f"{name}[{np.isin(codes, missing).argmax()}] is missing (None or NaN).")
    return from_coded(coded["states"], coded["actions"], coded["next_states"], p, c)


def from_coded(state: Coded, action: Coded, next_state: Coded, probs: Floats, costs: Floats) -> Parts:
    """The parts from coded columns, whose labels may repeat."""
    # A row that cannot happen, or that forbids its action, must not bring in a state of its own.
    probs = as_probabilities("probs", probs)
    possible = np.zeros(len(next_state[1]), bool)
    possible[next_state[0][(probs != 0) & ~(costs >= FORBIDDING)]] = True
    states = Labels.sorted(state[1])
    # Next states are looked up before they are added, since one may differ from a state only by rounding.
    unknown = np.flatnonzero(possible & (states.find_all(next_state[1]) < 0))
    if unknown.size:
        states = Labels.sorted([*states, *(next_state[1][code] for code in unknown)])
    actions = Labels.sorted(action[1])
    s, y = (states.find_all(labels)[codes] for codes, labels in (state, next_state))
    a = actions.find_all(action[1])[action[0]]
    return states, actions, Rows(s, a, y, probs, costs)
