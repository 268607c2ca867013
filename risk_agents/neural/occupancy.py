"""Where in its log a policy would spend its time, by a nearest-neighbour model of the records that agree with it."""

import numpy as np
from scipy import sparse, spatial

from risk_agents._types import Bools, Floats
from risk_agents.logs.empirical_model import FEW_RECORDS
from risk_agents.sampling.transitions import Transitions

_HORIZON = 500
_MOST_AXES, _SAMPLE = 12, 2000  # a k-d tree is slow in more dimensions


def occupancy(steps: Transitions, readings: Floats, agrees: Bools, gamma: float | None) -> Floats:
    """A share for each of the records that `agrees` marks. With `gamma` it is discounted, from the starts."""
    if not agrees.any():
        return np.zeros(0)
    scaled, own = _coordinates(readings), steps.take(agrees)
    states, of_record, counts = np.unique(own.state, return_inverse=True, return_counts=True)
    tree = spatial.KDTree(scaled[states])

    def spread_over_neighbours(reached: Floats) -> sparse.csr_array:
        """From each of some states to the nearest ones that together have a few records."""
        near = tree.query(reached, range(1, min(FEW_RECORDS, len(states)) + 1), eps=0.5)[1]
        shares = counts[near] * (counts[near].cumsum(axis=1) - counts[near] < FEW_RECORDS)
        rows = np.repeat(np.arange(len(near)), near.shape[1])
        shares = (shares / shares.sum(axis=1, keepdims=True)).ravel()
        return sparse.csr_array((shares, (near.ravel(), rows)), shape=(len(states), len(near)))

    moves = spread_over_neighbours(scaled[own.next_state])
    firsts = steps.state[steps.starts] if gamma is not None and steps.starts.any() else steps.state
    now = spread_over_neighbours(scaled[firsts[:: len(firsts) // _SAMPLE + 1]]).mean(axis=1)
    going_on, total = 1.0 if gamma is None else gamma * ~own.terminated, np.zeros(own.size)
    for _ in range(_HORIZON):
        total += (by_record := (now / counts)[of_record])
        now = moves @ (by_record * going_on)
    return np.asarray(total / total.sum())


def _coordinates(readings: Floats) -> Floats:
    """Standardised; of many readings, the first principal components."""
    sample = readings[:: len(readings) // _SAMPLE + 1]
    mean, spread = sample.mean(axis=0), np.where(sample.std(axis=0) > 0, sample.std(axis=0), 1)
    if readings.shape[1] <= _MOST_AXES:
        return np.asarray(readings / spread)
    axes = np.linalg.svd((sample - mean) / spread, full_matrices=False)[2][:_MOST_AXES]
    return np.asarray(readings @ (axes / spread).T)
