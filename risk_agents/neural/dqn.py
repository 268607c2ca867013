"""Deep Q-learning under a risk measure."""

import math
from statistics import fmean
from typing import Any, Self

import torch
from stable_baselines3 import DQN
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.dqn.policies import DQNPolicy

from risk_agents._checks import warn
from risk_agents.logs.log import TransitionLog
from risk_agents.neural.common import FallingRate
from risk_agents.neural.layers import LayerNormSiLU
from risk_agents.neural.offline import OfflineDQN
from risk_agents.neural.policies import DuelingPolicy
from risk_agents.risk.base import RiskMeasure

_RATE = FallingRate(2e-3)
# Targets as in Expected SARSA. This fades more slowly than the learning rate, so that the last steps cannot undo it.
_TARGET_EPSILON = 0.4


class RiskDQN(OfflineDQN, DQN):
    """Stable-Baselines3's DQN for the average risk or that of an episode, with discrete actions.

    It extends the paper's Algorithm 4 (Section 4.3) to a dueling double DQN, whose gradient steps move Q(x, a) by

        loss(cost + Q'(x', argmin Q(x', .)) - f - Q(x, a))

    where Q' is the target network, and f a running mean of the next values. With `gamma`, the next value is
    discounted, and there is no f. Convergence is observed, not proved.

    Args:
        policy: "MlpPolicy", "MultiInputPolicy", "CnnPolicy", or a policy class.
        env: An environment, its id, or a `VecEnv`; or None, to learn offline from a log.
        risk: A shortfall risk such as `Expectile`, an OCE such as `CVaR`, or a spec.
        gamma: None for the average risk per step; or the discount, in (0, 1], for the risk of an episode.
        truncation: Whether a time limit is an "end", or the task would "continue". "auto" takes it for an end if the
            observations show the time.
        learning_rate: By default it falls from 0.002 to 0 over each `learn`.
        learning_starts: The random steps before learning.
        batch_size: The transitions in a gradient step.
        train_freq: The steps between rounds of learning.
        gradient_steps: In each round; by default one for each copy of the environment.
        target_update_interval: The steps between copies to the target network.
        exploration_final_eps: High, since a risk also rests on the states that a good policy seldom meets.
        max_grad_norm: High, since clipping discounts rare large costs.
        settings: DQN's other arguments, such as `seed`.

    Raises:
        ValueError: `risk` cannot be learned from single steps, or a setting does not fit that.
    """

    policy_aliases = DQN.policy_aliases | {"MlpPolicy": DuelingPolicy, "MultiInputPolicy": DuelingPolicy}
    _network = {"net_arch": [64, 64, 64], "activation_fn": LayerNormSiLU}

    def __init__(
        self,
        policy: str | type[DQNPolicy],
        env: GymEnv | str | None,
        *,
        risk: RiskMeasure | str = "mean",
        gamma: float | None = None,
        truncation: str = "auto",
        learning_rate: float | Schedule = _RATE,
        learning_starts: int = 1000,
        batch_size: int = 256,
        train_freq: int | tuple[int, str] = 8,
        gradient_steps: int | None = None,
        target_update_interval: int = 96,
        exploration_final_eps: float = 0.4,
        max_grad_norm: float = 100.0,
        **settings: Any,
    ) -> None:
        if env is None:
            settings["_init_setup_model"] = False  # a log or a file will bring the spaces
        super().__init__(
            policy,
            env,
            gamma=self._take_settings(risk, gamma, truncation),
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
        """Learn as in Stable-Baselines3, with the same further arguments, and return the agent.

        The last tenth of the steps is an evaluation rollout of the deterministic policy, which gives `average_risk`,
        or with `gamma`, `episode_risk`.

        For offline RL, give a `TransitionLog` in place of the steps: `learn(log, gradient_steps=3000,
        progress_bar=False)`. The policy is then pessimistic where the log has little support. A fifth of the records
        are held out for fitted Q evaluation, which gives `held_out_risk` and `logged_risk`.

        Raises:
            ConvergenceError: The critic diverges.
        """
        if isinstance(total_timesteps, TransitionLog):
            return self._learn_from_log(total_timesteps, *arguments, **keywords)
        return super().learn(total_timesteps, *arguments, **keywords)

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Take `gradient_steps` steps, each on `batch_size` replayed transitions."""
        if self._is_evaluating:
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
                if not self._per_episode and batch.dones.any():
                    next_values.lerp_(ahead.mean(1, keepdim=True), _TARGET_EPSILON * math.sqrt(self._share_left()))
            losses.append(self._train_on(batch, next_values))
        self._record(loss=fmean(losses))
