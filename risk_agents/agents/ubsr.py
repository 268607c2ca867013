"""Q-learning for shortfall risks (the paper's Section 4.3, Algorithms 4 and 5). Both learners make the same update:

    Q(x, a) += step * loss(cost + min Q(x', .) - f(Q) - Q(x, a))

By default, step = 1 / (1 + 0.4 n) / (the loss's slope), where n counts how often the entry's updates changed sign.
In the paper's preset, step = (n + 1)^(-2/3), where n counts its updates. With gamma, the target has
gamma min Q(x', .) in place of min Q(x', .) - f(Q), and nothing after a step that terminates.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel, uninterrupted
from risk_agents._types import Floats
from risk_agents.agents.qtable.asynchronous import AsyncLearner
from risk_agents.agents.qtable.learner import LabelledTable
from risk_agents.agents.qtable.steps import BY_VISITS, Counting
from risk_agents.agents.qtable.sweeping import SweepingLearner, next_values
from risk_agents.agents.qtable.table import QTable, add_to_entry, apply_update, snapshot, step_size
from risk_agents.planning.sweeps import Reference
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.learnable import learnable_loss
from risk_agents.risk.losses import EXPONENTIAL, LINEAR, POLYNOMIAL, USER, LossCode, loss_at, loss_value
from risk_agents.sampling.samplers import Sampler
from risk_agents.sampling.transitions import Transitions


class ShortfallRule(NamedTuple):
    """The update of one entry, with the settings that it needs in compiled code."""

    loss: LossCode
    scale: float
    capped: bool
    steps: Floats
    counting: Counting

    @inlined
    def update(self, table: QTable, state: int, action: int, target: float) -> None:
        """`target` is cost + min Q(x', .) - f(Q)."""
        td_error = target - table.q[state, action]
        step = step_size(table, self.steps, state, action) * self.scale
        change = step * loss_at(self.loss, td_error)
        # A steep loss must not carry an entry past its target. The cap stops acting as the steps shrink.
        if self.capped and abs(change) > abs(td_error):
            change = td_error
        add_to_entry(table, state, action, change, self.counting)

    @classmethod
    def of(
        cls, risk: RiskMeasure, learner: str, steps: Floats, counting: Counting, is_default: bool
    ) -> "ShortfallRule":
        """The rule for a measure. `is_default` says that the steps are neither the paper's nor the user's."""
        loss = learnable_loss(risk, learner)
        steep = loss.kind in (EXPONENTIAL, USER) or (loss.kind == POLYNOMIAL and max(loss.c, loss.d) > 1)
        # Under a steep loss the sign rarely changes, so its step would stay long and the cap would bias it.
        counting = BY_VISITS if steep else counting
        scale = 1 / _slope(loss) if is_default else 1.0
        return cls(loss, scale, is_default or steep, steps, counting)


def _slope(loss: LossCode) -> float:
    """A typical slope of the loss. Scaling a loss leaves its risk as it is, so the default step divides by this."""
    if loss.kind == LINEAR:
        return max(loss.a, loss.b)
    if loss.kind == EXPONENTIAL:
        return abs(loss.a)
    slopes = [max(loss_value(loss, x), -loss_value(loss, -x)) / x for x in (1e-3, 1.0, 100.0)]
    return min((slope for slope in slopes if 0 < slope < math.inf), default=1.0)


class AsyncUBSRQLearning(AsyncLearner):
    """Off-policy Q-learning for shortfall risks: the paper's Algorithm 4 (Section 4.3).

    After each transition (x, a, cost, x'), from an environment, a log or `update`, it sets

        Q(x, a) += step * loss(cost + min Q(x', .) - f(Q) - Q(x, a))

    The default step is 1 / (1 + 0.4 n), where n counts how often the entry's updates changed sign (Kesten's rule),
    over the loss's slope. Convergence is observed, not proved.

    Args:
        risk: A shortfall risk: `Mean`, `Expectile`, `Entropic` or `UBSR`.
        exploration: "uniform" (the default), an `EpsilonGreedy`, a constant epsilon, a behaviour policy, or
            "directed", which like R-max heads for the least tried pairs and then exploits.
        mask_from_info: Whether to read action masks from `info["action_mask"]`, in place of `env.action_masks()`.
        min_count: The records that a logged pair needs to be used: by default 5, or fewer if that leaves no model.
        cost_model: "realized" takes the risk over the costs as recorded; "expected" averages each pair's first.
            The paper's preset uses every pair of a log, and passes over it in order.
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

    Attributes:
        bellman_residual: After a log, how far the estimate can be from that log's exact optimum.
        caveats: The warnings that hold after the latest `learn`.

    Raises:
        ValueError: `risk` is no shortfall risk, or a setting is out of range.
    """

    _name = "async-ubsr"

    def _rule(self) -> ShortfallRule:
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._counting, self._has_default_steps)


@kernel
def _update_in_sweeps(
    table: QTable, f: Reference, gamma: float, rule: ShortfallRule, samples: Transitions, n_pairs: int, values: Floats
) -> None:
    """Make a sweep for each `n_pairs` samples. All targets of a sweep come from the Q before it."""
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

    def _check_measure(self) -> None:
        self._rule()

    def _rule(self) -> ShortfallRule:
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._counting, self._has_default_steps)

    def _sweep(self, q: LabelledTable, sampler: Sampler, sweeps: int, budget: int) -> bool:
        sweeps = min(sweeps, budget // sampler.n_pairs)
        if not sweeps:
            return False
        samples = sampler.draw(self._rng, np.tile(np.arange(sampler.n_pairs), sweeps))
        with uninterrupted():
            self._before_sweeps(q, sampler, samples.cost)
            values = np.empty(len(q.states) + 1)
            _update_in_sweeps(q.table, q.f, self._kernel_gamma, self._rule(), samples, sampler.n_pairs, values)
            self._progress.add(samples.size, sweeps)
        return True
