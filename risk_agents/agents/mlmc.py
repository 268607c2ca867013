"""Q-learning for any risk measure, with a multilevel Monte Carlo estimate of the Bellman operator."""

from typing import Any

import numpy as np

from risk_agents._checks import is_paper, number
from risk_agents._compile import inlined, kernel, uninterrupted
from risk_agents._types import FilePath, Floats, Gamma, Ints, Label
from risk_agents.agents.qtable.learner import LabelledTable
from risk_agents.agents.qtable.steps import Counting, StepSize
from risk_agents.agents.qtable.sweeping import SweepingLearner, next_values
from risk_agents.agents.qtable.table import QTable, add_to_entry, snapshot, step_size
from risk_agents.interop.protocols import Environment
from risk_agents.planning.sweeps import Reference
from risk_agents.risk.base import Kernel, RiskMeasure, risk_value
from risk_agents.risk.expectile import ExtremeKernel
from risk_agents.sampling.samplers import Halves, Sampler
from risk_agents.storage.archive import Saved

_MOST_OVERRUNS = 20  # sweeps in a row that do not fit into the budget, before learning ends
_MOST_LEVELS = 62


@inlined
def multilevel_estimate(
    measure: Kernel, outcomes: Floats, odd: Floats, even: Floats, half: int, chance: float, p: Floats, scratch: Floats
) -> float:
    """Section 4.2: H = first sample + (risk(all) - (risk(odd) + risk(even)) / 2) / P(level), which is unbiased."""
    correction = 0.0
    for odd_share, even_share, sign in ((0.5, 0.5, 1.0), (1.0, 0.0, -0.5), (0.0, 1.0, -0.5)):
        for i in range(len(p)):
            p[i] = (odd_share * odd[i] + even_share * even[i]) / half
        correction += sign * risk_value(measure, outcomes, p, p[:0], scratch)
    return float(outcomes[0] + correction / chance)


@kernel
def _update(
    table: QTable,
    f: Reference,
    gamma: float,
    measure: Kernel,
    steps: Floats,
    counting: Counting,
    pairs: Ints,
    levels: Ints,
    chances: Floats,
    samples: Halves,
    values: Floats,
    buffers: Floats,
    scratch: Floats,
) -> None:
    """Make one sweep for each row of `levels`, which holds each pair's level. `chances` are those of the levels."""
    for sweep in range(len(levels)):
        next_values(table, f, gamma, values)
        for pair in range(len(pairs)):
            group, level = sweep * len(pairs) + pair, levels[sweep, pair]
            low, high = samples.first[group], samples.first[group + 1]
            outcomes, p = buffers[0, : high - low], buffers[1, : high - low]
            for i in range(high - low):
                outcomes[i] = samples.cost[low + i] + values[samples.next_state[low + i]]
            odd, even = samples.odd[low:high], samples.even[low:high]
            target = multilevel_estimate(measure, outcomes, odd, even, 1 << level, chances[level], p, scratch)
            state, action = pairs[pair, 0], pairs[pair, 1]
            # Algorithm 3: Q += step * (H - f(Q) - Q). The outcomes have f(Q) taken off already.
            change = step_size(table, steps, state, action) * (target - table.q[state, action])
            add_to_entry(table, state, action, change, counting)
        snapshot(table, f)


class MLMCQLearning(SweepingLearner):
    """Q-learning for any measure, by multilevel Monte Carlo: the paper's Algorithm 3 (Sections 4.1 and 4.2).

    Each sweep draws for every pair a level N, with P(N = n) = r (1 - r)^n, then 2^(N + 1) samples, and sets

        Q(x, a) += step * (H(x, a) - f(Q) - Q(x, a))

    where H is an unbiased estimate of risk(cost + min Q(x', .)).
    The default step is 1 / (1 + 0.4 n), where n counts how often the entry's updates changed sign (Kesten's rule).

    A pair takes 2r / (2r - 1) samples on average. The paper's proof needs r < 1/2, where that average is infinite, and
    does not cover plain CVaR. A sweep that would overrun the budget is drawn again.

    Args:
        risk: Any measure but the best and the worst case.
        r: In (0, 1): 0.65 by default, and 0.6 in the paper's preset. A smaller one draws higher levels.
        n_iterations: The number of sweeps in each `learn`, in place of a number of samples.
        env: The environment that `learn` uses when it is given none.
        seed: The same seed and calls give the same result.
        default_action: What `predict` answers in a state that the agent has no advice for.
        preset: "paper" steps by (n + 1)^(-2/3) after n updates of the entry, and answers with the last iterate.
            The default answers with the mean of the later iterates (tail averaging).
        step_size: In place of the preset's: a constant in (0, 1], or a function of the entry's earlier updates.
        averaging: In place of the preset's: whether to answer with the mean of the later iterates.
        reference: The paper's f: "mean" (of the table), a state (its least Q), or a (state, action) pair.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        verbose: From 1, `learn` prints its progress.
        tensorboard_log: A folder for TensorBoard, as in Stable-Baselines3.

    Raises:
        ValueError: A setting is out of range.
    """

    _name = "mlmc"
    _fewest_per_pair = 2

    def __init__(
        self,
        risk: RiskMeasure,
        *,
        r: float | None = None,
        n_iterations: int | None = None,
        env: Environment | None = None,
        seed: int | None = None,
        preset: str | None = None,
        step_size: StepSize | None = None,
        averaging: bool | None = None,
        reference: Label = None,
        default_action: Label = None,
        gamma: Gamma = None,
        verbose: int = 0,
        tensorboard_log: FilePath | None = None,
    ) -> None:
        super().__init__(
            risk,
            n_iterations=n_iterations,
            env=env,
            seed=seed,
            preset=preset,
            step_size=step_size,
            averaging=averaging,
            reference=reference,
            default_action=default_action,
            gamma=gamma,
            verbose=verbose,
            tensorboard_log=tensorboard_log,
        )
        usual = 0.6 if is_paper(preset) else 0.65
        self.r = usual if r is None else number("r", r, 0, 1, "()")
        self._level_rng = self._rng.spawn(1)[0]  # its own stream, so that batching changes no result
        self._overruns = 0  # sweeps in a row that did not fit into the budget

    def _check_measure(self) -> None:
        if isinstance(self.risk._kernel(), ExtremeKernel):
            raise ValueError(
                f"MLMCQLearning cannot learn the best or worst case, {self.risk}. Take 0 < tau < 1, or use RVIPlanner."
            )

    def _samples_per_pair(self) -> float:
        """The mean, 2r / (2r - 1). From r = 0.52 down, where that grows without bound, its value there."""
        return 2 * self.r / (2 * self.r - 1) if self.r > 0.52 else 26.0

    def _sweep(self, q: LabelledTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        sweeps = min(sweeps, max(budget // (8 * sampler.n_pairs), 1))
        levels = self._level_rng.geometric(self.r, (sweeps, sampler.n_pairs)) - 1
        sizes = np.ldexp(2.0, np.minimum(levels, 2 * _MOST_LEVELS)).sum(axis=1)  # 2^(level + 1) samples a pair
        levels = levels[self._fitting(sizes, budget)]
        if len(levels):
            self._sweep_at_levels(q, sampler, levels)
        if self._overruns < _MOST_OVERRUNS:
            return True
        self._overruns = 0
        return False

    def _sweep_at_levels(self, q: LabelledTable, sampler: Sampler, levels: Ints) -> None:
        halves = 1 << levels
        samples = sampler.draw_halves(self._rng, halves)
        longest = int(np.diff(samples.first).max())
        pairs = np.column_stack([sampler.pair_state, sampler.pair_action])
        chances = self.r * (1 - self.r) ** np.arange(_MOST_LEVELS)
        scratch = np.empty(len(q.states) + 1), np.empty((2, longest)), np.empty(self.risk._scratch(longest))
        measure = self.risk._kernel()
        with uninterrupted():
            self._before_sweeps(q, sampler, samples.cost)  # which may change the discount and the steps
            gamma, steps, counting = self._kernel_gamma, self._steps, self._counting
            _update(q.table, q.f, gamma, measure, steps, counting, pairs, levels, chances, samples, *scratch)
            self._progress.add(2 * int(halves.sum()), len(levels))

    def _fitting(self, sizes: Floats, budget: int) -> list[int]:
        """The indices of the sweeps that fit into the budget, taken in turn. `sizes` are their numbers of samples."""
        fitting = []
        for sweep, size in enumerate(sizes.tolist()):
            if self._overruns == _MOST_OVERRUNS:
                break
            if size <= budget:
                fitting.append(sweep)
                budget -= int(size)
                self._overruns = 0
            else:
                self._overruns += 1
        return fitting

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"r": self.r}

    def _store(self, saved: Saved) -> None:
        super()._store(saved)
        saved.fields["level_rng"] = self._level_rng.bit_generator.state

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        self._level_rng.bit_generator.state = saved.fields["level_rng"]
