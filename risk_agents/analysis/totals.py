"""The mean and the worst tenth of a policy's totals, and the least worst tenth that any policy has."""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.analysis.long_run import LongRun
from risk_agents.mdp.model import MDP, with_policy
from risk_agents.mdp.tabular_env import TabularEnv
from risk_agents.risk.cvar import CVaR, tail_mean
from risk_agents.sampling.compiled_env import CompiledEnv, new_cursor, take_steps
from risk_agents.sampling.exploration import EpsilonGreedy
from risk_agents.totals.planning import solve_total

MOST_PERIOD = 10_000
_STEPS, _BATCHES, _SHARE = 2_000_000, 20, 0.1


class Totals(NamedTuple):
    mean: float
    tail: float  # the mean of the worst tenth: CVaR at 0.9
    tail_error: float  # its standard error, by batch means; 0 where nothing is simulated


def period_totals(mdp: MDP, policy: Ints, run: LongRun, period: int) -> Totals:
    """By simulation. Each period starts from the policy's stationary distribution, with common random numbers."""
    env = CompiledEnv.through(TabularEnv(mdp, start_probs=run.real.tolist()), EpsilonGreedy(0, 0, 1), new_cursor())
    preferences = np.asarray(policy[:, None] != np.arange(len(mdp.actions)), float)
    rng, per_batch = np.random.default_rng(0), max(_STEPS // _BATCHES // period, 100)
    totals: Floats = np.array(
        [
            take_steps(env._replace(horizon=period), rng, preferences, per_batch * period)
            .cost.reshape(-1, period)
            .sum(axis=1)
            for _ in range(_BATCHES)
        ]
    )
    error = float(tail_mean(totals, _SHARE).std(ddof=1) / np.sqrt(_BATCHES))
    return Totals(period * float(run.costs @ run.real_costs), float(tail_mean(totals.ravel(), _SHARE)), error)


def best_totals(mdp: MDP, period: int | None, policy: Ints | None = None) -> Totals | None:
    """Those of the policy with the least worst tenth, or of the given one.

    None if `solve_total` has no answer: the episodes need not end, or the model is too large.
    """
    try:
        best = solve_total(mdp if policy is None else with_policy(mdp, policy), CVaR(1 - _SHARE), period)
    except ValueError:
        return None
    return Totals(best.mean, best.risk, 0.0)
