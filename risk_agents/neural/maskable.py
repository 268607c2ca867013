"""PPO for shortfall risks, with action masks."""

from typing import Any

from sb3_contrib import MaskablePPO

from risk_agents.neural.checks import require_finite
from risk_agents.neural.ppo import OnPolicyRisk


class RiskMaskablePPO(OnPolicyRisk, MaskablePPO):
    """sb3-contrib's MaskablePPO for the long-run average risk: `RiskPPO` for an `env` with `action_masks()`.

    Its `policy`, `risk`, `truncation`, `learning_rate`, `n_steps`, `batch_size`, `n_epochs`, `gae_lambda`,
    `normalize_advantage`, `ent_coef`, `max_grad_norm` and other `settings` are as for `RiskPPO`. Actions are
    `Discrete`, `MultiDiscrete` or `MultiBinary`.
    """

    _reads_masks = True

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Returns `(action, state)` for an `observation`, within the `action_masks`, exploring unless `deterministic`.

        `state` and `episode_start` are for recurrent policies.
        """
        require_finite("observation", observation)
        answer: tuple[Any, Any] = self.policy.predict(observation, state, episode_start, deterministic, action_masks)
        return answer
