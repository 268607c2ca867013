"""Offline deep Q-learning: how `RiskDQN` learns a pessimistic policy from a log.

1. The log becomes an `OfflineBuffer`, and a fifth of its records are held out.
2. On the others, a `BehaviourModel` learns how well each state and action is covered, and a `Barrier` learns where
   actions are forbidden.
3. Q takes its gradient steps on the same records, with targets that the behaviour model penalises.
4. A copy of Q is fitted to the resulting policy on the held-out records, and `offline_evaluation` takes the estimate.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback, PyTorchObs, ReplayBufferSamples
from stable_baselines3.common.utils import configure_logger, polyak_update, update_learning_rate
from stable_baselines3.dqn.policies import DQNPolicy

from risk_agents import _progress_bar
from risk_agents._checks import integer, warn
from risk_agents._types import Floats
from risk_agents.interop.vec_views import as_vec_env
from risk_agents.interop.wrappers import replaced
from risk_agents.logs.assumptions import require_equal_steps
from risk_agents.logs.binning import stray_readings
from risk_agents.logs.episodes import gamma_of_log
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import offline_evaluation
from risk_agents.neural.coding import LogCoding, encode_log_for_spaces
from risk_agents.neural.layers import LayerNormSiLU, PlainSiLU
from risk_agents.neural.off_policy import OffPolicyRisk
from risk_agents.neural.offline_buffer import OfflineBuffer
from risk_agents.neural.offline_evaluation import ActionFunction, FittedCritic
from risk_agents.neural.offline_networks import Barrier, BehaviourModel, values_at
from risk_agents.neural.policies import ActionInputPolicy, Choice, DuelingPolicy
from risk_agents.neural.steps import first_part

_CLASSIFIER_EPOCHS = 20  # more would overfit
_MAX_READINGS_CHECKED = 200  # beyond that they are pixels


class LearningFromLogs(OffPolicyRisk):
    """The part of `RiskDQN` that takes its gradient steps on a log."""

    _logged_risk: float | None = None

    def _gradient_step(self, batch: ReplayBufferSamples, next_values: torch.Tensor) -> float:
        """Update Q on a batch, and return the loss."""
        raise NotImplementedError

    def _learn_from_log(
        self,
        log: TransitionLog,
        gradient_steps: int = 3000,
        progress_bar: bool = False,
        callback: MaybeCallback = None,
        log_interval: int | None = 100,
        tb_log_name: str = "OfflineRiskDQN",
        reset_num_timesteps: bool = True,
    ) -> None:
        """`OfflineRiskDQN.learn` describes the arguments."""
        if self._follows_task:
            self._follows_task = gamma_of_log(log) is None
        self._check_settings()
        if not self._per_episode:
            require_equal_steps(log._sample)
        gradient_steps, first_update = integer("gradient_steps", gradient_steps), self._n_updates

        records, forbidden = self._read_log(log)
        _warn_of_continuous_actions(log)
        _warn_of_stray_readings(log, records.readings)
        training, held_out = records.split()
        self._setup_networks(training)
        self._fit_classifiers(training, forbidden, gradient_steps)

        if reset_num_timesteps:
            self.num_timesteps: int = 0
        if not self._custom_logger:
            self._logger = configure_logger(self.verbose, self.tensorboard_log, tb_log_name, reset_num_timesteps)
        evaluation_steps = gradient_steps // 2
        n_evaluations = 2 if self._needs_behaviour_critic else 1
        title, counter = type(self).__name__ if progress_bar else None, itertools.count(1)
        with (
            replaced(self, env=self.env or as_vec_env(None)),  # callbacks insist on an environment
            _progress_bar.progress_bar(title, gradient_steps + n_evaluations * evaluation_steps) as show,
        ):

            def advance_bar() -> None:
                show(next(counter))

            total_timesteps = self.num_timesteps + gradient_steps  # callbacks read this name
            callbacks = self._init_callback(callback)
            callbacks.on_training_start(locals(), globals())
            self._train_policy(training, gradient_steps, callbacks, log_interval, advance_bar)
            problems = self._check_loss_cap(first_update)
            problems |= self._evaluate_on_log(records, training, held_out, evaluation_steps, advance_bar)
            callbacks.on_training_end()
        self._diagnostics.report(problems | self._check_forbidden(forbidden))

    # Before the gradient steps

    def _read_log(self, log: TransitionLog) -> tuple[OfflineBuffer, OfflineBuffer]:
        """The records with a finite cost, and those that forbid their action."""
        if not issubclass(self.policy_class, DuelingPolicy):
            raise ValueError(
                'To learn from a log, the policy must be "MlpPolicy" or "MultiInputPolicy", and not begun by DQN.'
            )
        if not hasattr(self, "policy"):
            self._take_spaces_from(log)
        labels = log._state_labels, log._action_labels
        if self._log_coding:
            readings, actions = self._log_coding.encode_log(*labels)
        else:
            assert isinstance(self.action_space, spaces.Discrete)
            n_actions = int(self.action_space.n)
            readings, actions = encode_log_for_spaces(*labels, self.observation_space, n_actions)
        return OfflineBuffer.of(log._records, readings, actions, self)

    def _take_spaces_from(self, log: TransitionLog) -> None:
        """Take the spaces that the log was collected in, if DQN supports them. Otherwise encode its labels."""
        self._log_coding = None  # a refused log may have left one
        observations, actions = log._gymnasium_spaces or (None, None)
        is_discrete = isinstance(actions, spaces.Discrete) and actions.start == 0
        if not (is_discrete and isinstance(observations, spaces.Box | spaces.Dict)):
            self._log_coding = LogCoding.of(log._state_labels, log._action_labels)
            observations, actions = self._log_coding.spaces()
        self.observation_space, self.action_space, self.n_envs = observations, actions, 1

    def _setup_networks(self, training: OfflineBuffer) -> None:
        """Scale the networks to the records. An untrained agent first gets the network for logs, which it keeps."""
        if not (self._n_updates or self._outdated_by):
            self.policy_kwargs = self._network_defaults() | self.policy_kwargs
            # A layer norm flattens the values where records are few. But with gamma, they run away without it.
            if self.policy_kwargs.get("activation_fn") is LayerNormSiLU and not self._per_episode:
                self.policy_kwargs["activation_fn"] = PlainSiLU
            self.policy_class = ActionInputPolicy
            self._setup_model()
        self._setup_thresholds()
        for batch in training.batches():
            self._update_scaling(batch.observations, batch.rewards)
        self._learned_on_scaled = training.normaliser is not None
        self._estimate = self._outdated_by = self._logged_risk = self._why_no_estimate = None
        self.exploration_rate = 0.0

    def _fit_classifiers(self, training: OfflineBuffer, forbidden: OfflineBuffer, max_steps: int) -> None:
        """Give the policy its behaviour model, and a barrier if any record forbids an action."""
        policy, batch_size = self.policy, self.batch_size
        n_steps = min(math.ceil(_CLASSIFIER_EPOCHS * max(len(training) / batch_size, 10)), max_steps)
        policy.support = policy.new_model(BehaviourModel)
        policy.barrier = policy.baseline = None
        policy.support.fit(training, n_steps, batch_size, self.lr_schedule)
        policy.support.span.fill_(np.ptp(training.steps.cost) / self._unit)
        if len(forbidden):
            policy.barrier = policy.new_model(Barrier)
            policy.barrier.fit(training, forbidden, n_steps, batch_size, self.lr_schedule)

    # The gradient steps

    def _fit_q(
        self, records: OfflineBuffer, n_steps: int, next_values_of: Callable[[ReplayBufferSamples], torch.Tensor]
    ) -> Iterator[float]:
        """Take gradient steps on the records, and yield the loss of each. `next_values_of` gives a batch's V(x')."""
        target_interval = max(self.target_update_interval // self.train_freq.frequency, 1)  # as in an environment
        for step in range(n_steps):
            self.policy.set_training_mode(True)  # a callback may have evaluated it
            self._update_current_progress_remaining(step, n_steps)
            update_learning_rate(self.policy.optimizer, self.lr_schedule(self._current_progress_remaining))
            batch = records.sample(self.batch_size)
            with torch.no_grad():
                next_values = next_values_of(batch)
            loss = self._gradient_step(batch, next_values)
            if step % target_interval == 0:
                polyak_update(self.q_net.parameters(), self.q_net_target.parameters(), self.tau)
            yield loss

    def _train_policy(
        self,
        training: OfflineBuffer,
        n_steps: int,
        callback: BaseCallback,
        log_interval: int | None,
        on_step: Callable[[], None],
    ) -> None:
        """Pessimistic double Q-learning."""

        def pessimistic_values(batch: ReplayBufferSamples) -> torch.Tensor:
            choice: Choice = self.policy.choice(batch.next_observations)
            return values_at(self.q_net_target, batch.next_observations, choice.actions) - choice.penalties

        for loss in self._fit_q(training, n_steps, pessimistic_values):
            self.policy.support.update_noise(loss)
            self.num_timesteps += 1
            on_step()
            if log_interval and self.num_timesteps % log_interval == 0:
                self._dump_values(loss=loss)
            callback.update_locals({"loss": loss, "dones": np.zeros(1, bool), "infos": [{}]})
            if not callback.on_step():
                break
        self.policy.set_training_mode(False)

    def _dump_values(self, **values: float | None) -> None:
        """Write these values to the logger, with the average risk if there is one."""
        if not (self._per_episode or self._why_no_estimate):
            values[self._estimate_name] = self._current_estimate()
        for name, value in values.items():
            if value is not None:
                self.logger.record(f"train/{name}", value)
        self.logger.dump(self.num_timesteps)

    # After the gradient steps

    @property
    def _needs_behaviour_critic(self) -> bool:
        """Whether the behaviour policy's risk needs a critic of its own. Otherwise the logged costs nearly give it."""
        return bool(self._per_episode or self._thresholds)

    def _evaluate_on_log(
        self,
        records: OfflineBuffer,
        training: OfflineBuffer,
        held_out: OfflineBuffer,
        n_steps: int,
        on_step: Callable[[], None],
    ) -> dict[str, str]:
        """Estimate the risks of the learned policy and of the behaviour policy, and return the diagnostics."""

        def learned_actions(observations: PyTorchObs) -> torch.Tensor:
            choice: Choice = self.policy.choice(observations)
            return choice.actions

        critic = self._refit_critic(learned_actions, held_out, n_steps, on_step)
        if self._needs_behaviour_critic:
            as_logged = records.without_actions()
            self._logged_risk = self._refit_critic(_only_action, as_logged, n_steps, on_step).estimate(as_logged)[0]
        else:
            self._logged_risk = critic.behaviour_risk(records)

        in_sample = FittedCritic(self, learned_actions)
        try:
            estimate, problems = offline_evaluation.evaluate(critic, in_sample, records, training)
            self._estimate = self._start_risk = estimate
        except offline_evaluation.NoEstimateError as error:
            self._why_no_estimate, problems = str(error), {"occupancy": str(error)}
        self._dump_values(held_out_risk=self._estimate, logged_risk=self._logged_risk)
        return problems

    def _copy_networks(self) -> None:
        """Stop sharing the networks with the agent that this one is a shallow copy of."""
        self.policy: DQNPolicy = copy.deepcopy(self.policy)
        self._thresholds = copy.deepcopy(self._thresholds)
        self._create_aliases()

    def _refit_critic(
        self, policy: ActionFunction, records: OfflineBuffer, n_steps: int, on_step: Callable[[], None]
    ) -> FittedCritic:
        """Fitted Q evaluation: a copy of the agent learns the values of `policy` from these records."""
        twin = copy.copy(self)
        twin._copy_networks()

        def next_values_of(batch: ReplayBufferSamples) -> torch.Tensor:
            return values_at(twin.q_net_target, batch.next_observations, policy(batch.next_observations))

        for _ in twin._fit_q(records, n_steps, next_values_of):
            on_step()
        twin.policy.set_training_mode(False)
        return FittedCritic(twin, policy)

    def _check_forbidden(self, forbidden: OfflineBuffer) -> dict[str, str]:
        n_taken = int(forbidden.agreeing_with(self.policy).sum())
        if not n_taken:
            return {}
        return {
            "forbidden": f"In {n_taken:,} records the policy takes an action that their infinite cost forbids, since "
            "every action seems forbidden there. Add the readings that tell such states apart."
        }


def _only_action(observations: PyTorchObs) -> torch.Tensor:
    """The behaviour policy, for records `without_actions`."""
    part = first_part(observations)
    return torch.zeros(len(part), 1, dtype=torch.long, device=part.device)


def _warn_of_continuous_actions(log: TransitionLog) -> None:
    actions = log._action_labels
    parts = itertools.chain.from_iterable(action if isinstance(action, tuple) else [action] for action in actions)
    if len(actions) > math.sqrt(len(log)) and any(isinstance(part, float) and part % 1 for part in parts):
        warn(
            f"The log has {len(actions):,} different real-valued actions in {len(log):,} records, and each counts as "
            "an action of its own, which is slow and learns little. Put them in a few bins, with "
            "TransitionLog.read(path, bins={'action': 10}) or --bins action=10."
        )


def _warn_of_stray_readings(log: TransitionLog, readings: Floats) -> None:
    if readings.shape[1] > _MAX_READINGS_CHECKED:
        return
    # One-hot encoded names shift the columns, whose numbers would then mislead.
    keeps_columns = np.array(log._state_labels[0], object).size == readings.shape[1]
    for number, column in enumerate(readings.T, 1):
        if strays := stray_readings(np.unique(column)):
            subject = f"Reading {number}" if keeps_columns else "A reading"
            warn(
                f"{subject} of the log's states has {strays}. They set the network's scale, and so hide the rest; if "
                "they stand for a missing value, mend those rows."
            )
