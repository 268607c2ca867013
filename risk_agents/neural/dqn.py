"""Deep Q-learning for shortfall risks."""

from statistics import fmean
from typing import Any

import torch
from stable_baselines3 import DQN

from risk_agents.neural.common import FALLING_RATE, AverageRiskAlgorithm, descend
from risk_agents.neural.networks import DuelingPolicy
from risk_agents.risk.base import RiskMeasure

_MOST_SLIP_CHANCE = 0.8
_SLIP_BUDGET = 0.14  # in spreads of the cost: the most that slips may move the level when a run starts
_FADE = 0.5  # a power below 1: slips must outlast the learning rate, or the last steps undo their work
_TIE = 0.05  # in spreads of the cost: a regret below this is lost in a network's errors


class RiskDQN(AverageRiskAlgorithm, DQN):
    """Stable-Baselines3's DQN for the long-run average risk, with discrete actions. It follows the gradient

        loss(cost + Q'(x', argmin Q(x', .)) - f - Q(x, a)),

    where Q' is the target network. Ties go to the states that forgive a random action, by a term that fades out over
    each `learn`. It carries no proof of convergence.

    Args:
        policy: "MlpPolicy", "MultiInputPolicy", "CnnPolicy", or a policy class.
        env: An environment, its id, or a `VecEnv`.
        risk: `Mean`, `Expectile`, `Entropic` or `UBSR`, or a spec.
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

    Raises:
        ValueError: `risk` is no shortfall risk, or a setting does not fit an average.
        ConvergenceError: From `learn`, if the critic diverges.
    """

    policy_aliases = DQN.policy_aliases | {"MlpPolicy": DuelingPolicy, "MultiInputPolicy": DuelingPolicy}
    _input_size = 0.1  # small inputs make a smooth first guess, which noisy costs need
    _layers = [64, 64, 64]

    def __init__(
        self,
        policy: Any,
        env: Any,
        *,
        risk: RiskMeasure | str = "mean",
        learning_rate: Any = FALLING_RATE,
        learning_starts: int = 1000,
        batch_size: int = 256,
        train_freq: int | tuple[int, str] = 8,
        gradient_steps: int | None = None,
        target_update_interval: int = 400,
        exploration_final_eps: float = 0.4,
        max_grad_norm: float = 100.0,
        **settings: Any,
    ) -> None:
        self._take_settings(risk, settings)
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

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Take `gradient_steps` steps, each on `batch_size` replayed transitions."""
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self._replay(batch_size)
            with torch.no_grad():
                best = self.q_net(batch.next_observations).argmax(1, keepdim=True)
                next_values = self._next_values(self.q_net_target(batch.next_observations), best)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            loss = self._critic_loss(values, batch.rewards, next_values)
            losses.append(descend(self.policy.optimizer, loss, self.max_grad_norm))
            self._n_updates += 1
        self._record(loss=fmean(losses))

    def _next_values(self, q: torch.Tensor, best: torch.Tensor) -> torch.Tensor:
        """V(x') for an agent that may slip into a random action.

        An average cannot tell a safe state from the brink of a failure that perfect play still avoids, so the network's
        errors would choose between them. Slips bias the other choices, so their chance goes with the share of states
        whose actions tie. Their mean price is bounded and given back, which keeps most of it out of the level.
        """
        values = q.gather(1, best)
        regrets = values - q.mean(1, keepdim=True)
        tied = (regrets < _TIE).count_nonzero().item() / len(regrets)
        strength, mean_regret = max(self._current_progress_remaining, 0.0) ** _FADE, regrets.mean().item()
        chance = min(2 * strength * tied, _MOST_SLIP_CHANCE)
        if mean_regret > 0:
            chance = min(chance, _SLIP_BUDGET * strength / mean_regret)
        return values - chance * (regrets - mean_regret)

    def _value_changes(self, batch: Any) -> torch.Tensor:
        next_values: torch.Tensor = self.q_net(batch.next_observations).amax(1, keepdim=True)
        values: torch.Tensor = self.q_net(batch.observations).gather(1, batch.actions.long())
        return next_values - values
