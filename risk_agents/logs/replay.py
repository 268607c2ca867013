"""Experience replay of a log for the asynchronous learner, with a stopping rule on the Bellman residual."""

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents.logs.empirical_model import EmpiricalModel
from risk_agents.logs.log import TransitionLog
from risk_agents.mdp.model import pair_table, rows_of
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.episodes import bounded_risk, solve_episodes
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.samplers import ModelSampler
from risk_agents.sampling.transitions import Transitions

_TOLERANCE = 0.02
_GOLDEN = (5**0.5 - 1) / 2


class LogReplay:
    """Serves a log's records: `in_order` over and over, or else one of each pair in turn.

    Taking the pairs in turn gives rarely logged ones as many updates as the rest. Each pair's records are sampled by
    the golden-ratio sequence (quasi-Monte Carlo), so that the noise cancels much sooner than under random draws.
    """

    def __init__(
        self, log: TransitionLog, empirical: EmpiricalModel, risk: RiskMeasure, rng: np.random.Generator, in_order: bool
    ) -> None:
        mdp, counts, self._gamma = empirical.users_model(), empirical.counts, empirical.gamma
        self._bellman, self._sampler = Bellman(mdp, risk), ModelSampler(mdp)
        self._offsets = rng.random(self._sampler.n_pairs)
        self._ordered = None
        if in_order:
            positions = counts.states.find_all(log._state_labels), counts.actions.find_all(log._action_labels)
            records = log._records.renumbered(*positions)
            records = records if self._gamma is None else records.ending_in(len(counts.states) - 2)
            kept, self._ordered = empirical.translate(records)
            self._place_of = np.where(kept, np.cumsum(kept) - 1, -1)
        rows = rows_of(mdp)
        self.rows = rows.take(rows.state < len(self._sampler.states))
        self._counts = counts.by_record[empirical.rows[: len(self.rows.state)]]
        self._served, self._next_check = 0, 200 * self._sampler.n_pairs
        self.most = min(max(1_000_000 * self._sampler.n_pairs, 10_000_000), 200_000_000)  # updates

    def next(self, n: int) -> Transitions:
        """The next `n` records, less those that the model leaves out."""
        turns = np.arange(self._served, self._served + n)
        self._served += n
        if self._ordered is None:
            rounds, pairs = np.divmod(turns, self._sampler.n_pairs)
            points = self._offsets[pairs] + rounds * _GOLDEN
            return self._sampler.pick(points - np.floor(points), pairs)
        places = self._place_of[turns % len(self._place_of)]
        return self._ordered.take(places[places >= 0])

    def is_due(self) -> bool:
        """Whether it is time to measure the residual, which is each time that the replay has grown by half."""
        if self._served < self._next_check:
            return False
        self._next_check = 3 * self._served // 2
        return True

    def residual(self, greedy: GreedyPolicy) -> float:
        """A bound on how far the learner's estimate is from both the log's optimum and the greedy policy's risk."""
        if self._gamma is not None:
            return self._episode_residual(greedy, self._gamma)
        advantages = pair_table(self._bellman.mdp, self._bellman.advantages(greedy.q_values.min(axis=1)))
        taken = advantages[np.arange(len(advantages)), greedy.policy]
        average = greedy.estimate or 0.0
        return float(max(taken.max() - average, average - advantages.min(), 0.0))

    def _episode_residual(self, greedy: GreedyPolicy, gamma: float) -> float:
        """Solve for both risks, since a step's residual adds up over an episode of unknown length."""
        mdp, risk = self._bellman.mdp, self._bellman.risk
        with collecting_warnings():
            both = solve_episodes(mdp, risk, gamma).episode_risk, bounded_risk(mdp, risk, greedy.policy, gamma)
        return max(np.inf if each is None else abs(each - (greedy.estimate or 0.0)) for each in both)

    def tolerance(self, greedy: GreedyPolicy) -> float:
        """The residual to accept, in proportion to the costs that the policy pays. Others may be of any size."""
        paid = self.rows.action == greedy.policy[self.rows.state]
        costs, counts = self.rows.cost[paid], self._counts[paid]
        if not costs.any():  # the policy is free, so the smallest other cost sets the scale
            sizes = np.abs(self.rows.cost)
            return _TOLERANCE * float(sizes[sizes > 0].min(initial=sizes.max()))
        deviation = np.average(np.abs(costs - np.average(costs, weights=counts)), weights=counts)
        return _TOLERANCE * float(max(abs(greedy.estimate or 0.0), deviation))
