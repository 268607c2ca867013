"""Q-learning for any risk measure, with a multilevel Monte Carlo estimate of the Bellman operator."""

from typing import Any, Unpack

import numpy as np

from risk_agents._checks import number
from risk_agents._compile import inlined, kernel, uninterrupted
from risk_agents._types import Floats, Ints
from risk_agents.agents.archive import Saved
from risk_agents.agents.q_learning import QSettings, is_paper
from risk_agents.agents.steps import BY_TURNS, BY_VISITS, Ageing
from risk_agents.agents.sweeping import SweepingLearner, relative_values
from risk_agents.agents.table import QTable, move, snapshot, step_size
from risk_agents.experience.samplers import Halves, Sampler
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import Kernel, RiskMeasure, risk_value
from risk_agents.risk.expectile import ExtremeKernel

_MOST_MISFITS = 20
_MOST_LEVELS = 62


@inlined
def multilevel_estimate(
    measure: Kernel, outcomes: Floats, odd: Floats, even: Floats, half: int, chance: float, p: Floats, order: Ints
) -> float:
    """first sample + (risk(all) - (risk(odd) + risk(even)) / 2) / P(level): unbiased, unlike risk(all)."""
    correction = 0.0
    for odd_share, even_share, sign in ((0.5, 0.5, 1.0), (1.0, 0.0, -0.5), (0.0, 1.0, -0.5)):
        for i in range(len(p)):
            p[i] = (odd_share * odd[i] + even_share * even[i]) / half
        correction += sign * risk_value(measure, outcomes, p, p[:0], order)
    return float(outcomes[0] + correction / chance)


@kernel
def _update(
    table: QTable,
    f: Reference,
    measure: Kernel,
    steps: Floats,
    ageing: Ageing,
    pairs: Ints,
    levels: Ints,
    chances: Floats,
    samples: Halves,
    values: Floats,
    scratch: Floats,
    order: Ints,
) -> None:
    for sweep in range(len(levels)):
        relative_values(table, f, values)
        for pair in range(len(pairs)):
            group, level = sweep * len(pairs) + pair, levels[sweep, pair]
            low, high = samples.first[group], samples.first[group + 1]
            outcomes, p = scratch[0, : high - low], scratch[1, : high - low]
            for i in range(high - low):
                outcomes[i] = samples.cost[low + i] + values[samples.next_state[low + i]]
            odd, even = samples.odd[low:high], samples.even[low:high]
            target = multilevel_estimate(measure, outcomes, odd, even, 1 << level, chances[level], p, order)
            state, action = pairs[pair, 0], pairs[pair, 1]
            change = step_size(table, steps, state, action) * (target - table.q[state, action])
            move(table, state, action, change, ageing)
        snapshot(table, f)


class MLMCQLearning(SweepingLearner):
    """Each sweep draws for every pair a level N, with P(N = n) = r (1 - r)^n, then 2^(N + 1) samples, and sets

        Q(x, a) += step * (H(x, a) - f(Q) - Q(x, a)),

    where H is an unbiased estimate of risk(cost + min Q(x', .)). A pair takes 2r / (2r - 1) samples on average.
    The paper's proof needs r < 1/2, where that average is infinite, and does not cover plain CVaR.
    `r` is 0.65 by default, and 0.6 in the paper's preset. A sweep that would overrun the budget is drawn again.
    """

    _fewest_per_pair = 2

    def __init__(self, risk: RiskMeasure, *, r: float | None = None, **settings: Unpack[QSettings]) -> None:
        super().__init__(risk, **settings)
        self.r = (0.6 if is_paper(self.preset) else 0.65) if r is None else number("r", r, 0, 1, "()")
        if isinstance(risk._kernel(), ExtremeKernel):
            raise ValueError(
                f"MLMCQLearning cannot learn the best or worst case, {risk}. Take 0 < tau < 1, or use RVIPlanner."
            )
        self._level_rng = self._rng.spawn(1)[0]  # its own stream, so that batching changes no result
        self._misfits = 0

    def _samples_per_pair(self) -> float:
        return 2 * self.r / (2 * self.r - 1) if self.r > 0.52 else 26.0

    def _sweep(self, table: QTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        sweeps = min(sweeps, max(budget // (8 * sampler.n_pairs), 1))
        levels = self._level_rng.geometric(self.r, (sweeps, sampler.n_pairs)) - 1
        levels = levels[self._fitting(np.ldexp(2.0, np.minimum(levels, 2 * _MOST_LEVELS)).sum(axis=1), budget)]
        if len(levels):
            halves = 1 << levels
            samples = sampler.draw_halves(self._rng, halves)
            longest = int(np.diff(samples.first).max())
            pairs = np.column_stack([sampler.pair_state, sampler.pair_action])
            chances = self.r * (1 - self.r) ** np.arange(_MOST_LEVELS)
            scratch = np.empty(len(table.q)), np.empty((2, longest)), np.empty(longest, np.int32)
            ageing = BY_TURNS if self._tuned else BY_VISITS
            with uninterrupted():
                if not sampler.known_costs.size:
                    self._note_costs(table, samples.cost)
                _update(
                    table, self._f, self.risk._kernel(), self._steps, ageing, pairs, levels, chances, samples, *scratch
                )
                self._samples += 2 * int(halves.sum())
                self._sweeps += len(levels)
        spent, self._misfits = self._misfits >= _MOST_MISFITS, self._misfits * (self._misfits < _MOST_MISFITS)
        return not spent

    def _fitting(self, costs: Floats, budget: int) -> Any:
        """Which sweeps fit into the budget, taken in turn."""
        if costs.sum() <= budget:
            self._misfits = 0
            return slice(None)
        fits = np.zeros(len(costs), bool)
        for i, cost in enumerate(costs.tolist()):
            if self._misfits < _MOST_MISFITS:
                fits[i] = cost <= budget
                budget, self._misfits = (budget - int(cost), 0) if fits[i] else (budget, self._misfits + 1)
        return fits

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"r": self.r}

    def _store(self, saved: Saved) -> None:
        super()._store(saved)
        saved.fields["level_rng"] = self._level_rng.bit_generator.state

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        self._level_rng.bit_generator.state = saved.fields["level_rng"]
