"""Deep Q-learning under a risk measure."""

import math
from statistics import fmean
from typing import Any, Self

import torch
from numpy.typing import NDArray
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, PyTorchObs, ReplayBufferSamples, Schedule
from stable_baselines3.dqn.policies import DQNPolicy
from torch.optim.swa_utils import AveragedModel

from risk_agents._checks import number, warn
from risk_agents._types import Bools, Gamma, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.logs.log import TransitionLog
from risk_agents.neural.coding import as_observation
from risk_agents.neural.common import FallingRate
from risk_agents.neural.layers import LayerNormSiLU
from risk_agents.neural.offline import LearningFromLogs
from risk_agents.neural.offline_networks import BehaviourModel, values_at
from risk_agents.neural.policies import Choice, DuelingPolicy
from risk_agents.risk.base import RiskMeasure

_AVERAGED_SHARE = 0.1  # the last share of the learning, over which the weights are averaged


class RiskDQN(LearningFromLogs, DQN):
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
        gradient_steps: In each round; by default one for each sub-environment.
        target_update_interval: The steps between copies to the target network; 96.
        exploration_final_eps: 0.4, since a risk also rests on the states that a good policy seldom meets.
        max_grad_norm: 100, since clipping discounts rare large costs.
        eval_fraction: The evaluation rollout's share of the steps; 0 for none.
        target_epsilon: Where e starts, if episodes end and the criterion is the average. It fades to 0 over each
            `learn`. An average cannot otherwise tell a safe state from the brink of a failure.
        exploration_bonus: A reward for unusual states, in standard deviations of the cost; 0 for none. It fades over
            the first half of the agent's first `learn`.
        settings: DQN's other arguments, such as `seed`.

    Raises:
        ValueError: `risk` cannot be learned from single steps, or a setting does not fit that.
    """

    policy_aliases = DQN.policy_aliases | {"MlpPolicy": DuelingPolicy, "MultiInputPolicy": DuelingPolicy}
    _network = {"net_arch": [64, 64, 64], "activation_fn": LayerNormSiLU}
    _defaults = {
        "learning_rate": FallingRate(2e-3), "learning_starts": 1000, "batch_size": 256, "train_freq": 8,
        "gradient_steps": None, "target_update_interval": 96, "exploration_final_eps": 0.4, "max_grad_norm": 100.0,
    }  # fmt: skip
    _n_updates: int
    _calls_at_train = 0  # the steps that had been taken at the latest `train`

    def __init__(
        self,
        policy: str | type[DQNPolicy],
        env: GymEnv | str | None,
        *,
        risk: RiskMeasure | str = "mean",
        gamma: Gamma = None,
        truncation: str = "auto",
        learning_rate: float | Schedule | None = None,
        learning_starts: int | None = None,
        batch_size: int | None = None,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int | None = None,
        target_update_interval: int | None = None,
        exploration_final_eps: float | None = None,
        max_grad_norm: float | None = None,
        eval_fraction: float = 0.1,
        target_epsilon: float = 0.4,
        exploration_bonus: float = 0.5,
        **settings: Any,
    ) -> None:
        self.target_epsilon = number("target_epsilon", target_epsilon, 0, 1)
        self.exploration_bonus = number("exploration_bonus", exploration_bonus, 0)
        if env is None:
            settings["_init_setup_model"] = False  # a log or a file will bring the spaces
        super().__init__(
            policy,
            env,
            risk=risk,
            gamma=gamma,
            truncation=truncation,
            eval_fraction=eval_fraction,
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

        The last tenth of the steps evaluates the deterministic policy, for `average_risk` or `episode_risk`.

        A `TransitionLog` in place of the steps is learned from as in `OfflineRiskDQN.learn`, with its arguments. The
        agent can then go on in its environment, from the log's policy.

        Raises:
            ConvergenceError: The critic diverges.
        """
        if not isinstance(total_timesteps, TransitionLog):
            super().learn(total_timesteps, *arguments, **keywords)
            self._calls_at_train = self._n_calls
            return self
        steps = self.num_timesteps  # which here counts only steps in an environment
        try:
            self._learn_from_log(total_timesteps, *arguments, **keywords)
        finally:
            self.num_timesteps: int = steps
        return self

    def train(self, gradient_steps: int, batch_size: int = 256) -> None:
        """Take `gradient_steps` steps, each on `batch_size` replayed transitions."""
        if self._learn_call is None and self._calls_at_train == self._n_calls:
            warn(
                "With no new steps, train never copies the target network, and trusts actions that were never tried. "
                "To learn from the buffer, call learn(TransitionLog.from_replay_buffer(agent.replay_buffer))."
            )
        self._calls_at_train = self._n_calls
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self._training_batch(batch_size)
            next_values = self._next_values(batch)
            bonuses = self._bonuses(batch.observations, self._warm_up_left())[:, None]
            losses.append(self._gradient_step(batch._replace(rewards=batch.rewards + bonuses), next_values))
        self._log_update(loss=fmean(losses))
        self._average_last_weights()

    @torch.no_grad()
    def _next_values(self, batch: ReplayBufferSamples) -> torch.Tensor:
        """V(x') by double Q-learning, less any penalty from a log."""
        actions, _, penalties = self._choice(batch.next_observations)
        next_q: torch.Tensor = self.q_net_target(batch.next_observations)
        next_values = next_q.gather(1, actions) - penalties
        if not self._per_episode and batch.dones.any():
            # As in Expected SARSA. Epsilon fades more slowly than the rate, so that the last steps cannot undo it.
            epsilon = self.target_epsilon * math.sqrt(self._share_left())
            next_values.lerp_(next_q.mean(1, keepdim=True), epsilon)
        return next_values

    def _gradient_step(self, batch: ReplayBufferSamples, next_values: torch.Tensor) -> float:
        loss = self._train_critic(self.policy.optimizer, batch, next_values, self.max_grad_norm)
        self._n_updates += 1
        return loss

    def _average_last_weights(self) -> None:
        """End a `learn` on the mean of its last weights, since at a constant rate the greedy policy keeps changing."""
        call = self._learn_call
        if call is None or self._share_left() > _AVERAGED_SHARE:
            return
        call.averaged_network = call.averaged_network or AveragedModel(self.q_net)
        call.averaged_network.update_parameters(self.q_net)
        if not self._share_left():
            self.q_net.load_state_dict(call.averaged_network.module.state_dict())

    def _choice(self, observations: PyTorchObs) -> Choice:
        if isinstance(self.policy, DuelingPolicy):
            return self.policy.choice(observations)
        values, actions = self.q_net(observations).max(1, keepdim=True)  # DQN's own policy, or the user's
        return Choice(actions, values, torch.zeros_like(values))

    def _state_values(self, observations: PyTorchObs) -> torch.Tensor:
        return self._choice(observations).values

    def _action_values(self, batch: ReplayBufferSamples) -> torch.Tensor:
        return values_at(self.q_net, batch.observations, batch.actions.long())

    @property
    def _critic_extractor(self) -> BaseFeaturesExtractor:
        return self.policy.q_net.features_extractor

    @property
    def _support(self) -> BehaviourModel | None:
        """The behaviour model of a log, for as long as the policy is pessimistic by it."""
        return getattr(self.policy, "support", None)

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> tuple[int, BaseCallback]:
        if self._log_coding:
            raise ValueError("This agent took its spaces from a log. To go on in an environment, make it with that.")
        self._logged_risk = None
        if self._support:
            self.policy.keep_as_baseline()
        return super()._setup_learn(*arguments, **keywords)

    def _sample_action(self, learning_starts: int, *arguments: Any, **keywords: Any) -> tuple[NDArray[Any], ...]:
        """After a log, there are no random first steps."""
        return super()._sample_action(0 if self._support else learning_starts, *arguments, **keywords)

    def _on_step(self) -> None:
        super()._on_step()
        if support := self._support:  # it starts from the log's policy, and strays more as its pessimism fades
            weight = support.fade(self.n_envs)
            self.exploration_rate: float = self.exploration_final_eps * (1 - weight)
            if not weight:
                self.policy.support = self.policy.baseline = None

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: Bools | None = None,
        deterministic: bool = True,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3, but by default with the learned action.

        It explores if not `deterministic`. After a log it never does, and takes and gives the log's own labels.
        """
        self._require_policy()
        if coding := self._log_coding:
            positions, state = super().predict(coding.encode_states(observation), state, episode_start, True)
            return coding.decode_actions(positions), state
        if self._support:
            observation = as_observation(self.observation_space, observation)
        return super().predict(observation, state, episode_start, deterministic)

    @property
    def held_out_risk(self) -> float:
        """After learning from a log: the policy's risk, by off-policy evaluation on held-out records.

        It is per step, or with `gamma` per episode. Where the log supports no estimate, it raises `ValueError`.
        """
        self._require_logged_risk()
        return self._current_estimate()

    @property
    def logged_risk(self) -> float:
        """After learning from a log: the behaviour policy's risk, with its own randomness, in the same unit."""
        return self._require_logged_risk()

    def _require_logged_risk(self) -> float:
        if self._logged_risk is None:
            raise AttributeError("This estimate comes from a log, and the agent's last learn was not from one.")
        return self._logged_risk


class OfflineRiskDQN(RiskDQN):
    """Pessimistic deep Q-learning from a `TransitionLog`, with discrete actions.

    It takes the arguments of `RiskDQN`. With `env=None` the log brings the spaces. Each value is made worse by its
    standard error, states with few records are shunned, and an action is barred where it has an infinite cost.
    """

    def learn(  # type: ignore[override]
        self,
        log: TransitionLog,
        gradient_steps: int = 3000,
        progress_bar: bool = False,
        callback: MaybeCallback = None,
        log_interval: int | None = 100,
        tb_log_name: str = "OfflineRiskDQN",
        reset_num_timesteps: bool = True,
    ) -> Self:
        """Learn the policy from four fifths of the records, and return the agent.

        Fitted Q evaluation on the others then gives `held_out_risk` and `logged_risk`.

        Args:
            log: At least 100 records.
            gradient_steps: For the policy. Callbacks and `num_timesteps` count these.
            progress_bar: Whether to show a progress bar.
            callback: As in Stable-Baselines3. If it stops the learning, the policy is evaluated as it stands.
            log_interval: The gradient steps between writes to the logger.
            tb_log_name: The name of the run in TensorBoard.
            reset_num_timesteps: Whether `num_timesteps` starts from 0.

        Raises:
            ConvergenceError: The critic diverges.
            ValueError: The log is too short, or does not fit the agent's spaces. Or it has terminated rows, and no
                `gamma` says what they mean.
        """
        if not isinstance(log, TransitionLog):
            raise TypeError(f"OfflineRiskDQN learns from a TransitionLog, got {log!r}. In an environment, use RiskDQN.")
        self._learn_from_log(
            log, gradient_steps, progress_bar, callback, log_interval, tb_log_name, reset_num_timesteps
        )
        return self
