"""Synchronous Q-learning for shortfall risks."""

from typing import Unpack

import numpy as np

from risk_agents._compile import kernel, uninterrupted
from risk_agents._types import Floats
from risk_agents.agents.q_learning import QSettings
from risk_agents.agents.shortfall import ShortfallRule, shortfall_step
from risk_agents.agents.sweeping import SweepingLearner, relative_values
from risk_agents.agents.table import QTable, snapshot
from risk_agents.experience.samplers import Sampler
from risk_agents.experience.transitions import Transitions
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import RiskMeasure


@kernel
def _update(
    table: QTable, f: Reference, rule: ShortfallRule, samples: Transitions, n_pairs: int, values: Floats
) -> None:
    for start in range(0, len(samples.cost), n_pairs):
        relative_values(table, f, values)
        for i in range(start, start + n_pairs):
            target = samples.cost[i] + values[np.uint32(samples.next_state[i])]
            shortfall_step(table, rule, samples.state[i], samples.action[i], target)
        snapshot(table, f)


class SyncUBSRQLearning(SweepingLearner):
    """Each sweep draws one sample (cost, x') for every pair and, from the same Q for all, sets

        Q(x, a) += step * loss(cost + min Q(x', .) - f(Q) - Q(x, a)).

    It needs a shortfall risk and a generative model. Its convergence is observed, not proved.
    """

    _fewest_per_pair = 1

    def __init__(self, risk: RiskMeasure, **settings: Unpack[QSettings]) -> None:
        super().__init__(risk, **settings)
        self._rule()

    def _rule(self) -> ShortfallRule:
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._tuned)

    def _sweep(self, table: QTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        if not (sweeps := min(sweeps, budget // sampler.n_pairs)):
            return False
        samples = sampler.draw(self._rng, np.tile(np.arange(sampler.n_pairs), sweeps))
        with uninterrupted():
            if not sampler.known_costs.size:
                self._note_costs(table, samples.cost)
            _update(table, self._f, self._rule(), samples, sampler.n_pairs, np.empty(len(table.q)))
            self._samples += samples.size
            self._sweeps += sweeps
        return True
