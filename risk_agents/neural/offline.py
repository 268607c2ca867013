"""Offline deep Q-learning: a pessimistic policy from a log, and its off-policy evaluation on held-out records."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.utils import polyak_update, update_learning_rate

from risk_agents._checks import integer
from risk_agents._progress_bar import progress_bar as bar
from risk_agents._types import Bools, Floats, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import checks, evaluation
from risk_agents.neural.coding import LogCoding, in_spaces
from risk_agents.neural.layers import LayerNormSiLU, PlainSiLU
from risk_agents.neural.off_policy import DoubleQRisk, descend
from risk_agents.neural.offline_buffer import OfflineBuffer
from risk_agents.neural.offline_networks import values_at
from risk_agents.neural.policies import ActionInputPolicy, DuelingPolicy

_SUPPORT_PASSES = 20  # over the records; more would overfit
_RIDGE = 3.0  # the network smooths over states, so a state with few records of its own is not so unsure

Chooser = DuelingPolicy | None  # None is the behaviour policy, on records without actions


class OfflineDQN(DoubleQRisk):
    _log_coding: LogCoding | None = None
    _logged_risk: float | None = None

    @property
    def held_out_risk(self) -> float:
        """After learning from a log: the policy's risk, by off-policy evaluation on held-out records.

        It is per step, or with `gamma` per episode.
        """
        self._require_log()
        return self._figure

    @property
    def logged_risk(self) -> float:
        """After learning from a log: the behaviour policy's risk, with its own randomness, in the same unit."""
        return self._require_log()

    def _require_log(self) -> float:
        if self._logged_risk is None:
            raise AttributeError("This figure comes from a log, and the agent's last learn was not from one.")
        return self._logged_risk

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: Bools | None = None,
        deterministic: bool = False,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3: it explores unless `deterministic`.

        After learning from a log it never explores, and takes and gives the log's own labels.
        """
        if not hasattr(self, "policy"):
            raise ValueError("The agent has no environment, and has learned nothing yet. Call learn(log).")
        if self._log_coding is None:
            return super().predict(observation, state, episode_start, deterministic)
        positions, state = super().predict(self._log_coding.inputs(observation), state, episode_start, True)
        return self._log_coding.labels(positions), state

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        """In an environment, any action can be tried."""
        if self._log_coding:
            raise ValueError("This agent took its spaces from a log. To go on in an environment, make it with that.")
        if self._logged_risk is not None:
            self.policy.support, self._logged_risk = None, None
            self._outdated_by = "the policy was freed from the log's actions"
            for layer in self.policy.modules():
                if isinstance(layer, PlainSiLU):
                    layer.enable_layer_norm()
        return super()._setup_learn(*arguments, **keywords)

    def _learn_from_log(self, log: TransitionLog, gradient_steps: int = 3000, progress_bar: bool = False) -> Self:
        self._check_gamma()
        n, first_update = integer("gradient_steps", gradient_steps), self._n_updates
        records = self._buffer_of(log)
        if not (self._n_updates or self._outdated_by):  # the networks hold nothing yet
            self._take_network_for_logs()
        self._setup_thresholds()
        training, held_out = records.split()
        for batch in training.batches():
            self._rescale(batch.observations, batch.rewards)
        self._estimate = self._outdated_by = None
        self.exploration_rate = 0.0
        risk, name, length = self._pooled_risk, self._figure_name, self._discounted_length(records)
        fits_behaviour = self._per_episode or self._thresholds is not None
        with bar(type(self).__name__ if progress_bar else None, n + n // 2 * (1 + fits_behaviour)) as show:
            self._fit_support(training, n)
            self._fit_values(training, self.policy, n, show)
            in_sample, found = self._figure_on(training, self.policy)[0], self._steepness(first_update)
            self._estimate, (totals, logged_totals) = self._fitted_q_evaluation(
                held_out, records, copy.deepcopy(self.policy), n // 2, lambda done: show(n + done)
            )
            if fits_behaviour:
                own = records.without_actions()
                self._logged_risk, _ = self._fitted_q_evaluation(own, own, None, n // 2, lambda i: show(n + n // 2 + i))
            else:
                self._logged_risk = evaluation.estimate(risk, records.steps.cost, logged_totals)
        self._start_risk = self._estimate
        # The values rest on the held-out records alone, so the figure is no surer than those.
        margin = evaluation.half_width(risk, np.stack([totals, totals])) * math.sqrt(len(records) / len(held_out))
        costs, source = length * records.steps.cost, f"{len(records):,} records"
        found |= evaluation.imprecision(name, self._estimate, length * margin, costs, source, "It needs a longer log.")
        if abs(in_sample - self._estimate) > evaluation.tolerance(self._estimate, costs):
            found |= checks.optimism(name, self._estimate, in_sample)
        restarts = log._episodic and not self._per_episode
        self._diagnostics.report(checks.ties(costs.min(), costs.max(), restarts, self.action_space) or found)
        return self

    def _discounted_length(self, records: OfflineBuffer) -> float:
        """Of the logged episodes, roughly: the steps over which an error adds up in the figure."""
        return 1 / (1 - self.gamma * (1 - float(records.steps.terminated.mean()))) if self._per_episode else 1.0

    def _buffer_of(self, log: TransitionLog) -> OfflineBuffer:
        labels = log._state_labels, log._action_labels
        if self.policy_class not in (DuelingPolicy, ActionInputPolicy):
            raise ValueError('To learn from a log, the policy must be "MlpPolicy" or "MultiInputPolicy".')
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

    def _take_network_for_logs(self) -> None:
        self.policy_kwargs: dict[str, Any] = self._network_defaults() | self.policy_kwargs
        # With gamma no level holds the values, and without the layer norm they run away.
        if self.policy_kwargs.get("activation_fn") is LayerNormSiLU and not self._per_episode:
            self.policy_kwargs["activation_fn"] = PlainSiLU
        self.policy_class: Any = ActionInputPolicy
        self._setup_model()

    def _fit_support(self, records: OfflineBuffer, most_steps: int) -> None:
        """Behaviour cloning, and the whitening of its features that gives a state's leverage."""
        support = self.policy.new_support()
        optimizer = torch.optim.Adam(support.parameters())
        n = min(math.ceil(_SUPPORT_PASSES * max(len(records) / self.batch_size, 10)), most_steps)
        for step in range(n):
            update_learning_rate(optimizer, self.lr_schedule(1 - step / n))
            batch = records.sample(self.batch_size)
            descend(optimizer, torch.nn.functional.cross_entropy(support(batch.observations), batch.actions.ravel()))
        with torch.no_grad():
            parts = (support.features(batch.observations).double() for batch in records.batches())
            gram = sum((part.T @ part for part in parts), _RIDGE * torch.eye(len(support.whitening)).to(self.device))
            support.whitening.copy_(torch.linalg.inv(torch.linalg.cholesky(gram)).T)

    def _fit_values(self, records: OfflineBuffer, chooser: Chooser, n: int, show: Callable[[int], None]) -> None:
        """Q for the policy of `chooser`. If that is the agent's own, the targets bear the pessimism penalty."""
        learns = chooser is self.policy
        copy_every = max(self.target_update_interval // self.train_freq.frequency, 1)  # as in an environment
        self.policy.set_training_mode(True)
        for step in range(n):
            update_learning_rate(self.policy.optimizer, self.lr_schedule(1 - step / n))
            batch = records.sample(self.batch_size)
            with torch.no_grad():
                actions, penalties = _choice(chooser, batch.next_observations, batch)
                next_values = values_at(self.q_net_target, batch.next_observations, actions)
            loss = self._train_on(batch, next_values - penalties if learns else next_values)
            if learns:
                self.policy.support.caution.lerp_(torch.tensor(math.sqrt(max(loss, 0))), 0.05)
            if step % copy_every == 0:
                polyak_update(self.q_net.parameters(), self.q_net_target.parameters(), self.tau)
                show(step)
        self.policy.set_training_mode(False)

    def _fitted_q_evaluation(
        self, held_out: OfflineBuffer, records: OfflineBuffer, chooser: Chooser, n: int, show: Callable[[int], None]
    ) -> tuple[float, Floats]:
        """Fitted Q evaluation: `_figure_on` all `records`, under values learned again from the `held_out` ones."""
        policy, kept = copy.deepcopy(self.policy), (self._level, self._n_updates, copy.deepcopy(self._thresholds))
        try:
            self._fit_values(held_out, chooser, n, show)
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
