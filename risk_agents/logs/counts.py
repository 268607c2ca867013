"""Transition counts: how often each distinct record occurs in a log."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from risk_agents._limits import require_table_fits
from risk_agents._types import Bools, Ints, Label
from risk_agents.interop.spaces import Spaces
from risk_agents.labels.bins import Binning
from risk_agents.labels.labels import Labels, named
from risk_agents.mdp.outcomes import FORBIDDING, run_starts
from risk_agents.sampling.transitions import Transitions

MOST_DISTINCT_RECORDS = 5_000_000
_BATCH = 1_000_000
_WORTH_POLARS = 20_000  # NumPy sorts fewer records than this in less time than Polars takes to load


@dataclass(frozen=True, eq=False)
class TransitionCounts:
    """A log without its order. A *pair* is a state with an action, and a *record* also has a cost and a next state."""

    states: Labels
    actions: Labels
    records: Transitions  # distinct, and sorted by state and action
    by_record: Ints  # how often each occurs
    binning: Binning | None = None
    sample: Any = None  # the `Successions` of one log, whose module imports this one
    account: str = ""  # how that log was read

    @classmethod
    def of(cls, states: Labels, actions: Labels, records: Transitions) -> "TransitionCounts":
        counting = RunningCounts()
        for start in range(0, records.size, _BATCH):
            counting.add(records.take(slice(start, start + _BATCH)))
        return counting.result(states, actions)

    def plus(self, other: "TransitionCounts | None") -> "TransitionCounts":
        """The counts of both, over the union of their labels."""
        if other is None:
            return self
        states, actions = Labels.merged(self.states + other.states), Labels.merged(self.actions + other.actions)
        require_table_fits(len(states), len(actions))
        counting = RunningCounts()
        for counts in (self, other):
            records = counts.records.renumbered(states.find_all(counts.states), actions.find_all(counts.actions))
            counting.add(records, counts.by_record)
        return counting.result(states, actions)

    def over(self, states: Labels) -> "TransitionCounts":
        """The same counts, numbered among these states, which must include their own."""
        records = self.records.renumbered(states.find_all(self.states), np.arange(len(self.actions)))
        return replace(self, states=states, records=records)

    @cached_property
    def unflagged(self) -> "TransitionCounts":
        """The counts without the flags for an episode's start and end. Records that differ only in those merge."""
        records = self.records._replace(flags=np.zeros_like(self.records.flags))
        records, by_record = _in_order(*_summed(records, self.by_record))
        return replace(self, records=records, by_record=by_record)

    @property
    def total(self) -> int:
        return int(self.by_record.sum())

    @cached_property
    def by_pair(self) -> Ints:
        """(S, A): the number of records of each pair."""
        table = np.zeros((len(self.states), len(self.actions)), np.int64)
        starts = run_starts(self.records.state, self.records.action)
        table[self.records.state[starts], self.records.action[starts]] = np.add.reduceat(self.by_record, starts)
        return table

    @cached_property
    def forbidden(self) -> Bools:
        """(S, A): the pairs with an infinite cost."""
        table = np.zeros(self.by_pair.shape, bool)
        infinite = self.records.take(self.records.cost >= FORBIDDING)
        table[infinite.state, infinite.action] = True
        return table

    def name_states(self, mask: Bools) -> str:
        """The marked states for a message, such as `states 3-5`."""
        return named("state", self.states.take(np.flatnonzero(mask)))

    def coverage(self) -> Counter[tuple[Label, Label]]:
        seen = np.argwhere(self.by_pair).tolist()
        return Counter({(self.states[s], self.actions[a]): int(self.by_pair[s, a]) for s, a in seen})

    def fingerprint(self) -> str:
        """A hash by which to recognise a log that was counted before. Saved agents hold it, so it must not change."""
        digest = hashlib.sha256(repr((self.states, self.actions)).encode())
        for column in (*self.unflagged.records[:4], self.unflagged.by_record):
            digest.update(column.tobytes())
        return digest.hexdigest()


class RunningCounts:
    """Counts a stream of transitions, in memory that grows only with the distinct ones."""

    def __init__(self) -> None:
        self._parts: list[tuple[Transitions, Ints]] = [(Transitions.empty(), np.zeros(0, np.int64))]
        self._unmerged = 0

    def add(self, records: Transitions, counts: Ints | None = None) -> None:
        self._parts.append((records, np.ones(records.size, np.int64) if counts is None else counts.astype(np.int64)))
        self._unmerged += records.size
        # Waiting until the new rows match the merged ones in number keeps the total work linear.
        if self._unmerged >= max(_BATCH // 2, self._parts[0][0].size // 2) or len(self._parts) > 10_000:
            self._merge()

    @property
    def holds_records(self) -> bool:
        return any(records.size for records, _ in self._parts)

    def result_in(self, spaces: Spaces) -> TransitionCounts:
        """The counts, if the added positions refer to these spaces. Only the states that were seen get a label."""
        self._merge()
        records, counts = self._parts[0]
        seen, records = records.among_seen_states()
        return _sorted(spaces.observations.labels_at(seen), spaces.actions.labels, records, counts)

    def result(self, states: Sequence[Label], actions: Sequence[Label]) -> TransitionCounts:
        """The counts, if the added positions refer to these labels. The result has its labels sorted."""
        self._merge()
        return _sorted(states, actions, *self._parts[0])

    def _merge(self) -> None:
        records = Transitions.joined([part for part, _ in self._parts])
        records, counts = _summed(records, np.concatenate([counts for _, counts in self._parts]))
        if records.size > MOST_DISTINCT_RECORDS:
            raise ValueError(
                f"The log has more than {MOST_DISTINCT_RECORDS:,} distinct records, which is the limit. "
                "Round the costs, or use coarser states."
            )
        self._parts, self._unmerged = [(records, counts)], 0


def _summed(records: Transitions, counts: Ints) -> tuple[Transitions, Ints]:
    """The distinct records, each with the sum of its counts."""
    if 0 < records.size < _WORTH_POLARS:
        order = np.lexsort(records)
        starts = run_starts(*records.take(order))
        return records.take(order[starts]), np.add.reduceat(counts[order], starts)
    import polars as pl

    merged = pl.DataFrame({**records._asdict(), "count": counts}).group_by(Transitions._fields).sum()
    *columns, counts = (column.to_numpy(writable=True) for column in merged.get_columns())
    return Transitions.of(*columns), counts


def _sorted(states: Sequence[Label], actions: Sequence[Label], records: Transitions, counts: Ints) -> TransitionCounts:
    if not records.size:
        raise ValueError("The log is empty: it has no complete transition.")
    sorted_states, sorted_actions = Labels.sorted(states), Labels.sorted(actions)
    records = records.renumbered(sorted_states.find_all(states), sorted_actions.find_all(actions))
    return TransitionCounts(sorted_states, sorted_actions, *_in_order(records, counts))


def _in_order(records: Transitions, counts: Ints) -> tuple[Transitions, Ints]:
    order = np.lexsort((records.flags, records.cost, records.next_state, records.action, records.state))
    return records.take(order), counts[order]
