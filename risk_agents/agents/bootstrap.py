"""Scoring policies on a log, with error bars."""

from dataclasses import dataclass

import numpy as np

from risk_agents._checks import integer, number
from risk_agents._types import Floats
from risk_agents.experience.estimate import Estimate
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.solution import ConvergenceError, Solution
from risk_agents.planning.solving import average_risk_from
from risk_agents.risk.measures import RiskMeasure


@dataclass(frozen=True)
class Scored:
    """A log's optimum, or with `share` a policy's risk on it."""

    estimate: Estimate
    solution: Solution
    share: Floats | None = None

    def reweighted(self, risk: RiskMeasure, weights: Floats) -> float:
        bellman = Bellman(self.estimate.model(weights), risk, self.share)
        tol = 1e-6 * (bellman.cost_range[1] - bellman.cost_range[0]) or 1e-8
        try:
            return average_risk_from(bellman, self.solution.values, tol)
        except ConvergenceError as error:
            # Of a risk that depends on the start, the end that widens the interval.
            return max(error.bounds, key=lambda end: abs(end - self.solution.average_risk))


def interval(
    risk: RiskMeasure, scored: Scored, minus: Scored | None, level: float, n_resamples: int, seed: int
) -> tuple[float, float]:
    """A Bayesian bootstrap, which reweights each pair's records but drops none, so the model keeps its shape.

    The interval spans both the resampled values and their mirror image about the estimate. The first follows
    skew; the second undoes the optimism of a minimum over noisy actions.
    """
    tail = (1 - number("level", level, 0, 1, "()")) / 2
    rng = np.random.default_rng(seed)
    signed = [(1, scored), (-1, minus)] if minus else [(1, scored)]
    draws = []
    for _ in range(integer("n_resamples", n_resamples, 20)):
        weights = rng.standard_gamma(scored.estimate.tally.counts)
        draws.append(sum(sign * each.reweighted(risk, weights) for sign, each in signed))
    centre = sum(sign * each.solution.average_risk for sign, each in signed)
    reach = float(np.abs(np.quantile(draws, [tail, 1 - tail]) - centre).max())
    return centre - reach, centre + reach
