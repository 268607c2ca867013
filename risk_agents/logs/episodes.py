"""A log's episodes: the criterion that they call for, and the counts for a criterion with `gamma`."""

from dataclasses import replace

import numpy as np

from risk_agents._types import Gamma
from risk_agents.labels.labels import Labels
from risk_agents.logs.counts import TransitionCounts
from risk_agents.logs.log import TransitionLog
from risk_agents.mdp.episodes import END, START
from risk_agents.planning.criterion import ASK_FOR_AVERAGE, AVERAGE, DEFAULT_GAMMA
from risk_agents.planning.episodes import NEEDS_ENDS, OTHER_GAMMA
from risk_agents.sampling.transitions import Transitions


def gamma_of_log(log: TransitionLog | TransitionCounts) -> Gamma:
    """The criterion for an agent that was given no `gamma`. Raises where terminated rows leave it open."""
    if isinstance(log, TransitionLog) and log._has_restart_cost:
        return AVERAGE
    if (log._records if isinstance(log, TransitionLog) else log.records).terminated.any():
        raise ValueError(
            "The log has terminated rows, and a table cannot show what they mean. If each episode counts by itself, "
            f"as a game does, pass gamma={DEFAULT_GAMMA} (--gamma {DEFAULT_GAMMA}). If the task goes on after an end, "
            f"as when a pump is replaced, pass {ASK_FOR_AVERAGE}. For machines that ran to failure, take Maintenance "
            "(`risk-agents advise maintenance`)."
        )
    return None


def require_episodes(records: Transitions, gamma: float) -> None:
    """Raise unless the log shows where its episodes start, and for `gamma=1` also where some end."""
    if not records.starts.any():
        raise ValueError(
            "With gamma, a log must show where its episodes start, and this one does not. If it is a pickle from "
            "release 0.3 or before, read or collect it again; otherwise see that each row names its episode."
        )
    if gamma == 1 and not records.terminated.any():
        raise ValueError(f"{NEEDS_ENDS}, but no record is terminated; mark the ends in that column. {OTHER_GAMMA}")


def by_episode(counts: TransitionCounts) -> TransitionCounts:
    """The counts with two more states: an absorbing one that the ends lead to, and one that draws the start.

    The start is then cross-validated and bootstrapped like any other pair.
    """
    if END in counts.states or START in counts.states:
        raise ValueError(f"With gamma, the states {END!r} and {START!r} have a meaning of their own; rename them.")
    end, is_first = len(counts.states), counts.records.starts
    reached = np.append(end, counts.records.state[is_first])
    origins = np.append(end, np.full(is_first.sum(), end + 1))
    added = Transitions.of(origins, np.zeros(len(reached), int), np.zeros(len(reached)), reached)
    records = Transitions.joined([counts.records.ending_in(end), added])
    by_record = np.concatenate([counts.by_record, [1], counts.by_record[is_first]])
    return replace(counts, states=Labels((*counts.states, END, START)), records=records, by_record=by_record).unflagged
