"""The mean and the worst tenth of a policy's totals, and the least worst tenth that any policy has."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.analysis.long_run import LongRun
from risk_agents.labels.labels import Labels
from risk_agents.mdp.model import MDP, from_rows, is_episodic, rows_of, starts_of
from risk_agents.mdp.outcomes import Rows
from risk_agents.mdp.tabular_env import TabularEnv
from risk_agents.risk.cvar import CVaR, tail_mean
from risk_agents.sampling.compiled_env import CompiledEnv, new_cursor, take_steps
from risk_agents.sampling.exploration import EpsilonGreedy
from risk_agents.sampling.transitions import Transitions
from risk_agents.totals.planning import solve_total

MOST_PERIOD = 10_000
_STEPS, _BATCHES, _SHARE = 2_000_000, 20, 0.1


class Totals(NamedTuple):
    mean: float
    tail: float  # the mean of the worst tenth: CVaR at 0.9
    tail_error: float  # its standard error, by batch means; 0 where nothing is simulated


def _player(mdp: MDP, policy: Ints, starts: Floats, horizon: int) -> Callable[[int], Transitions]:
    """Takes so many more steps. Policies get common random numbers."""
    env = CompiledEnv.through(TabularEnv(mdp, start_probs=starts.tolist()), EpsilonGreedy(0, 0, 1), new_cursor())
    preferences = np.asarray(policy[:, None] != np.arange(len(mdp.actions)), float)
    return partial(take_steps, env._replace(horizon=horizon), np.random.default_rng(0), preferences)


def _summary(mean: float, batches: Floats) -> Totals:
    error = float(tail_mean(batches, _SHARE).std(ddof=1) / np.sqrt(_BATCHES))
    return Totals(mean, float(tail_mean(batches.ravel(), _SHARE)), error)


def period_totals(mdp: MDP, policy: Ints, run: LongRun, period: int) -> Totals:
    """The mean is exact, and the tail simulated. Each period starts from the policy's stationary distribution."""
    play, per_batch = _player(mdp, policy, run.real, period), max(_STEPS // _BATCHES // period, 100)
    batches = np.array([play(per_batch * period).cost.reshape(-1, period).sum(axis=1) for _ in range(_BATCHES)])
    return _summary(period * float(run.costs @ run.real_costs), batches)


def episode_totals(mdp: MDP, policy: Ints) -> Totals | None:
    """By simulation. None if too few episodes end, or the run gets stuck in one."""
    if not is_episodic(mdp):
        return None
    # Here the end is a state from which a free step leads to a fresh start.
    rows, starts, end = rows_of(mdp), np.append(starts_of(mdp), 0), len(mdp.states) - 1
    firsts = np.flatnonzero(starts)
    restarts = np.broadcast_arrays(end, 0, firsts, starts[firsts], 0.0)
    rows = Rows(*map(np.concatenate, zip(rows.take(rows.state < end), restarts, strict=True)))  # type: ignore[arg-type]
    steps = _player(from_rows(Labels(range(end + 1)), mdp.actions, rows), np.append(policy, 0), starts, 0)(_STEPS)
    lasts = np.flatnonzero(steps.state == end)
    if len(lasts) < 10 * _BATCHES or lasts[-1] < 0.9 * _STEPS:
        return None
    totals = np.add.reduceat(steps.cost[: lasts[-1]], np.append(0, lasts[:-1]))
    return _summary(float(totals.mean()), totals[len(totals) % _BATCHES :].reshape(_BATCHES, -1))


def best_totals(mdp: MDP, period: int | None) -> Totals | None:
    """Those of the policy with the least worst tenth. None if `solve_total` has no answer, as for a large model."""
    try:
        best = solve_total(mdp, CVaR(1 - _SHARE), period)
    except ValueError:
        return None
    return Totals(best.mean, best.risk, 0.0)
