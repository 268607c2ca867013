"""Proximal policy optimisation under a risk measure."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import GymEnv, PyTorchObs, Schedule
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from risk_agents._checks import number
from risk_agents._compile import kernel
from risk_agents._types import Bools, Floats, Gamma
from risk_agents.interop.wrappers import replaced
from risk_agents.neural.common import FallingRate, RiskAlgorithm
from risk_agents.neural.critic import DIVERGED
from risk_agents.neural.estimation import LearnCall
from risk_agents.neural.layers import LayerNormSiLU
from risk_agents.neural.policies import UnitActionPolicy, is_integer_box, round_if_integer
from risk_agents.neural.steps import Step
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import is_neutral

_ROLLOUT = 2048  # steps of all sub-environments together
_CRITIC_LAMBDA = 0.99  # long returns, or the values of a slow task would lag behind the policy
# The thresholds must keep up with the critic: their errors count as risk, and long returns compound them.
_THRESHOLD_LAMBDA, _THRESHOLD_SPEED = 0.9, 5
_WARM_UP = 10  # rollouts
_MAX_STD = (0.2, 2.0)  # the cap on the policy's std at the end and the start of a learn, for a Box from -1 to 1
_RUNNING_RATE = 0.1  # of the running level and variance; also the share of the mean value that the returns lose


class OnPolicyRisk(RiskAlgorithm):
    """What `RiskPPO` and `RiskMaskablePPO` share. The update is the parent's, on advantages under the risk measure."""

    # Orthogonal layers start with no biases, so the layer norm would erase the size of a lone reading.
    _network: dict[str, object] = {"activation_fn": LayerNormSiLU, "ortho_init": False}
    _defaults = {
        "learning_rate": FallingRate(3e-3), "batch_size": 256, "n_epochs": 5, "gae_lambda": 0.0,
        "normalize_advantage": False, "ent_coef": 0.1, "max_grad_norm": 100.0,
    }  # fmt: skip
    _value_unit = 10.0  # with no discount, values span many costs

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str,
        *,
        risk: RiskMeasure | str = "mean",
        gamma: Gamma = None,
        truncation: str = "auto",
        learning_rate: float | Schedule | None = None,
        n_steps: int | None = None,
        batch_size: int | None = None,
        n_epochs: int | None = None,
        gae_lambda: float | None = None,
        normalize_advantage: bool | None = None,
        ent_coef: float | None = None,
        max_grad_norm: float | None = None,
        eval_fraction: float = 0.1,
        exploration_bonus: float = 0.3,
        **settings: Any,
    ) -> None:
        self._steps: list[Step] = []  # of the latest rollout
        self.exploration_bonus = number("exploration_bonus", exploration_bonus, 0)
        self._entropy_falls = ent_coef is None
        self._share_at_rollout = 1.0  # the `_share_left` when it began
        self._variance = 0.0  # of the advantages, over the latest rollouts
        if n_steps is None:
            n_steps = math.ceil(_ROLLOUT / getattr(env, "num_envs", 1))
        super().__init__(
            policy,
            env,
            risk=risk,
            gamma=gamma,
            truncation=truncation,
            eval_fraction=eval_fraction,
            learning_rate=learning_rate,
            n_steps=n_steps,
            batch_size=batch_size,
            n_epochs=n_epochs,
            gae_lambda=gae_lambda,
            normalize_advantage=normalize_advantage,
            ent_coef=ent_coef,
            max_grad_norm=max_grad_norm,
            **settings,
        )

    def _setup_model(self) -> None:
        super()._setup_model()
        torch.nn.init.zeros_(self.policy.value_net.weight)  # random first values would count as risk
        torch.nn.init.zeros_(self.policy.action_net.weight)  # and no state starts with a favourite action

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_steps"]

    # Collecting steps

    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
        *options: Any,
        **keywords: Any,
    ) -> bool:
        """As in Stable-Baselines3. The last rollout is cut or stretched to keep to the budget."""
        self._steps = []
        if self._evaluation_is_due:
            self._evaluate(callback)
            return False
        self._share_at_rollout = super()._share_left()
        rollout_buffer.buffer_size = n_rollout_steps = self._rollout_size(n_rollout_steps)
        normaliser = self.get_vec_normalize_env()
        if normaliser and normaliser.norm_obs:
            rollout_buffer.observation_space = _real_valued(self.observation_space)
        hooked = _StepHook(env, partial(self._step_and_track, env))
        return bool(super().collect_rollouts(hooked, callback, rollout_buffer, n_rollout_steps, *options, **keywords))

    def _rollout_size(self, usual: int) -> int:
        if self._learn_call is None:
            return usual
        left: int = max(math.ceil((self._learn_call.last_step - self.num_timesteps) / self.n_envs), 1)
        if left >= 1.5 * usual:
            return usual
        if left * self.n_envs % self.batch_size == 1:  # a batch of one has no standard deviation to divide by
            return left + 1
        return left

    def _step_and_track(self, env: VecEnv, actions: NDArray[Any]) -> VecEnvStepReturn:
        if isinstance(self.policy, UnitActionPolicy):
            actions = round_if_integer(self.action_space, actions)
        outcome = env.step(actions)
        self._steps.append(self._track(self._scaled_actions(actions), outcome))
        return outcome

    def _store_evaluation_step(self, actions: NDArray[Any], outcome: VecEnvStepReturn) -> None:
        self._track(actions, outcome)
        self._last_obs, _, self._last_episode_starts, _ = outcome

    def _share_left(self) -> float:
        """The share at the start of the latest rollout, so that the last update still has some."""
        return self._share_at_rollout

    # The update

    def train(self) -> None:
        """Take PPO's steps on the latest rollout, with advantages under the risk measure."""
        if not self._steps:
            raise ValueError("There is no rollout to train on. Call learn.")
        if not self.rollout_buffer.generator_ready:  # otherwise an earlier `train` has set the advantages
            steps = Step.concatenate(self._steps)
            observations = self.policy.obs_to_tensor(steps.observations)[0]
            self._update_scaling(observations, torch.as_tensor(steps.rewards))
            self._set_advantages(steps, observations)
        ent_coef = self.ent_coef * self._share_left() if self._entropy_falls else self.ent_coef
        with replaced(self, ent_coef=ent_coef), self._detecting_divergence():
            super().train()
        self._after_update()

    def _set_advantages(self, steps: Step, observations: PyTorchObs) -> None:
        """Replace the buffer's values, advantages and returns, by GAE over TD errors that include the premium."""
        values = self._values_as_costs(steps.observations)
        next_values = self._discounted(self._values_as_costs(steps.next_observations), steps.ends)
        td_errors = self._with_premiums(next_values - values - steps.rewards, observations, steps.actions)
        self._update_level(td_errors)

        # From here on, as rewards in the critic's unit, by step and sub-environment.
        buffer, shape = self.rollout_buffer, (len(self._steps), self.n_envs)
        bonuses = self._bonuses(observations, self._warm_up_left()).cpu().numpy()
        deltas = ((bonuses - td_errors - self._gain) / self._unit).reshape(shape)
        stops = (steps.done if self._per_episode else steps.truncated).reshape(shape)
        buffer.values[:] = -values.reshape(shape) / self._unit

        advantages = _gae(deltas, stops, float(self.gamma * self.gae_lambda))
        self._variance += (advantages.var() - self._variance) * (_RUNNING_RATE if self._variance else 1)
        buffer.advantages[:] = (advantages - advantages.mean()) / (math.sqrt(self._variance) + 1e-8)

        drift = 0.0 if self._per_episode else _RUNNING_RATE * buffer.values.mean()  # to keep the values bounded
        decay = self.gamma * (_THRESHOLD_LAMBDA if self._thresholds else _CRITIC_LAMBDA)
        buffer.returns[:] = buffer.values - drift + _gae(deltas, stops, decay)

    def _with_premiums(self, td_errors: Floats, observations: PyTorchObs, actions: NDArray[Any]) -> Floats:
        """Fit the thresholds to the rollout, and return TD errors whose mean for a state and action is their risk."""
        if not self._thresholds:
            return td_errors
        inputs, std, share_left = self._threshold_inputs(observations, actions), self._reward_std, self._share_left()
        centred = (td_errors - td_errors.mean()) / std  # or the thresholds would chase each swing of the critic
        rate = _THRESHOLD_SPEED * self.policy.optimizer.param_groups[0]["lr"]
        for _ in range(self.n_epochs):
            for rows in torch.split(torch.randperm(len(centred)), self.batch_size):
                self._thresholds.fit(inputs[rows], centred[rows.numpy()], std, share_left, rate)
        premiums = self._premiums(td_errors, observations, actions, share_left)
        if self._thresholds.was_capped:
            self._last_capped = self._n_updates + self.n_epochs
        return td_errors + self._premium_weight() * premiums

    def _premium_weight(self) -> float:
        """It grows from 0 to 1, since under the whole premium a new policy would find it safest to give up."""
        n_rollouts: float = self._n_updates / self.n_epochs
        return min(max(1 - self._warm_up_left(), n_rollouts / _WARM_UP), 1.0)

    def _update_level(self, td_errors: Floats) -> None:
        """For the average, move the gain towards minus the mean TD error."""
        level = (-td_errors.mean() - self._reward_mean) / self._reward_std
        if not abs(level) < DIVERGED:
            raise self._divergence_error()
        if not self._per_episode:
            self._level += (level - self._level) * (_RUNNING_RATE if self._n_updates else 1)

    # The critic

    @property
    def _needs_thresholds(self) -> bool:
        """A shortfall risk needs them too. V knows no action, so the policy's own randomness would count as risk."""
        return not is_neutral(self.risk)

    @property
    def _critic_extractor(self) -> BaseFeaturesExtractor:
        return self.policy.vf_features_extractor

    def _state_values(self, observations: PyTorchObs) -> torch.Tensor:
        values: torch.Tensor = self.policy.predict_values(observations)
        return values

    def _critic_average_risk(self, call: LearnCall, td_errors: Floats) -> float:
        """The level is the exploring policy's, which the deterministic one may well beat."""
        return min(self._running_average_risk(), float(td_errors.mean()))


class RiskPPO(OnPolicyRisk, PPO):
    """Stable-Baselines3's PPO for the average risk or that of an episode, with any of its action spaces.

    It extends the paper's Algorithm 4 (Section 4.3) to an actor and a critic. In place of the TD error, GAE sums

        t + loss(cost + V(x') - V(x) - g - t)

    where t is a threshold for the state and the action, and g a running estimate of the average risk. By episode, a
    discount takes the place of g. Convergence is observed, not proved.

    Args:
        policy: "MlpPolicy", "MultiInputPolicy", "CnnPolicy", or a policy class.
        env: An environment, its id, or a `VecEnv`. Many sub-environments learn faster and better than one.
        risk: A shortfall risk such as `Expectile`, an OCE such as `CVaR`, or a spec.
        gamma: A discount in (0, 1] for the risk of an episode, or "average" for the average risk per step. By default
            it is 0.99 if the task terminates and has no `RestartCost`, and else "average".
        truncation: Whether a time limit is an "end", or the task would "continue". "auto" takes it for an end if the
            observations show the time.
        learning_rate: By default it falls from 0.003 to 0 over each `learn`.
        n_steps: Of each sub-environment in a rollout; by default 2,048 in all.
        batch_size: The steps in a gradient step; 256.
        n_epochs: The passes over a rollout; 5.
        gae_lambda: For the advantages; 0, since later costs mostly add noise. The critic's returns have their own.
        normalize_advantage: Off, since it shrinks the batches with a rare large cost. A running standard deviation
            serves instead.
        ent_coef: The weight of the entropy bonus. By default it falls from 0.1 to 0 over each `learn`.
        max_grad_norm: 100, since clipping discounts rare large costs.
        eval_fraction: The evaluation rollout's share of the steps; 0 for none.
        exploration_bonus: A reward for unusual states, in standard deviations of the cost; 0 for none. It fades over
            the first half of the agent's first `learn`.
        settings: PPO's other arguments, such as `seed`.

    Raises:
        ValueError: `risk` cannot be learned from single steps, or a setting does not fit that.
    """

    _own_policy = UnitActionPolicy
    _network = OnPolicyRisk._network | {"log_std_init": -1.0}

    def _setup_model(self) -> None:
        super()._setup_model()
        self.rollout_buffer.action_space = _real_valued(self.action_space)
        if self._has_unit_actions:  # start near 0, as PPO does: the middle of a generous Box is a wild action
            bounds = zip(self.action_space.low.flat, self.action_space.high.flat, strict=True)
            start = [np.interp(0, each, (-1, 1)) for each in bounds]
            self.policy.action_net.bias.data.copy_(torch.tensor(start))

    @property
    def _has_unit_actions(self) -> bool:
        return isinstance(self.policy, UnitActionPolicy) and self.policy.rescales

    def train(self) -> None:
        """Take PPO's steps on the latest rollout, with advantages under the risk measure."""
        super().train()
        if self._has_unit_actions:  # cap log_std, or the policy exploits action clipping
            self.policy.log_std.data.clamp_(max=math.log(np.interp(self._share_left(), (0, 1), _MAX_STD)))


class _StepHook(VecEnvWrapper):
    """Sends `step` through a function. The parent class has no other place where a step's own reward can be seen."""

    def __init__(self, env: VecEnv, step: Callable[[NDArray[Any]], VecEnvStepReturn]) -> None:
        super().__init__(env)
        self._step = step

    def step(self, actions: NDArray[Any]) -> VecEnvStepReturn:
        return self._step(actions)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()


def _real_valued(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """The space with real numbers for a `Box` of integers, to which a buffer would cut scaled readings and draws."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict({key: _real_valued(part) for key, part in space.items()})
    return spaces.Box(-np.inf, np.inf, space.shape) if is_integer_box(space) else space


def _gae(deltas: Floats, stops: Bools, decay: float) -> Floats:
    """Generalised advantage estimation, by step and sub-environment. No sum reaches past a step that `stops`."""
    sums = deltas.copy()
    _accumulate_backwards(sums, stops, decay)
    return sums


@kernel
def _accumulate_backwards(sums: Floats, stops: Bools, decay: float) -> None:
    for step in range(len(sums) - 2, -1, -1):
        for i in range(sums.shape[1]):
            if not stops[step, i]:
                sums[step, i] += decay * sums[step + 1, i]
