"""Offline deep Q-learning: a pessimistic policy from a log, and its off-policy evaluation on held-out records."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.utils import configure_logger, polyak_update, update_learning_rate

from risk_agents._checks import integer
from risk_agents._progress_bar import progress_bar as bar
from risk_agents._types import Floats
from risk_agents.interop.vec_views import as_vec_env
from risk_agents.logs.doubts import unequal_steps
from risk_agents.logs.episodes import gamma_of_log
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import evaluation, log_checks
from risk_agents.neural.coding import LogCoding, in_spaces
from risk_agents.neural.double_q import DoubleQRisk
from risk_agents.neural.layers import LayerNormSiLU, PlainSiLU
from risk_agents.neural.occupancy import occupancy
from risk_agents.neural.offline_buffer import LEAST_RECORDS, OfflineBuffer
from risk_agents.neural.offline_models import fit_barrier, fit_behaviour, n_steps_for
from risk_agents.neural.offline_networks import Barrier, BehaviourModel, values_at
from risk_agents.neural.policies import ActionInputPolicy, DuelingPolicy

Chooser = DuelingPolicy | None  # None is the behaviour policy, on records without actions
OnStep = Callable[[float], object]  # takes a gradient step's loss, and returns False to stop


class OfflineRiskDQN(DoubleQRisk):
    """Pessimistic deep Q-learning from a `TransitionLog`, with discrete actions.

    It takes the arguments of `RiskDQN`, whose `learn(log)` runs it. With `env=None` the log brings the spaces. Each
    value is made worse by its standard error, and an action is barred where the log gives it an infinite cost.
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
        if self._follows_task:
            self._follows_task = gamma_of_log(log) is None
        self._check_settings()
        n, first_update = integer("gradient_steps", gradient_steps), self._n_updates
        records, forbidden = self._buffers_of(log)
        log_checks.warn_of_input(log, records)
        training, held_out = records.split()
        self._learned_on_scaled = records.normaliser is not None
        self._prepare(training, forbidden, n)
        self.num_timesteps: int = 0 if reset_num_timesteps else self.num_timesteps
        if not self._custom_logger:
            self._logger = configure_logger(self.verbose, self.tensorboard_log, tb_log_name, reset_num_timesteps)
        total_timesteps, callbacks = self.num_timesteps + n, self._init_callback(callback)
        callbacks.on_training_start(locals(), globals())
        with bar(type(self).__name__ if progress_bar else None, n + n // 2 * (1 + self._fits_behaviour)) as show:
            done = itertools.count(1)

            def on_step(loss: float) -> object:
                self.num_timesteps += 1
                show(next(done))
                if log_interval and self.num_timesteps % log_interval == 0:
                    self._write_log(loss=loss)
                callbacks.update_locals({"loss": loss, "dones": np.zeros(1, bool), "infos": [{}]})
                return callbacks.on_step()

            self._fit_values(training, self.policy, n, on_step)
            found = self._steepness(first_update)
            found |= self._evaluate(training, held_out, records, n // 2, lambda _: show(next(done)) or True)
        self._write_log(held_out_risk=self.held_out_risk, logged_risk=self.logged_risk)
        callbacks.on_training_end()
        found |= log_checks.advised_though_forbidden(self.policy, forbidden)
        found |= unequal_steps(log._sample) if log._sample and not self._per_episode else {}
        self._diagnostics.report(found)
        return self

    @classmethod
    def _on_behalf_of(cls, agent: DoubleQRisk) -> Self:
        """With the agent's very settings and networks, since scripts and callbacks read the policy there."""
        self = cls.__new__(cls)
        self.__dict__ = agent.__dict__
        return self

    def get_env(self) -> Any:
        """The environment, or a stand-in that cannot be stepped, since callbacks insist on one."""
        return self.env or as_vec_env(None)

    def _write_log(self, **figures: float) -> None:
        if not self._per_episode:
            figures[self._figure_name] = self._figure
        for name, figure in figures.items():
            self.logger.record(f"train/{name}", figure)
        self.logger.dump(self.num_timesteps)

    def _prepare(self, training: OfflineBuffer, forbidden: OfflineBuffer, most_steps: int) -> None:
        """All that comes before the values."""
        if not (self._n_updates or self._outdated_by):  # the networks hold nothing yet
            self._setup_for_logs()
        self._setup_thresholds()
        for batch in training.batches():
            self._rescale(batch.observations, batch.rewards)
        self._estimate = self._outdated_by = self._logged_risk = None
        self.exploration_rate, policy = 0.0, self.policy
        fitting = min(n_steps_for(training, self.batch_size), most_steps), self.batch_size, self.lr_schedule
        policy.support, policy.barrier = policy.new_model(BehaviourModel), None
        fit_behaviour(policy.support, training, *fitting)
        if len(forbidden):
            policy.barrier = policy.new_model(Barrier)
            fit_barrier(policy.barrier, training, forbidden, *fitting)

    @property
    def _fits_behaviour(self) -> bool:
        """Whether the behaviour policy's risk needs values of its own."""
        return self._per_episode or self._thresholds is not None

    def _evaluate(
        self, training: OfflineBuffer, held_out: OfflineBuffer, records: OfflineBuffer, n: int, on_step: OnStep
    ) -> dict[str, str]:
        """Set the two figures. Returns the diagnostics that they fail."""
        risk, name, length = self._pooled_risk, self._figure_name, self._discounted_length(records)
        in_sample = self._figure_on(training, self.policy)[0]
        figure, (totals, logged) = self._fitted_q_evaluation(held_out, records, copy.deepcopy(self.policy), n, on_step)
        if self._fits_behaviour:
            own = records.without_actions()
            self._logged_risk = self._fitted_q_evaluation(own, own, None, n, on_step)[0]
        else:
            self._logged_risk = evaluation.estimate(risk, records.steps.cost, logged)
        self._estimate = self._start_risk = figure
        # The values rest on the held-out records alone, so the figure is no surer than those.
        margin = evaluation.half_width(risk, np.stack([totals, totals])) * math.sqrt(len(records) / len(held_out))
        costs, source = length * records.steps.cost, f"{len(records):,} records"
        found = evaluation.imprecision(name, figure, length * margin, costs, source, "It needs a longer log.")
        if abs(in_sample - figure) > evaluation.tolerance(figure, costs):
            found |= log_checks.optimism(name, figure, in_sample)
        return found | self._where_the_policy_goes(records, totals)

    def _where_the_policy_goes(self, records: OfflineBuffer, totals: Floats) -> dict[str, str]:
        """The figure weighs the critic's errors by the log's states. This weighs them by the policy's own."""
        agrees, figure = records.agreeing_with(self.policy), self._figure
        shares = occupancy(records.steps, records.readings, agrees, self.gamma if self._per_episode else None)
        if (effective_size := 1 / float(shares @ shares) if shares.any() else 0) < LEAST_RECORDS:
            return log_checks.leaves_the_log(self._figure_name, effective_size)
        risk, length = self._pooled_risk, self._discounted_length(records)
        reweighted = figure + length * (risk(totals[agrees], shares) - risk(totals))
        # Dear actions that the policy seldom takes must not widen the tolerance.
        own_costs = length * records.steps.cost[agrees]
        differs = abs(reweighted - figure) > evaluation.tolerance(figure, own_costs)
        return log_checks.depends_on_the_states(self._figure_name, figure, reweighted) if differs else {}

    def _discounted_length(self, records: OfflineBuffer) -> float:
        """Of the logged episodes, roughly: the steps over which an error adds up in the figure."""
        return 1 / (1 - self.gamma * (1 - float(records.steps.terminated.mean()))) if self._per_episode else 1.0

    def _buffers_of(self, log: TransitionLog) -> tuple[OfflineBuffer, OfflineBuffer]:
        """The records with a finite cost, and those that forbid their action."""
        labels = log._state_labels, log._action_labels
        if self.policy_class not in (DuelingPolicy, ActionInputPolicy):
            raise ValueError(
                'To learn from a log, the policy must be "MlpPolicy" or "MultiInputPolicy", and not begun by DQN.'
            )
        if not hasattr(self, "policy"):
            given = log._gymnasium_spaces
            self._log_coding = None  # a refused log may have left one
            if not (given and _is_usual(*given)):
                self._log_coding = LogCoding.of(*labels)
                given = self._log_coding.spaces()
            (self.observation_space, self.action_space), self.n_envs = given, 1
        coding = self._log_coding
        coded = coding.of_log(*labels) if coding else in_spaces(*labels, self.observation_space, self.action_space)
        return OfflineBuffer.of(log._records, *coded, self)

    def _setup_for_logs(self) -> None:
        self.policy_kwargs: dict[str, Any] = self._network_defaults() | self.policy_kwargs
        # With gamma no level holds the values, and without the layer norm they run away.
        if self.policy_kwargs.get("activation_fn") is LayerNormSiLU and not self._per_episode:
            self.policy_kwargs["activation_fn"] = PlainSiLU
        self.policy_class: Any = ActionInputPolicy
        self._setup_model()

    def _fit_values(self, records: OfflineBuffer, chooser: Chooser, n: int, on_step: OnStep) -> None:
        """Q for the policy of `chooser`. If that is the agent's own, the targets bear the pessimism penalty."""
        learns = chooser is self.policy
        copy_every = max(self.target_update_interval // self.train_freq.frequency, 1)  # as in an environment
        for step in range(n):
            self.policy.set_training_mode(True)  # a callback may have evaluated it
            update_learning_rate(self.policy.optimizer, self.lr_schedule(1 - step / n))
            batch = records.sample(self.batch_size)
            with torch.no_grad():
                actions, penalties = _choice(chooser, batch.next_observations, batch)
                next_values = values_at(self.q_net_target, batch.next_observations, actions)
            loss = self._train_on(batch, next_values - penalties if learns else next_values)
            if learns:
                self.policy.support.caution.lerp_(next_values.new_tensor(math.sqrt(max(loss, 0))), 0.05)
            if step % copy_every == 0:
                polyak_update(self.q_net.parameters(), self.q_net_target.parameters(), self.tau)
            if not on_step(loss):
                break
        self.policy.set_training_mode(False)

    def _fitted_q_evaluation(
        self, held_out: OfflineBuffer, records: OfflineBuffer, chooser: Chooser, n: int, on_step: OnStep
    ) -> tuple[float, Floats]:
        """Fitted Q evaluation: `_figure_on` all `records`, under values learned again from the `held_out` ones."""
        policy, kept = copy.deepcopy(self.policy), (self._level, self._n_updates, copy.deepcopy(self._thresholds))
        try:
            self._fit_values(held_out, chooser, n, on_step)
            return self._figure_on(records, chooser)
        finally:
            self.policy.load_state_dict(policy.state_dict())
            self.policy.optimizer.load_state_dict(policy.optimizer.state_dict())
            self._level, self._n_updates, self._thresholds = kept

    def _figure_on(self, records: OfflineBuffer, chooser: Chooser) -> tuple[float, Floats]:
        """The risk of the chooser's policy, and the `_totals`. With gamma, they correct the value of the start."""
        totals = self._totals(records, chooser)
        figure = self._discounted_length(records) * float(self._pooled_risk(totals[0]))
        if self._per_episode:
            starts = [self._values_under(chooser, each.observations, each) for each in records.starts().batches()]
            figure += float(self.risk(self._as_costs(torch.cat(starts))))
        return figure, totals

    def _values_under(self, chooser: Chooser, observations: Any, batch: Any) -> torch.Tensor:
        with torch.no_grad():
            return values_at(self.q_net, observations, _choice(chooser, observations, batch)[0])

    def _totals(self, records: OfflineBuffer, chooser: Chooser) -> Floats:
        """Two rows: cost + V(x') less Q(x, a), whose risk is the policy's; and less V(x), for the behaviour's."""
        parts = []
        for batch in records.batches():
            before, after = (
                self._values_under(chooser, x, batch) for x in (batch.observations, batch.next_observations)
            )
            ahead = batch.rewards / self._reward_spread + self._discounted(after, batch.dones)
            with torch.no_grad():
                totals = self._as_costs(ahead - self._action_values(batch))
            premiums = self._premiums(totals, batch.observations, batch.actions)
            parts.append([totals + premiums, self._as_costs(ahead - before)])
        return np.hstack(parts)


def _choice(chooser: Chooser, observations: Any, batch: Any) -> tuple[torch.Tensor, Any]:
    """The actions, and their pessimism penalties."""
    return chooser.pessimistic_choice(observations) if chooser else (batch.actions, 0.0)


def _is_usual(observations: Any, actions: Any) -> bool:
    """Whether Stable-Baselines3's DQN takes these spaces."""
    return (
        isinstance(observations, spaces.Box | spaces.Dict)
        and isinstance(actions, spaces.Discrete)
        and not actions.start
    )
