"""Checks that a log comes from a Markov decision process with equal steps. If not, its estimates mean nothing."""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.labels.labels import Labels, named
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.empirical_model import FEW_RECORDS
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.planning.greedy_policy import GreedyPolicy

_SIGNIFICANT = 4.5  # standard errors
_LEAST_CORRELATION, _LEAST_RATIO = 0.1, 1.25  # smaller effects are no reason to withhold an estimate
_NO_GAIN = "So no gain is claimed."


class Successions(NamedTuple):
    """A sample of a log's records with what their counts forget: the state before each, and the time between rows."""

    states: Labels
    actions: Labels
    previous: Ints  # this and the next four go by record
    state: Ints
    action: Ints
    cost: Floats
    next_state: Ints
    waiting_action: Ints  # the action before each wait
    waits: Floats  # the times from one row to the next
    unit: str  # of the waits, for messages


def violated_assumptions(counts: TransitionCounts, sample: Successions | None, greedy: GreedyPolicy) -> dict[str, str]:
    """A message for each assumption that the log visibly violates, by a key for its cause."""
    return _ends_never_taken(counts, greedy) | (_markov_violation(sample, greedy) if sample else {})


def _ends_never_taken(counts: TransitionCounts, greedy: GreedyPolicy) -> dict[str, str]:
    """Detect episodes that all end with actions that occur nowhere else, and that the policy never takes."""
    records, n = counts.records, len(counts.actions)
    ends = np.bincount(records.action, counts.by_record * records.terminated, n)
    ending_actions = np.flatnonzero(ends)
    always_ends = ends[ending_actions] == np.bincount(records.action, counts.by_record, n)[ending_actions]
    taken = counts.actions.find_all(greedy.actions.take(np.unique(greedy.policy)))
    if ends.sum() < FEW_RECORDS or not always_ends.all() or np.isin(ending_actions, taken).any():
        return {}
    actions = named("action", counts.actions.take(ending_actions))
    return {
        "ends": f"All {ends.sum():,.0f} episodes end with {actions}, which the policy never takes, so it would go on "
        "for ever, as nothing in the log did. If these are machines that ran to failure, Fleet and Maintenance "
        "(`risk-agents advise maintenance`) take such records as they are. Otherwise "
        f"give those rows the action that was in force, and add rows for planned stops. {_NO_GAIN}"
    }


def _markov_violation(sample: Successions, greedy: GreedyPolicy) -> dict[str, str]:
    """Test the partial correlation of cost + V(x') with the previous state's value, given state and action."""
    values = np.append(greedy.q_values.min(axis=1), np.nan)[greedy.states.find_all(sample.states)]
    before, outcome = values[sample.previous], sample.cost + values[sample.next_state]
    known = np.isfinite(before) & (np.abs(outcome) < FORBIDDING)
    if known.sum() < FEW_RECORDS:
        return {}
    keys = sample.state.astype(np.int64) * len(sample.actions) + sample.action
    pair = np.unique(keys[known], return_inverse=True)[1]
    x, y = (_residuals(each[known] / (np.abs(each[known]).max() or 1), pair) for each in (before, outcome))
    if min(np.abs(x).max(), np.abs(y).max()) < 1e-6:  # only round-off is left
        return {}
    correlation, error = x @ y / np.sqrt((x @ x) * (y @ y)), np.sqrt(np.square(x * y).sum())
    if abs(correlation) < _LEAST_CORRELATION or abs(x @ y) <= _SIGNIFICANT * error:
        return {}
    return {
        "memory": f"The state is not the whole story: the row before predicts what follows (a partial correlation of "
        f"{correlation:.2f}), so the Markov property fails, and the estimate may be far off. Smooth a noisy reading, "
        f"or add the one before to the state. {_NO_GAIN}"
    }


def _residuals(values: Floats, group: Ints) -> Floats:
    """The values less the mean of their group."""
    return np.asarray(values - (np.bincount(group, values) / np.bincount(group))[group])


def require_equal_steps(sample: Successions | None) -> None:
    """Raise if the time to the next row depends on the action, since an average per row would mislead.

    This is Welch's test between the actions with the shortest and the longest mean wait.
    """
    if sample is None:
        return
    action, waits = sample.waiting_action, sample.waits
    common = np.flatnonzero(np.bincount(action) >= FEW_RECORDS)
    if len(common) < 2:
        return
    means = np.bincount(action, waits)[common] / np.bincount(action)[common]
    extremes = common[[means.argmin(), means.argmax()]]
    short, long = (waits[action == each] for each in extremes)
    error = np.sqrt(short.var() / len(short) + long.var() / len(long))
    if long.mean() > _LEAST_RATIO * short.mean() and long.mean() - short.mean() > _SIGNIFICANT * error:
        raise ValueError(
            f"The times show steps of unequal length: the next row comes {short.mean():.3g}{sample.unit} after action "
            f"{sample.actions[extremes[0]]!r}, but {long.mean():.3g} after {sample.actions[extremes[1]]!r}. An "
            "average by row would favour short steps, so log one row for each equal step of time. If the cost by row "
            "is what you want, read the rows oldest first with columns={'time': []} (--column time=)."
        )
