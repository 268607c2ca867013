"""Messages on what a log's model leaves out, and on where a policy rests on few records."""

import numpy as np

from risk_agents._types import Bools, Ints
from risk_agents.labels.labels import named
from risk_agents.logs.empirical_model import FEW_RECORDS, FLAG_THE_ENDS, EmpiricalModel, likely_ends
from risk_agents.mdp.model import rows_of
from risk_agents.mdp.structure import closed_classes

_MOST_NAMED = 12


def caveats_of(empirical: EmpiricalModel, policy: Ints) -> dict[str, str]:
    """A message for each kind of gap in the log's coverage, by its cause. `policy` goes by the model's states."""
    chosen = policy[:, None] == np.arange(len(empirical.mdp.actions))
    return {
        **_lucky_pairs(empirical),
        **_states_without_advice(empirical),
        **_unused_pairs(empirical),
        **_redirected_records(empirical),
        **thin_support(empirical, chosen),
    }


def _states_without_advice(empirical: EmpiricalModel) -> dict[str, str]:
    counts, notes = empirical.counts, {}
    is_acted_in, is_end = counts.by_pair.any(axis=1), likely_ends(counts)
    is_reached = np.bincount(counts.records.next_state, minlength=len(counts.states)) > 0
    if is_end.any():
        where = counts.name_states(is_end)
        notes["ends"] = f"Left out, with no advice: {where} (seen only as a next state). {FLAG_THE_ENDS}"
    for states, reason in (
        (is_reached & ~is_acted_in & ~is_end, "seen only as a next state"),
        (is_acted_in & ~empirical.known, "its actions are forbidden, or the log shows no way back from there"),
    ):
        if states.any():
            notes[reason] = f"Left out, with no advice: {counts.name_states(states)} ({reason})."
    if empirical.as_logged.any():
        notes["as logged"] = (
            f"No advice for {counts.name_states(empirical.as_logged)}, where no usable action has "
            f"{empirical.min_count} records. The estimates assume that you go on there as logged."
        )
    return notes


def _lucky_pairs(empirical: EmpiricalModel) -> dict[str, str]:
    if empirical.lucky is None:
        return {}
    pairs = _pairs_in_words(empirical, empirical.lucky)
    return {"lucky": f"Not considered: {pairs} (a cheap loop that rests on a few records)."}


def _unused_pairs(empirical: EmpiricalModel) -> dict[str, str]:
    counts, notes = empirical.counts, {}
    is_unused = (counts.by_pair > 0) & ~empirical.used & ~counts.forbidden & empirical.advised[:, None]
    is_rare = counts.by_pair < empirical.min_count
    is_lucky = np.zeros_like(is_rare) if empirical.lucky is None else empirical.lucky
    for pairs, reason in (
        (is_unused & is_rare, f"fewer than {empirical.min_count} records; see min_count"),
        (is_unused & ~is_rare & ~is_lucky, "it mostly leads to states that are left out"),
    ):
        if pairs.any():
            notes[reason] = f"Not considered: {_pairs_in_words(empirical, pairs)} ({reason})."
    return notes


def _redirected_records(empirical: EmpiricalModel) -> dict[str, str]:
    counts, rows = empirical.counts, empirical.redirected()
    if not rows.size:
        return {}
    records = _records_in_words(int(counts.by_record[rows].sum()))
    sources = named("state", counts.states.take(np.unique(counts.records.state[rows])))
    return {
        "stays": f"Counted as staying put: {records} from {sources} into states that are left out. They bear any "
        "costs that were logged there."
    }


def thin_support(empirical: EmpiricalModel, chosen: Bools) -> dict[str, str]:
    """Name the `chosen` pairs that have few records, first those that the policy keeps returning to.

    `chosen` is a mask by the model's states and actions.
    """
    mdp = empirical.mdp
    visits: Ints = empirical.counts.by_pair[empirical.known]
    thin = np.argwhere(chosen & (visits < FEW_RECORDS) & empirical.advised[empirical.known, None])
    if not thin.size:
        return {}
    rows = rows_of(mdp)
    rows = rows.take(chosen[rows.state, rows.action])
    transient = closed_classes(len(mdp.states), rows.state, rows.next_state) < 0
    thin = thin[np.lexsort((visits[tuple(thin.T)], transient[thin[:, 0]]))]
    shown = thin[:_MOST_NAMED]
    names = [f"state {mdp.states[s]}, action {mdp.actions[a]} ({_records_in_words(visits[s, a])})" for s, a in shown]
    more = f"; and {len(thin) - len(names):,} more" if len(thin) > len(names) else ""
    return {"thin": f"The policy rests on pairs with few records: {'; '.join(names)}{more}."}


def _records_in_words(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"


def _pairs_in_words(empirical: EmpiricalModel, pairs: Bools) -> str:
    counts, actions = empirical.counts, empirical.counts.actions
    columns = np.flatnonzero(pairs.any(axis=0))
    parts = [f"action {actions[a]} in {counts.name_states(pairs[:, a])}" for a in columns[:4]]
    more = f"; and {len(columns) - len(parts):,} more actions" if len(columns) > len(parts) else ""
    return "; ".join(parts) + more
