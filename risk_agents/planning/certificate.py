"""The stopping rule of every method, on the span of the Bellman residual: min(Tv - v) <= g <= max(Tv - v) for any v."""

import itertools
import math

import numpy as np

from risk_agents._types import Floats
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.sweeps import Iterates
from risk_agents.risk.base import EPSILON

PRECISION = 1e-8


class OutOfIterations(Exception):
    """`max_iter` is reached."""


class Certificate:
    """Counts a method's sweeps, and keeps the values with the tightest bounds so far.

    Without a `tol`, it aims at `PRECISION` times the model's scale, if that is below 1. The first values must then
    be zero: the span of the first residual, which is that of the states' cheapest steps, measures the scale.
    """

    def __init__(self, bellman: Bellman, tol: float | None, max_iter: int | None) -> None:
        self.bellman, self.given_tol, self.max_iter = bellman, tol, max_iter
        self.cost_span: float | None = None  # of the first residual
        self.history: list[float] = []
        self.values = self.residual = np.zeros(bellman.n_states)
        self.bounds = (-math.inf, math.inf)
        self.gap = math.inf  # of the latest values, which need not be the best
        self.closed = False
        self.hit_max_iter = False
        # A caller that takes each state's own average needs no diagnosis, so it stops once a single one is ruled out.
        self.stop_if_multichain = self.stopped_as_multichain = False

    @property
    def width(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def tol(self) -> float:
        """The width at which the bounds count as closed."""
        if self.given_tol is not None:
            return self.given_tol * ((1 - self.bellman.discount) or 1.0)
        cost_span = self.cost_span or 0.0
        # Rare costs leave an average far below the span. It needs digits too, unless it is simply zero.
        average = max(abs(self.bounds[0]), abs(self.bounds[1]), 1e-4 * cost_span)
        if self.bellman.discount < 1:  # the values' error is the residual's, summed over the horizon
            return PRECISION * min(1.0, cost_span) * (1 - self.bellman.discount)
        return PRECISION * min(1.0, cost_span, average)

    def accept_if_tight(self) -> bool:
        """For bounds that close no further: accept them if they are tight in proportion to the costs."""
        if self.given_tol is None and self.width <= PRECISION * (self.cost_span or 0.0):
            self.closed = True
        return self.closed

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
        if self.cost_span is None:
            self.cost_span = self.gap
        at_floor = self.gap <= self.floor(v)
        if at_floor or self.gap + 2 * margin < self.width:
            self.values, self.residual, self.bounds = v, residual, (low - margin, high + margin)
        self.closed = at_floor or self.width <= self.tol
        return self.closed

    def follow(self, iterates: Iterates, most: int) -> bool:
        """Check up to `most` iterates. True once the bounds have closed."""
        return any(self.check(*iterate) for iterate in itertools.islice(iterates, most))

    def floor(self, v: Floats) -> float:
        """The gap that rounding alone can leave; 0 for values so huge that it would excuse anything."""
        cost = self.bellman.cost_size
        floor = 4 * EPSILON * (float(np.abs(v).max()) + cost)
        return floor if floor <= 1e-7 * cost else 0.0
