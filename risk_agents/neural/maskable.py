"""PPO under a risk measure, with action masks."""

from numpy.typing import ArrayLike
from sb3_contrib import MaskablePPO

from risk_agents._types import Bools, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.neural.ppo import OnPolicyRisk
from risk_agents.neural.steps import require_finite


class RiskMaskablePPO(OnPolicyRisk, MaskablePPO):
    """sb3-contrib's MaskablePPO under a risk measure: `RiskPPO` for an `env` with `action_masks()`.

    It takes the arguments of `RiskPPO`. Actions are `Discrete`, `MultiDiscrete` or `MultiBinary`.
    """

    _reads_masks = True

    def predict(
        self,
        observation: Label,
        state: RecurrentState | None = None,
        episode_start: Bools | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Label, RecurrentState | None]:
        """`(action, state)` within the `action_masks`, as in sb3-contrib: it explores unless `deterministic`."""
        require_finite("observation", observation)
        action, state = self.policy.predict(observation, state, episode_start, deterministic, action_masks)
        return action, state
