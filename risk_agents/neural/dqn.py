"""Deep Q-learning for shortfall risks."""

import math
from statistics import fmean
from typing import Any, Self

import torch
from stable_baselines3 import DQN

from risk_agents._checks import warn
from risk_agents.logs.log import TransitionLog
from risk_agents.neural.common import FallingRate
from risk_agents.neural.from_logs import LearnsFromLogs
from risk_agents.neural.networks import DuelingPolicy, SmoothReLU
from risk_agents.risk.base import RiskMeasure

_RATE = FallingRate(2e-3)
_SLIP = 0.4  # as often as the agent explores; it fades more slowly than the rate, so that the last steps cannot undo it


class RiskDQN(LearnsFromLogs, DQN):
    """Stable-Baselines3's DQN for the long-run average risk, with discrete actions. It follows the gradient

        loss(cost + Q'(x', argmin Q(x', .)) - f - Q(x, a)),

    where Q' is the target network. It carries no proof of convergence.

    Args:
        policy: "MlpPolicy", "MultiInputPolicy", "CnnPolicy", or a policy class.
        env: An environment, its id, or a `VecEnv`; or None, to learn from a log.
        risk: `Mean`, `Expectile`, `Entropic` or `UBSR`, or a spec.
        truncation: Whether a time limit is an "end" or the task would "continue"; "auto" looks for a clock.
        learning_rate: By default it falls from 0.002 to 0 over each `learn`.
        learning_starts: The random steps before learning.
        batch_size: The transitions in a gradient step.
        train_freq: The steps between rounds of learning.
        gradient_steps: In each round; by default one for each copy of the environment.
        target_update_interval: The steps between copies to the target network.
        exploration_final_eps: High, since a risk also rests on the states that a good policy seldom meets.
        max_grad_norm: High, since clipping discounts rare large costs.
        settings: DQN's other arguments, such as `seed`; but no `gamma`.

    Attributes:
        average_risk: The estimate, in cost per step.
        held_out_risk: The same, after learning from a log.
        logged_risk: The logged behaviour's, after learning from a log.

    Raises:
        ValueError: `risk` is no shortfall risk, or a setting does not fit an average.
        ConvergenceError: From `learn`, if the critic diverges.
    """

    policy_aliases = DQN.policy_aliases | {"MlpPolicy": DuelingPolicy, "MultiInputPolicy": DuelingPolicy}
    _network = {"net_arch": [64, 64, 64], "activation_fn": SmoothReLU}

    def __init__(
        self,
        policy: Any,
        env: Any,
        *,
        risk: RiskMeasure | str = "mean",
        truncation: str = "auto",
        learning_rate: Any = _RATE,
        learning_starts: int = 1000,
        batch_size: int = 256,
        train_freq: int | tuple[int, str] = 8,
        gradient_steps: int | None = None,
        target_update_interval: int = 96,
        exploration_final_eps: float = 0.4,
        max_grad_norm: float = 100.0,
        **settings: Any,
    ) -> None:
        self._take_settings(risk, truncation, settings)
        if env is None:
            settings["_init_setup_model"] = False  # a log or a file will bring the spaces
        super().__init__(
            policy,
            env,
            gamma=1.0,
            learning_rate=learning_rate,
            learning_starts=learning_starts,
            batch_size=batch_size,
            train_freq=train_freq,
            gradient_steps=gradient_steps,
            target_update_interval=target_update_interval,
            exploration_final_eps=exploration_final_eps,
            max_grad_norm=max_grad_norm,
            **settings,
        )

    def learn(self, total_timesteps: int | TransitionLog, *arguments: Any, **keywords: Any) -> Self:
        """Learn for `total_timesteps`, with Stable-Baselines3's other `arguments` and `keywords`. Returns the agent.

        The last tenth of the steps runs the deterministic policy, for `average_risk`. Or give a `TransitionLog`, as in
        `learn(log, gradient_steps=3000, progress_bar=False)`: a fifth of its records are held out for `average_risk`,
        and the policy keeps to what the others support.
        """
        if isinstance(total_timesteps, TransitionLog):
            return self._learn_from_log(total_timesteps, *arguments, **keywords)
        return super().learn(total_timesteps, *arguments, **keywords)

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Take `gradient_steps` steps, each on `batch_size` replayed transitions."""
        if self._on_trial:
            return
        if self._run is None:
            warn(
                "On its own, train never copies the target network, and trusts actions that were never tried. To learn "
                "from the buffer, call learn(TransitionLog.from_replay_buffer(agent.replay_buffer))."
            )
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self._replay(batch_size)
            with torch.no_grad():
                best = self.q_net(batch.next_observations).argmax(1, keepdim=True)
                ahead = self.q_net_target(batch.next_observations)
                next_values = ahead.gather(1, best)
                # An average cannot tell a safe state from the brink of an end that perfect play still avoids.
                if batch.dones.any():
                    next_values.lerp_(ahead.mean(1, keepdim=True), _SLIP * math.sqrt(self._share_left()))
            losses.append(self._train_on(batch, next_values))
        self._record(loss=fmean(losses))
