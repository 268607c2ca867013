"""The stopping rule of every method: for any v, min(Tv - v) <= g <= max(Tv - v)."""

import itertools
import math

import numpy as np

from risk_agents._types import Floats
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.sweeps import Iterates
from risk_agents.risk.kernels import EPSILON


class OutOfIterations(Exception):
    """`max_iter` is spent."""


class Certificate:
    """Counts a method's sweeps, and keeps the values with the tightest bounds so far."""

    def __init__(self, bellman: Bellman, tol: float, max_iter: int | None) -> None:
        self.bellman, self.tol, self.max_iter = bellman, tol, max_iter
        self.history: list[float] = []
        self.values = self.residual = np.zeros(bellman.n_states)
        self.bounds = (-math.inf, math.inf)
        self.gap = math.inf  # of the latest values, which need not be the best
        self.closed = False

    def count(self, estimate: float) -> None:
        """Record a sweep that bounds nothing, such as one under a trial policy."""
        if len(self.history) == self.max_iter:
            raise OutOfIterations
        self.history.append(estimate)

    def check(self, v: Floats, residual: Floats, estimate: float | None = None) -> bool:
        """Record a sweep with `residual` = Tv - v. True once the bounds have closed."""
        low, high = float(residual.min()), float(residual.max())
        self.count((low + high) / 2 if estimate is None else estimate)
        margin = self.bellman.rounding(v)
        self.gap = high - low
        self.closed = self.gap + 2 * margin <= self.tol or self.gap < self.floor(v)
        if self.closed or self.gap + 2 * margin < self.bounds[1] - self.bounds[0]:
            self.values, self.residual, self.bounds = v, residual, (low - margin, high + margin)
        return self.closed

    def follow(self, iterates: Iterates, most: int) -> bool:
        """Check up to `most` iterates. True once the bounds have closed."""
        return any(self.check(*iterate) for iterate in itertools.islice(iterates, most))

    def floor(self, v: Floats) -> float:
        """The gap that rounding alone can leave; 0 for values so huge that it would excuse anything."""
        cost = max(map(abs, self.bellman.cost_range))
        floor = 4 * EPSILON * (float(np.abs(v).max()) + cost)
        return floor if floor <= 1e-7 * cost else 0.0
