"""Synchronous Q-learning for shortfall risks."""

import numpy as np

from risk_agents._checks import optional_integer
from risk_agents._compile import kernel, uninterrupted
from risk_agents._types import FilePath, Floats, Gamma, Label
from risk_agents.agents.qtable.averaging import snapshot
from risk_agents.agents.qtable.labelled import LabelledTable
from risk_agents.agents.qtable.shortfall import ShortfallRule
from risk_agents.agents.qtable.steps import StepSize
from risk_agents.agents.qtable.sweeping import SweepingLearner, next_values
from risk_agents.agents.qtable.table import QTable, apply_update
from risk_agents.interop.protocols import Environment
from risk_agents.planning.reference import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.samplers import Sampler
from risk_agents.sampling.transitions import Transitions


@kernel
def _update(
    table: QTable, f: Reference, gamma: float, rule: ShortfallRule, samples: Transitions, n_pairs: int, values: Floats
) -> None:
    for start in range(0, len(samples.cost), n_pairs):
        next_values(table, f, gamma, values)
        for i in range(start, start + n_pairs):
            target = samples.cost[i] + values[np.uint32(samples.next_state[i])]
            apply_update(rule, table, samples.state[i], samples.action[i], target)
        snapshot(table, f)


class SyncUBSRQLearning(SweepingLearner):
    """Synchronous Q-learning for shortfall risks: the paper's Algorithm 5 (Section 4.3).

    Each sweep draws one sample (cost, x') for every pair from a generative model and, from the same Q for all, sets

        Q(x, a) += step * loss(cost + min Q(x', .) - f(Q) - Q(x, a))

    The default step is 1 / (1 + 0.4 n), where n counts how often the entry's updates changed sign (Kesten's rule),
    over the loss's slope. Convergence is observed, not proved.

    Args:
        risk: A shortfall risk: `Mean`, `Expectile`, `Entropic` or `UBSR`.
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
        ValueError: `risk` is no shortfall risk, or a setting is out of range.
    """

    _name = "sync-ubsr"
    _fewest_per_pair = 1

    def __init__(
        self,
        risk: RiskMeasure,
        *,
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
            env=env,
            seed=seed,
            default_action=default_action,
            gamma=gamma,
            verbose=verbose,
            tensorboard_log=tensorboard_log,
        )
        self._configure(preset, step_size, averaging, reference)
        self.n_iterations = optional_integer("n_iterations", n_iterations)
        self._rule()

    def _rule(self) -> ShortfallRule:
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._counting, self._tuned)

    def _sweep(self, q: LabelledTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        if not (sweeps := min(sweeps, budget // sampler.n_pairs)):
            return False
        samples = sampler.draw(self._rng, np.tile(np.arange(sampler.n_pairs), sweeps))
        with uninterrupted():
            self._note_samples(q, sampler, samples.cost)
            _update(
                q.table, q.f, self._kernel_gamma, self._rule(), samples, sampler.n_pairs, np.empty(len(q.states) + 1)
            )
            self._progress.add(samples.size, sweeps)
        return True
