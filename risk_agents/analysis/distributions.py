"""How a policy's costs are distributed on a known model: those of one step in the long run, and their totals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from risk_agents._types import Floats, Ints
from risk_agents.labels.labels import Labels
from risk_agents.mdp.model import MDP, from_rows, is_episodic, outcomes_of, rows_of, starts_of
from risk_agents.mdp.outcomes import Rows
from risk_agents.mdp.tabular_env import TabularEnv
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.chains import Chain
from risk_agents.planning.linear import solver
from risk_agents.planning.solution import Solution
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.cvar import CVaR, tail_mean
from risk_agents.sampling.compiled_env import CompiledEnv, new_cursor, take_steps
from risk_agents.sampling.exploration import EpsilonGreedy
from risk_agents.sampling.transitions import Transitions
from risk_agents.totals.planning import solve_total

MOST_PERIOD = 10_000
_LEAK = 1e-11  # the chance a step of a restart, which makes the stationary distribution unique
_STEPS = 2_000_000  # simulated for one policy's totals
_BATCHES = 20  # for the standard error of the tail
_SHARE = 0.1  # of the totals, that count as the tail


@dataclass(frozen=True, eq=False)
class LongRun:
    """A policy's stationary distribution, under the real probabilities and under those that the measure reweights.

    Where the start matters, it is uniform.
    """

    real: Floats  # by state
    reweighted: Floats  # by state
    costs: Floats  # the distinct costs of a step, rising
    real_costs: Floats  # the share of steps at each
    reweighted_costs: Floats

    def cost_quantile(self, level: float) -> float:
        index = int(np.searchsorted(np.cumsum(self.real_costs), level - 1e-9))
        return float(self.costs[min(index, len(self.costs) - 1)])


def long_run(mdp: MDP, risk: RiskMeasure, solution: Solution) -> LongRun:
    """Return the stationary distributions of the solution's policy."""
    model, bellman = outcomes_of(mdp), Bellman(mdp, risk)
    share = np.asarray(model.action == solution.policy[model.state], float)
    reweighted_prob = np.zeros(len(model.prob))
    bellman.policy_residual(solution.values, share, reweighted_prob)
    pair = model.pair_of_rows()
    rows = np.flatnonzero(share[pair])
    costs, which = np.unique(model.costs()[rows], return_inverse=True)
    real, reweighted = (_occupancy(bellman.chain(share, weights)) for weights in (model.prob, reweighted_prob))
    state = model.state[pair[rows]]
    real_costs = np.bincount(which, real[state] * model.prob[rows]).astype(float)
    reweighted_costs = np.bincount(which, reweighted[state] * reweighted_prob[rows]).astype(float)
    return LongRun(real, reweighted, costs, real_costs, reweighted_costs)


def _occupancy(chain: Chain) -> Floats:
    """Return the share of time in each state, discounted over 1 / `_LEAK` steps from a uniform start.

    Solving for the change from that start keeps the linear system well scaled.
    """
    backward, n = chain.transposed(), len(chain)
    inflow = backward @ np.ones(n) - chain @ np.ones(n)
    shares = np.maximum(1 + solver(backward, _LEAK - inflow)(inflow), 0)
    return np.asarray(shares / shares.sum())


class Totals(NamedTuple):
    """The mean and the tail of a policy's total cost over a period or an episode."""

    mean: float
    tail: float  # the mean of the worst tenth: CVaR at 0.9
    tail_error: float  # its standard error, by batch means; 0 where nothing is simulated


def _simulator(mdp: MDP, policy: Ints, starts: Floats, horizon: int) -> Callable[[int], Transitions]:
    """Return a function that takes `n` more steps under the policy. All policies get the same random numbers."""
    env = CompiledEnv.of(TabularEnv(mdp, start_probs=starts.tolist()), EpsilonGreedy(0, 0, 1), new_cursor())
    q = np.asarray(policy[:, None] != np.arange(len(mdp.actions)), float)  # its greedy policy is `policy`
    return partial(take_steps, env._replace(horizon=horizon), np.random.default_rng(0), q)


def _summary(mean: float, batches: Floats) -> Totals:
    error = float(tail_mean(batches, _SHARE).std(ddof=1) / np.sqrt(_BATCHES))
    return Totals(mean, float(tail_mean(batches.ravel(), _SHARE)), error)


def period_totals(mdp: MDP, policy: Ints, run: LongRun, period: int) -> Totals:
    """Return the exact mean and the simulated tail of periods that start from the stationary distribution."""
    play = _simulator(mdp, policy, run.real, horizon=period)
    per_batch = max(_STEPS // _BATCHES // period, 100)
    batches = np.array([play(per_batch * period).cost.reshape(-1, period).sum(axis=1) for _ in range(_BATCHES)])
    return _summary(period * float(run.costs @ run.real_costs), batches)


def episode_totals(mdp: MDP, policy: Ints) -> Totals | None:
    """Return the simulated totals of episodes. None if too few episodes end, or the run gets stuck in one."""
    if not is_episodic(mdp):
        return None
    # Here the end is a state from which a free step leads to a fresh start.
    rows, starts, end = rows_of(mdp), np.append(starts_of(mdp), 0), len(mdp.states) - 1
    firsts = np.flatnonzero(starts)
    restarts = Rows._make(np.broadcast_arrays(end, 0, firsts, starts[firsts], 0.0))
    rows = Rows.concatenate([rows.take(rows.state < end), restarts])
    restarting = from_rows(Labels(range(end + 1)), mdp.actions, rows)
    steps = _simulator(restarting, np.append(policy, 0), starts, horizon=0)(_STEPS)
    lasts = np.flatnonzero(steps.state == end)
    if len(lasts) < 10 * _BATCHES or lasts[-1] < 0.9 * _STEPS:
        return None
    totals = np.add.reduceat(steps.cost[: lasts[-1]], np.append(0, lasts[:-1]))
    return _summary(float(totals.mean()), totals[len(totals) % _BATCHES :].reshape(_BATCHES, -1))


def best_totals(mdp: MDP, period: int | None) -> Totals | None:
    """Return the totals of the policy with the least worst tenth. None if `solve_total` refuses the model."""
    try:
        best = solve_total(mdp, CVaR(1 - _SHARE), period)
    except ValueError:
        return None
    return Totals(best.mean, best.risk, 0.0)
