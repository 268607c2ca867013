"""What the neural agents refuse, and what they warn of."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import NStepReplayBuffer

from risk_agents._checks import warn
from risk_agents.interop.wrappers import warn_of_normalised_rewards
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.losses import LINEAR, LossCode
from risk_agents.training import doubts

NO_DISCOUNT = "These agents minimise the long-run average risk, which has no discount: leave out gamma."


def loss_of(risk: RiskMeasure) -> LossCode:
    loss = risk._shortfall_loss()
    if loss is None:
        raise ValueError(
            f"A neural agent needs a shortfall risk (Mean, Expectile, Entropic or UBSR), not {risk}: only those can be "
            "learned from one sample at a time. Expectile(0.9) is a cautious one; ModelBasedAgent takes any measure."
        )
    if loss.kind == LINEAR and 0 in (loss.a, loss.b):
        raise ValueError(f"A neural agent cannot learn the best or worst case, {risk}. Take 0 < tau < 1.")
    return loss


def require_single_steps(model: Any) -> None:
    if model.gamma != 1:
        raise ValueError(f"{NO_DISCOUNT} A file that DQN or SAC saved loads with that class.")
    buffer = model.replay_buffer_class or object
    if model.n_steps != 1 or model.optimize_memory_usage or issubclass(buffer, NStepReplayBuffer | HerReplayBuffer):
        raise ValueError(
            "The risk is taken step by step, and a terminated step leads to a fresh start, so the buffer must hold "
            "single steps with their own next observations: leave out n_steps, optimize_memory_usage and HER."
        )


def require_zero_start(space: spaces.Space[Any]) -> None:
    for part in space.values() if isinstance(space, spaces.Dict) else [space]:
        if np.any(getattr(part, "start", 0)):
            raise ValueError(
                f"Stable-Baselines3 counts from 0, but {part} does not. Shift it with Gymnasium's TransformAction or "
                "TransformObservation."
            )


def require_finite(name: str, values: Any) -> None:
    for part in values.values() if isinstance(values, dict) else [values]:
        finite = np.isfinite(part)
        if np.count_nonzero(finite) < finite.size:  # quicker than `all`, and this runs at every step
            raise ValueError(f"A neural agent needs a finite {name}, within single precision; got {part}.")


def warn_of_ignored_features(env: Any) -> None:
    warn_of_normalised_rewards(env)
    if env.has_attr("action_masks") and not all(map(np.all, env.env_method("action_masks"))):
        warn("The environment has action masks, which the neural agents do not read: they may pick any action.")


def warn_of_doubts(model: Any, steep: bool) -> None:
    buffer, costs = model.replay_buffer, doubts.CostsSeen()
    costs.add(-buffer.rewards[: buffer.size()].ravel().astype(float))
    costs.episodic = bool((buffer.dones > buffer.timeouts).any())
    found = doubts.tied_policies(costs, getattr(model.action_space, "n", 2))
    if not found and costs.low < costs.high:
        found = doubts.unsettled(model.average_risk, [], costs)
    if steep:
        found["steep"] = (
            f"{model.risk} is so steep at these costs that its loss had to be capped, which understates the risk. "
            "Take a milder measure; an entropic beta is in 1 / cost."
        )
    for message in found.values():
        warn(message)
