"""What a policy from a log leaves out or rests on, as a message for each cause."""

import numpy as np

from risk_agents._types import Bools, Ints
from risk_agents.labels.labels import named
from risk_agents.logs.estimated_model import FEW_RECORDS, FLAG_THE_ENDS, EstimatedModel, likely_ends
from risk_agents.mdp.model import rows_of
from risk_agents.mdp.structure import closed_classes

_MOST_NAMED = 12


def caveats_of(estimate: EstimatedModel, policy: Ints) -> dict[str, str]:
    """For a policy by the model's states."""
    return _left_out(estimate) | thin_support(estimate, policy[:, None] == np.arange(len(estimate.mdp.actions)))


def _left_out(estimate: EstimatedModel) -> dict[str, str]:
    tally, known = estimate.tally, estimate.known
    counts = tally.pair_counts
    acted = counts.any(axis=1)
    reached = np.bincount(tally.records.next_state, minlength=len(known)) > 0
    trusted = counts >= estimate.min_count
    ends = likely_ends(tally)
    notes = {}
    if ends.any():
        where = named("state", tally.states.take(np.flatnonzero(ends)))
        notes["ends"] = f"Left out, with no advice: {where} (seen only as a next state). {FLAG_THE_ENDS}"
    for states, reason in (
        (reached & ~acted & ~ends, "seen only as a next state"),
        (acted & ~trusted.any(axis=1), f"no action has {estimate.min_count} records"),
        (trusted.any(axis=1) & ~known, "every usable action is forbidden, or leads on to states that are left out"),
    ):
        if states.any():
            where = named("state", tally.states.take(np.flatnonzero(states)))
            notes[reason] = f"Left out, with no advice: {where} ({reason})."
    for pairs, reason in (
        ((counts > 0) & ~trusted & ~tally.forbidden, f"fewer than {estimate.min_count} records; see min_count"),
        (trusted & ~estimate.used & ~tally.forbidden, "it mostly leads to states that are left out"),
    ):
        if (pairs := pairs & known[:, None]).any():
            notes[reason] = f"Not considered: {_by_action(estimate, pairs)} ({reason})."
    if (rows := estimate.redirected()).size:
        total = int(tally.counts[rows].sum())
        sources = named("state", tally.states.take(np.unique(tally.records.state[rows])))
        notes["stays"] = f"Counted as staying put: {_records(total)} from {sources} into states that are left out."
    return notes


def thin_support(estimate: EstimatedModel, chosen: Bools) -> dict[str, str]:
    """For a policy's pairs, by the model's states and actions. Those that it keeps returning to come first."""
    mdp = estimate.mdp
    counts: Ints = estimate.tally.pair_counts[estimate.known]
    thin = np.argwhere(chosen & (counts < FEW_RECORDS))
    if not thin.size:
        return {}
    rows = rows_of(mdp)
    rows = rows.take(chosen[rows.state, rows.action])
    transient = closed_classes(len(mdp.states), rows.state, rows.next_state) < 0
    thin = thin[np.lexsort((counts[tuple(thin.T)], transient[thin[:, 0]]))]
    shown = thin[:_MOST_NAMED]
    names = [f"state {mdp.states[s]}, action {mdp.actions[a]} ({_records(counts[s, a])})" for s, a in shown]
    more = f"; and {len(thin) - len(names):,} more" if len(thin) > len(names) else ""
    return {"thin": f"The policy rests on pairs with few records: {'; '.join(names)}{more}."}


def _records(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"


def _by_action(estimate: EstimatedModel, pairs: Bools) -> str:
    states, actions = estimate.tally.states, estimate.tally.actions
    columns = np.flatnonzero(pairs.any(axis=0))
    parts = [f"action {actions[a]} in {named('state', states.take(np.flatnonzero(pairs[:, a])))}" for a in columns[:4]]
    more = f"; and {len(columns) - len(parts):,} more actions" if len(columns) > len(parts) else ""
    return "; ".join(parts) + more
