"""Deep Q-learning under a risk measure."""

import math
from statistics import fmean
from typing import Any, Self

import torch

from risk_agents._checks import warn
from risk_agents.logs.log import TransitionLog
from risk_agents.neural.double_q import DoubleQRisk
from risk_agents.neural.layers import PlainSiLU
from risk_agents.neural.offline import OfflineRiskDQN


class RiskDQN(DoubleQRisk):
    """Stable-Baselines3's DQN for the average risk or that of an episode, with discrete actions.

    It extends the paper's Algorithm 4 (Section 4.3) to a dueling double DQN, whose gradient steps move Q(x, a) by

        loss(cost + V(x') - f - Q(x, a)),    V(x') = (1 - e) Q'(x', argmin Q(x', .)) + e mean Q'(x', .)

    where Q' is the target network, and f a running mean of V(x'). By episode, V(x') is discounted, and f and e are
    0. Convergence is observed, not proved.

    Args:
        policy: "MlpPolicy", "MultiInputPolicy", "CnnPolicy", or a policy class.
        env: An environment, its id, or a `VecEnv`; or None, to learn offline from a log.
        risk: A shortfall risk such as `Expectile`, an OCE such as `CVaR`, or a spec.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        truncation: Whether a time limit is an "end", or the task would "continue". "auto" takes it for an end if the
            observations show the time.
        learning_rate: By default it falls from 0.002 to 0 over each `learn`.
        learning_starts: The random steps before learning; 1,000.
        batch_size: The transitions in a gradient step; 256.
        train_freq: The steps between rounds of learning; 8.
        gradient_steps: In each round; by default one for each copy of the environment.
        target_update_interval: The steps between copies to the target network; 96.
        exploration_final_eps: 0.4, since a risk also rests on the states that a good policy seldom meets.
        max_grad_norm: 100, since clipping discounts rare large costs.
        eval_fraction: The evaluation rollout's share of the steps; 0 for none.
        target_epsilon: Where e starts, if episodes end and the criterion is the average. It fades to 0 over each
            `learn`. An average cannot otherwise tell a safe state from the brink of a failure.
        settings: DQN's other arguments, such as `seed`.

    Raises:
        ValueError: `risk` cannot be learned from single steps, or a setting does not fit that.
    """

    def learn(self, total_timesteps: int | TransitionLog, *arguments: Any, **keywords: Any) -> Self:
        """Learn as in Stable-Baselines3, with the same further arguments, and return the agent.

        An evaluation rollout of the deterministic policy then gives `average_risk`, from the last tenth of the steps.
        By episode it gives `episode_risk`, and takes a tenth more steps, which callbacks do not see.

        A `TransitionLog` in place of the steps goes to `OfflineRiskDQN.learn`, with its arguments. This agent then has
        that policy, and its `held_out_risk` and `logged_risk`.

        Raises:
            ConvergenceError: The critic diverges.
        """
        if not isinstance(total_timesteps, TransitionLog):
            super().learn(total_timesteps, *arguments, **keywords)
            self._calls_at_train = self._n_calls
            return self
        steps = self.num_timesteps
        try:
            OfflineRiskDQN._on_behalf_of(self).learn(total_timesteps, *arguments, **keywords)
        finally:
            self.num_timesteps: int = steps
        return self

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        """In an environment, any action can be tried."""
        if self._log_coding:
            raise ValueError("This agent took its spaces from a log. To go on in an environment, make it with that.")
        if self._logged_risk is not None or getattr(self.policy, "support", None):
            self.policy.support = self.policy.barrier = self._logged_risk = None
            self._outdated_by = "the policy was freed from the log's actions"
            for layer in self.policy.modules():
                if isinstance(layer, PlainSiLU):
                    layer.enable_layer_norm()
        return super()._setup_learn(*arguments, **keywords)

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Take `gradient_steps` steps, each on `batch_size` replayed transitions."""
        if self._run is None and self._calls_at_train == self._n_calls:
            warn(
                "With no new steps, train never copies the target network, and trusts actions that were never tried. "
                "To learn from the buffer, call learn(TransitionLog.from_replay_buffer(agent.replay_buffer))."
            )
        self._calls_at_train = self._n_calls
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self._replay(batch_size)
            with torch.no_grad():
                best = self.q_net(batch.next_observations).argmax(1, keepdim=True)
                ahead = self.q_net_target(batch.next_observations)
                next_values = ahead.gather(1, best)
                if not self._per_episode and batch.dones.any():
                    # As in Expected SARSA. It fades more slowly than the rate, so that the last steps cannot undo it.
                    next_values.lerp_(ahead.mean(1, keepdim=True), self.target_epsilon * math.sqrt(self._share_left()))
            losses.append(self._train_on(batch, next_values))
        self._record(loss=fmean(losses))
