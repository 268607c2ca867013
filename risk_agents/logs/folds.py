"""Folds for K-fold cross-validation, stratified by state and action, and drawn from the transition counts."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.logs.counts import TransitionCounts
from risk_agents.mdp.outcomes import run_starts

N_FOLDS = 5


class Folds:
    """A random split of a log's records into folds, stratified by pair: a pair's folds differ in size by at most 1.

    A subset of the records is given as weights on the distinct ones, so no record is read twice.
    """

    def __init__(self, counts: TransitionCounts, seed: int) -> None:
        self._counts, self._seed = counts.by_record, seed
        self._starts = run_starts(counts.records.state, counts.records.action)

    def without(self, held_out: Iterable[int]) -> Floats:
        """The weights of the other folds. A pair that would have no record keeps all, so the model keeps its shape."""
        left = self._counts - sum(self._by_fold[fold] for fold in held_out)
        has_some = np.repeat(np.add.reduceat(left, self._starts) > 0, np.diff(self._starts, append=len(left)))
        return np.where(has_some, left, self._counts).astype(float)

    def resamples(self, n: int) -> Iterator[tuple[int, Floats]]:
        """Yield the folds in turn, each with weights that resample it alone. A Bayesian bootstrap drops no record."""
        rng = np.random.default_rng([self._seed, 1])
        for fold in (turn % N_FOLDS for turn in range(n)):
            yield fold, self._counts - self._by_fold[fold] + rng.standard_gamma(self._by_fold[fold])

    @cached_property
    def _by_fold(self) -> list[Ints]:
        rng, totals = np.random.default_rng(self._seed), np.add.reduceat(self._counts, self._starts)
        first_turn = rng.integers(N_FOLDS, size=len(totals))
        folds, left = [], self._counts
        for fold in range(N_FOLDS - 1):
            folds.append(_hypergeometric(left, self._starts, (totals + (first_turn + fold) % N_FOLDS) // N_FOLDS, rng))
            left = left - folds[-1]
        return [*folds, left]


def _hypergeometric(counts: Ints, starts: Ints, wanted: Ints, rng: np.random.Generator) -> Ints:
    """Draw `wanted` records from each run of `counts` without replacement, by halving each run down to single rows."""
    before, drawn = np.concatenate([[0], np.cumsum(counts)]), np.zeros_like(counts)
    low, high = starts, np.append(starts[1:], len(counts))
    while len(low):
        single = high - low == 1
        drawn[low[single]] = wanted[single]
        low, high, wanted = (each[~single & (wanted > 0)] for each in (low, high, wanted))
        middle = (low + high) // 2
        first = rng.hypergeometric(before[middle] - before[low], before[high] - before[middle], wanted)
        low, high, wanted = np.append(low, middle), np.append(middle, high), np.append(first, wanted - first)
    return drawn
