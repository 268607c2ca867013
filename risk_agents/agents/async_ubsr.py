"""Asynchronous, off-policy Q-learning for shortfall risks."""

from risk_agents.agents.qtable.asynchronous import AsyncLearner
from risk_agents.agents.qtable.shortfall import ShortfallRule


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
        return ShortfallRule.of(self.risk, type(self).__name__, self._steps, self._counting, self._tuned)
