"""The empirical (certainty-equivalent) model of a log, and the rule for what the log does not cover.

A pair is used if it has `min_count` records. In a state without such a pair, the behaviour policy goes on: all the
state's records count as one pair, and the state gets no advice.

A state is unknown if the log shows no way from there back to well-covered states. A pair whose records mostly leave for
unknown states is not used, since the log cannot say what follows it. Any other record that leads to an unknown state
counts as staying put, and also bears what the log went on to pay there, beyond its usual cost per step.
"""

from dataclasses import dataclass, replace

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Ints
from risk_agents.labels.labels import Labels
from risk_agents.logs.counts import TransitionCounts
from risk_agents.mdp.model import MDP, from_rows, outcomes_of, pair_table, rows_of
from risk_agents.mdp.outcomes import FORBIDDING, Rows, build_outcomes, run_starts
from risk_agents.mdp.structure import closed_classes, graph_of, reachable
from risk_agents.sampling.transitions import Transitions

DEFAULT_MIN_COUNT = 5
FEW_RECORDS = 10
_LOOP_RECORDS = 30  # by the rule of three, fewer records may miss an exit whose probability is 0.1
FLAG_THE_ENDS = "If episodes end there, mark their last rows in a `terminated` column, so that they lead to a start."


class ThinDataError(ValueError):
    """The log supports no model at all."""


@dataclass(frozen=True, eq=False)
class EmpiricalModel:
    """The model of a log's counts, with a record of which states and pairs it leaves out."""

    counts: TransitionCounts
    min_count: int
    used: Bools  # by the counts' states and actions: the pairs in the model
    mdp: MDP  # over the known states, with the costs as logged
    rows: Ints  # the distinct record behind each of the model's outcomes
    expected_costs: bool
    gamma: float | None  # with one, the last two states are the end and the start of an episode
    as_logged: Bools  # by the counts' states: where all records are one pair, under the name of the usual action
    surcharge: Floats  # by the counts' states: the extra cost of a record that leads to an unknown one
    lucky: Bools | None = None  # the pairs that `without_lucky_loops` has left out

    @property
    def known(self) -> Bools:
        """By the counts' states: whether it is in the model."""
        return np.asarray(self.used.any(axis=1))

    @property
    def advised(self) -> Bools:
        """By the counts' states: whether it is one of the user's, and gets advice."""
        return self.known & ~self.as_logged & self.is_own

    def model(self, weights: Floats | None = None) -> MDP:
        """The model to plan with, optionally with other weights on the distinct records."""
        outcomes = outcomes_of(self.mdp) if weights is None else outcomes_of(self.mdp).with_probs(weights[self.rows])
        outcomes = outcomes.with_expected_costs() if self.expected_costs else outcomes
        return MDP(self.mdp.states, self.mdp.actions, outcomes)

    @property
    def is_own(self) -> Bools:
        """By the counts' states: whether it is one of the user's."""
        return np.arange(len(self.counts.states)) < len(self.counts.states) - (0 if self.gamma is None else 2)

    def users_model(self) -> MDP:
        """The model as `MDP.from_env` would give it: with a distribution of starts, not a state that draws them."""
        model = self.model()
        if self.gamma is None:
            return model
        rows, n = rows_of(model), len(model.states) - 2
        drawn, states = rows.take((rows.state > n) & (rows.next_state < n)), Labels(model.states[:-1])
        starts = np.asarray(np.bincount(drawn.next_state, drawn.prob, n) / drawn.prob.sum())
        return MDP(states, model.actions, build_outcomes(states, model.actions, rows.take(rows.state <= n)), starts)

    def pair_counts(self, weights: Floats | Ints) -> Floats:
        """By the model's pairs: the sum of their records' weights."""
        return np.add.reduceat(weights[self.rows], outcomes_of(self.mdp).first_row[:-1], dtype=float)

    def redirected(self) -> Ints:
        """The distinct records that lead to an unknown state and count as staying put."""
        return self.rows[~self.known[self.counts.records.next_state[self.rows]]]

    def translate(self, records: Transitions) -> tuple[Bools, Transitions]:
        """For records in the counts' positions: a mask of those that the model uses, and these in its positions."""
        kept = _pairs_with_records(self.counts, self.used, self.as_logged)[records.state, records.action]
        records = _in_model_positions(self.used, self.as_logged, self.surcharge, records.take(kept))
        if self.expected_costs:
            costs = pair_table(self.mdp, outcomes_of(self.model()).pair_cost)
            records = records._replace(cost=costs[records.state, records.action])
        return kept, records


def fit_model(
    counts: TransitionCounts,
    min_count: int | None,
    expected_costs: bool,
    gamma: float | None,
    wanted: Bools | bool = True,
) -> EmpiricalModel:
    """The model of the `wanted` pairs. Without `min_count`, it takes the highest up to the default that leaves one."""
    min_records, core = _well_covered(counts, min_count, gamma, wanted)
    leading_back = _leading_back(counts, gamma, core)
    used = core | (leading_back & (counts.by_pair >= min_records) & wanted)
    as_logged = np.asarray(leading_back.any(axis=1) & ~used.any(axis=1))
    used[as_logged, (counts.by_pair * leading_back)[as_logged].argmax(axis=1)] = True
    return _build_model(counts, min_records, used, as_logged, expected_costs, gamma)


def restricted_to(empirical: EmpiricalModel, pairs: Bools) -> EmpiricalModel:
    """The model of all records of these pairs, however few."""
    return _model_of_all_records(empirical, _well_covered(empirical.counts, 1, empirical.gamma, pairs)[1])


def widened(empirical: EmpiricalModel) -> EmpiricalModel:
    """The model of all records in the known states, for following the behaviour policy."""
    return _model_of_all_records(empirical, _leading_back(empirical.counts, empirical.gamma, empirical.used))


def _model_of_all_records(empirical: EmpiricalModel, used: Bools) -> EmpiricalModel:
    return _build_model(empirical.counts, 1, used, np.zeros(len(used), bool), empirical.expected_costs, empirical.gamma)


def _well_covered(
    counts: TransitionCounts, min_count: int | None, gamma: float | None, wanted: Bools | bool
) -> tuple[int, Bools]:
    """The count that a pair needs, and a mask of the pairs that have it and mostly lead to states with such pairs."""
    for min_records in range(DEFAULT_MIN_COUNT, 0, -1) if min_count is None else [min_count]:
        used = (counts.by_pair >= min_records) & ~counts.forbidden & wanted
        if gamma is not None:
            used[-2:, 0] = True  # the end and the start
        _drop_dead_ends(counts, used)
        has_a_model = used.any() if gamma is None else used[-1, 0]  # by episode, the start must remain
        if has_a_model:
            return min_records, used
    raise ThinDataError(_no_model_message(counts, min_records))


def _leading_back(counts: TransitionCounts, gamma: float | None, core: Bools) -> Bools:
    """The logged pairs of the states from which some records lead to the `core`."""
    wanted, records = np.ones(core.shape, bool), counts.records
    while True:
        used = _well_covered(counts, 1, gamma, wanted)[1]
        moves = records.take(used[records.state, records.action])
        leads_back = reachable(len(used), moves.next_state, moves.state, np.flatnonzero(core.any(axis=1)))
        if not used[~leads_back].any():
            return used
        wanted[~leads_back] = False


def _build_model(
    counts: TransitionCounts, min_records: int, used: Bools, as_logged: Bools, expected_costs: bool, gamma: float | None
) -> EmpiricalModel:
    known = np.asarray(used.any(axis=1))
    rows = np.flatnonzero(_pairs_with_records(counts, used, as_logged)[counts.records.state, counts.records.action])
    surcharge, weights = _surcharges(counts, known, gamma), counts.by_record[rows]
    state, action, cost, next_state, _ = _in_model_positions(used, as_logged, surcharge, counts.records.take(rows))
    if gamma is not None:
        cost[state == known.sum() - 1] = 0.0  # a start in an unknown state is drawn again
    firsts = run_starts(state, action)
    probs = weights / np.repeat(np.add.reduceat(weights, firsts), np.diff(firsts, append=len(rows)))
    states = counts.states.take(np.flatnonzero(known))
    mdp = from_rows(states, counts.actions, Rows(state, action, next_state, probs, cost))
    return EmpiricalModel(counts, min_records, used, mdp, rows, expected_costs, gamma, as_logged, surcharge)


def _pairs_with_records(counts: TransitionCounts, used: Bools, as_logged: Bools) -> Bools:
    """The pairs whose records enter the model: the used ones, and all allowed ones where it goes on as logged."""
    return used | (as_logged[:, None] & ~counts.forbidden)


def _surcharges(counts: TransitionCounts, known: Bools, gamma: float | None) -> Floats:
    """By state: what the log paid beyond its usual cost in that connected group of unknown states, per entry."""
    from scipy.sparse.csgraph import connected_components

    n, records = len(known), counts.records
    is_own = records.state < n - (0 if gamma is None else 2)
    weights = counts.by_record * (is_own & (records.cost < FORBIDDING))
    costs, is_inside = np.where(weights > 0, records.cost, 0.0), ~known[records.state]
    if not weights[is_inside].any() or not weights[~is_inside].any():
        return np.zeros(n)
    excess = weights * (costs - np.average(costs[~is_inside], weights=weights[~is_inside]))
    moves = records.take(is_inside & ~known[records.next_state])
    group = connected_components(graph_of(n, moves.state, moves.next_state), directed=False)[1]
    entries = np.bincount(group[records.next_state], counts.by_record * ~is_inside, n)
    return np.asarray((np.bincount(group[records.state], excess * is_inside, n) / np.maximum(entries, 1))[group])


def without_lucky_loops(empirical: EmpiricalModel, policy: Ints) -> EmpiricalModel | None:
    """The model without the policy's cheap loops that rest on a few records of many. None if there is no such loop.

    Such a loop alone would set the average. Cross-validation cannot detect this, because all folds share those records.
    """
    if empirical.gamma is not None:
        return None
    rows, counts = rows_of(empirical.mdp), empirical.counts
    chosen = rows.action == policy[rows.state]
    rows, weights = rows.take(chosen), counts.by_record[empirical.rows][chosen]
    loop = closed_classes(len(policy), rows.state, rows.next_state)
    finite = counts.records.cost < FORBIDDING
    savings = weights * (np.average(counts.records.cost[finite], weights=counts.by_record[finite]) - rows.cost)
    sizes, saved = (np.bincount(loop[rows.state] + 1, each)[loop + 1] for each in (weights, savings))
    is_lucky = (loop >= 0) & (sizes < min(_LOOP_RECORDS, counts.total / 100)) & (saved > 0)
    if not is_lucky.any():
        return None
    lucky = np.zeros(empirical.used.shape, bool) if empirical.lucky is None else empirical.lucky.copy()
    lucky[np.flatnonzero(empirical.known)[is_lucky], policy[is_lucky]] = True
    try:
        return replace(fit_model(counts, empirical.min_count, empirical.expected_costs, None, ~lucky), lucky=lucky)
    except ThinDataError:  # nothing else leads back to itself
        return None


def likely_ends(counts: TransitionCounts) -> Bools:
    """By state: whether it is reached often and never acted in, as where an episode ends."""
    arrivals = np.bincount(counts.records.next_state, counts.by_record, len(counts.states))
    return np.asarray((arrivals >= FEW_RECORDS) & ~counts.by_pair.any(axis=1))


def _no_model_message(counts: TransitionCounts, min_count: int) -> str:
    if (ends := likely_ends(counts)).any():
        where = counts.name_states(ends)
        return f"The log looks episodic: its records lead on to {where}, where nothing follows. {FLAG_THE_ENDS}"
    if counts.forbidden.any():
        return "Without the actions that an infinite cost forbids, no states of the log lead back to each other."
    remedy = ", or lower min_count." if min_count > 1 else ". If it holds episodes, add a `terminated` column."
    return (
        f"The log is too thin: with min_count={min_count}, no states remain that lead back to each other (the "
        f"best-covered pair has {counts.by_pair.max()} records). Log more, or merge states{remedy} "
        "Readings need bins (--bins), or risk_agents.neural.RiskDQN (--agent dqn)."
    )


def _in_model_positions(used: Bools, as_logged: Bools, surcharge: Floats, records: Transitions) -> Transitions:
    """Renumber records for the model. One that leads to an unknown state stays put, and pays the surcharge."""
    state, action, cost, reached, _ = records
    known = np.asarray(used.any(axis=1))
    position, action = np.cumsum(known) - 1, np.where(as_logged[state], used.argmax(axis=1)[state], action)
    following = np.where(known[reached], reached, state)
    return Transitions.of(position[state], action, cost + surcharge[reached], position[following])


def _drop_dead_ends(counts: TransitionCounts, used: Bools) -> None:
    """Remove from `used` each pair that mostly leads to states without a used pair, until none is left to remove."""
    moving = np.flatnonzero(counts.records.next_state != counts.records.state)
    moving = moving[np.argsort(counts.records.next_state[moving], kind="stable")]
    moves, weights = counts.records.take(moving), counts.by_record[moving]
    margin = np.zeros(used.shape, np.int64)
    np.add.at(margin, (moves.state, moves.action), weights)
    first = np.searchsorted(moves.next_state, np.arange(len(used) + 1))
    _propagate_unknown(used, used.sum(axis=1), margin, first, moves, weights, np.empty(len(used), np.int64))


@kernel
def _propagate_unknown(
    used: Bools, n_used: Ints, margin: Ints, first: Ints, moves: Transitions, weights: Ints, queue: Ints
) -> None:
    """The search behind `_drop_dead_ends`. `moves` are sorted by their next state.

    `margin` holds each pair's moves to known states, less those to unknown ones.
    """
    size = 0
    for state in range(len(used)):
        if n_used[state] == 0:
            queue[size] = state
            size += 1
    while size > 0:
        size -= 1
        unknown = queue[size]
        for i in range(first[unknown], first[unknown + 1]):
            state, action = moves.state[i], moves.action[i]
            margin[state, action] -= 2 * weights[i]
            if used[state, action] and margin[state, action] < 0:
                used[state, action] = False
                n_used[state] -= 1
                if n_used[state] == 0:
                    queue[size] = state
                    size += 1
