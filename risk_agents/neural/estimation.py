"""The neural agents' `learn`, and the estimate of the policy's risk that it ends with.

A call of `learn` goes through these stages:

1. `_setup_learn` sets the last `eval_fraction` of the steps aside.
2. The parent class collects rollouts and trains. Meanwhile the estimate is the critic's own.
3. When only those steps are left, the algorithm's `collect_rollouts` calls `_evaluate`, which plays the policy.
4. `_finish_learn` takes the estimate from that rollout, and warns if it is doubtful.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn
from torch.optim.swa_utils import AveragedModel

from risk_agents._checks import integer, warn
from risk_agents._types import Floats
from risk_agents.interop.normalisers import Frozen, observation_normalisers, warn_of_normalised_rewards
from risk_agents.interop.views import SB3View, unstacked
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import evaluation
from risk_agents.neural.critic import RiskCritic
from risk_agents.neural.evaluation import Estimate, EvaluationRollout
from risk_agents.neural.steps import Step, StepTracker, concatenate, take_rows
from risk_agents.planning.criterion import AVERAGE, DEFAULT_GAMMA, gamma_of_env
from risk_agents.planning.episodes import NEEDS_ENDS, NONE_ENDED, OTHER_GAMMA
from risk_agents.planning.solution import NO_AVERAGE_RISK, NO_EPISODE_RISK
from risk_agents.sampling.actors import actor_of
from risk_agents.sampling.playing import play
from risk_agents.training.diagnostics import Diagnostics
from risk_agents.training.pipeline import estimate_name

_CRITIC_TOLERANCE = 0.05  # in standard deviations of the cost
_REFRESH_EVERY = 5  # updates between the critic's estimates of an episode, each of which takes a forward pass
_MAX_STARTS = 100


@dataclass
class LearnCall:
    """The state of one call of `learn`."""

    first_update: int
    first_step: int = 0
    last_step: int = 0  # of learning; the evaluation follows
    rollout: EvaluationRollout | None = None
    averaged_network: AveragedModel | None = None  # for DQN


class RiskEstimator(RiskCritic):
    """An agent that ends each `learn` by evaluating its deterministic policy."""

    eval_fraction = 0.1
    _reads_masks = False
    _has_ended = False  # per episode: whether the task has ever come to an end
    _learned_on_scaled: bool | None = None  # whether a normaliser scaled the observations; None if that is not known
    _estimate: float | None = None  # from an evaluation since the last update
    _outdated_by: str | None = None  # the change that has made the estimate stale
    _why_no_estimate: str | None = None  # why a log supports no estimate
    _starts: VecEnvObs | None = None  # the first observations of the latest episodes
    _start_risk: float | None = None  # the risk of the critic's values of those
    _start_risk_at = 0  # the update that it is from
    _learn_call: LearnCall | None = None  # None outside `learn`, as in a training loop of the user's own
    _tracker: StepTracker | None = None

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self._diagnostics = Diagnostics()
        super().__init__(*arguments, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_learn_call": None}  # a copy that a callback makes is in no call of `learn`

    # What each algorithm provides

    def _store_evaluation_step(self, actions: NDArray[Any], outcome: VecEnvStepReturn) -> None:
        """Pass a step of the evaluation to `_track`, and keep what the parent class would keep of it."""
        raise NotImplementedError

    def _critic_average_risk(self, call: LearnCall, td_errors: Floats) -> float:
        """The average risk that the critic expects of the policy. `td_errors` are those of the evaluation."""
        raise NotImplementedError

    # Reading the estimate

    @property
    def average_risk(self) -> float:
        """The deterministic policy's average risk, in cost per step.

        After `learn` it comes from the evaluation rollout, or from a log's held-out records. During `learn` it is the
        critic's estimate. Before any learning, or where the criterion is the episode, it raises `ValueError`.
        """
        if self._per_episode:
            raise ValueError(NO_AVERAGE_RISK)
        return self._current_estimate()

    @property
    def episode_risk(self) -> float:
        """The deterministic policy's risk of an episode, from the start. A random start counts as risk.

        It has the same sources as `average_risk`. Before any learning, or for the average, it raises `ValueError`.
        """
        if not self._per_episode:
            raise ValueError(NO_EPISODE_RISK)
        return self._current_estimate()

    @property
    def _estimate_name(self) -> str:
        """The name of the one of those two properties that applies."""
        return estimate_name(self.gamma if self._per_episode else None)

    def _current_estimate(self) -> float:
        if self._why_no_estimate:
            raise ValueError(self._why_no_estimate)
        estimate = self._running_estimate() if self._estimate is None else self._estimate
        if not self._n_updates or estimate is None:
            raise ValueError("The agent has learned nothing yet, so it has no estimate. Call learn, with more steps.")
        if self._outdated_by:
            warn(f"{self._estimate_name} is from before {self._outdated_by}. Call learn to renew it.")
        return estimate

    # The critic's own estimate

    @property
    def _critic_tolerance(self) -> float:
        """How far the estimate of a sound critic may be off, in cost units."""
        return _CRITIC_TOLERANCE * self._reward_std

    def _running_estimate(self) -> float | None:
        return self._start_risk if self._per_episode else self._running_average_risk()

    def _running_average_risk(self) -> float:
        """Minus the gain. No average lies outside the range of the rewards, so a small excess is cut off."""
        gain, (low, high) = self._gain, self._reward_range
        clipped = min(max(gain, low), high)
        if abs(clipped - gain) <= self._critic_tolerance:
            gain = clipped
        return 0.0 - gain  # and not -0.0

    def _after_update(self) -> None:
        """Discard the evaluation of the earlier policy, and log the critic's estimate."""
        self._estimate = self._outdated_by = self._why_no_estimate = None
        if self._start_risk is None or self._n_updates >= self._start_risk_at + _REFRESH_EVERY:
            self._update_start_risk()
        if (estimate := self._running_estimate()) is not None:
            self.logger.record(f"train/{self._estimate_name}", estimate)

    def _update_start_risk(self) -> None:
        if self._per_episode and self._starts is not None:
            self._start_risk = float(self.risk(self._values_as_costs(self._starts)))
            self._start_risk_at = self._n_updates

    def _add_starts(self, observations: VecEnvObs) -> None:
        batches = [observations] if self._starts is None else [self._starts, observations]
        self._starts = take_rows(concatenate(batches), slice(-_MAX_STARTS, None))

    # Learning

    def learn(self, total_timesteps: int, *arguments: Any, **keywords: Any) -> Self:
        """Learn as in Stable-Baselines3, with the same further arguments, and return the agent.

        The last tenth of the steps evaluates the deterministic policy, for `average_risk` or `episode_risk`.

        Raises:
            ConvergenceError: The critic diverges.
            ValueError: `gamma` is 1, and no episode has ended.
        """
        if isinstance(total_timesteps, TransitionLog):
            raise TypeError(f"{type(self).__name__} learns in an environment. A log is for RiskDQN or ModelBasedAgent.")
        steps = integer("total_timesteps", total_timesteps, 0)
        if self.env is None:
            raise ValueError("The agent has no environment to take steps in. Give it one when you make or load it.")
        self._learn_call = call = LearnCall(self._n_updates)
        try:
            super().learn(steps, *arguments, **keywords)
        finally:
            self._learn_call = None
        if self._n_updates > call.first_update:
            self._finish_learn(call)
        return self

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> tuple[int, BaseCallback]:
        if self._follows_task and (gamma := gamma_of_env(self.env)) is not None:
            self._follows_task = False
            if gamma == DEFAULT_GAMMA:
                self._switch_to_episodes()

        earlier_observations = self._last_obs
        end, callback = super()._setup_learn(*arguments, **keywords)
        was_reset = self._last_obs is not earlier_observations
        if self._tracker and was_reset:
            self._tracker.reset()
        if self._criterion != AVERAGE and (was_reset or self._starts is None):
            self._add_starts(self._last_obs)
        warn_of_normalised_rewards(self.env)
        self._learned_on_scaled = bool(observation_normalisers(self.env))

        if call := self._learn_call:
            training_start = max(self.num_timesteps, getattr(self, "learning_starts", 0))
            evaluation_steps = int(max(end - training_start, 0) * self.eval_fraction)
            call.first_step, call.last_step = self.num_timesteps, end - evaluation_steps
        return end, callback

    def _share_left(self) -> float:
        """The share of this call's learning steps that remains. It reaches 0 where the evaluation begins."""
        if (call := self._learn_call) is None:
            return max(float(self._current_progress_remaining), 0.0)  # the last rollout may have overshot
        return max(float(call.last_step - self.num_timesteps), 0.0) / max(call.last_step - call.first_step, 1)

    def _warm_up_left(self) -> float:
        """Falls from 1 to 0 over the first half of the agent's first `learn`."""
        if self._learn_call is None or self._learn_call.first_update > 0:
            return 0.0
        return max(2 * self._share_left() - 1, 0.0)

    def _track(self, actions: NDArray[Any], outcome: VecEnvStepReturn) -> Step:
        """Take note of a step in the environment. Every step passes through here, with `_scaled_actions`."""
        self._tracker = self._tracker or StepTracker(self, self._reads_masks)
        step = self._tracker.step(self, actions, outcome)
        if self._follows_task and step.terminated.any():
            self._switch_to_episodes()
        if self._learn_call and self._learn_call.rollout:
            self._learn_call.rollout.add(step)
        if self._per_episode and step.done.any():
            observations_after_reset = outcome[0]
            self._add_starts(take_rows(observations_after_reset, step.done))
            self._has_ended = self._has_ended or bool(step.ends.any())
        return step

    def _scaled_actions(self, actions: NDArray[Any]) -> NDArray[Any]:
        """The actions as a replay buffer holds them: a `Box` is scaled to -1 to 1."""
        if not isinstance(self.action_space, spaces.Box):
            return actions
        with np.errstate(invalid="ignore"):  # a Box may hold one value only
            return np.asarray(np.nan_to_num(self.policy.scale_action(actions)), np.float32)

    def _switch_to_episodes(self) -> None:
        super()._switch_to_episodes()
        self._estimate = None
        self._update_start_risk()
        if self._learn_call and self._learn_call.rollout:  # its steps so far were valued for the average
            self._learn_call.rollout = EvaluationRollout(self._values_and_premiums)

    # The evaluation

    @property
    def _evaluation_is_due(self) -> bool:
        call = self._learn_call
        return call is not None and self.num_timesteps >= call.last_step and self._n_updates > call.first_update

    def _evaluate(self, callback: BaseCallback) -> None:
        """Play the deterministic policy from where learning has stopped, until the steps of `learn` are spent."""
        assert self._learn_call
        self._learn_call.rollout = EvaluationRollout(self._values_and_premiums)
        view = SB3View(self.env, mask_from_info=False)
        observations = unstacked(view.observation_space, self._last_obs, view.size)
        view.start_from(observations, [False] * view.size, [{}] * view.size)
        actor = actor_of(self, view, [], np.random.default_rng(0), deterministic=True)
        steps, frozen = play(view, actor), Frozen(self.env)
        callback.on_rollout_start()
        while self.num_timesteps < self._total_timesteps:
            with frozen:  # but not during callbacks, which may save the normaliser
                actions = np.array(next(steps).actions)
            new_obs, rewards, dones, infos = view.latest  # callbacks read these names
            self.num_timesteps += self.n_envs
            callback.update_locals(locals())
            self._update_info_buffer(infos, dones)
            if not callback.on_step():
                return
            self._store_evaluation_step(self._scaled_actions(actions), (new_obs, rewards, dones, infos))
        callback.on_rollout_end()
        self.dump_logs()

    def _values_and_premiums(self, steps: Step) -> tuple[Floats, Floats, Floats]:
        """V(x), the discounted V(x') and the premium for risk of each step, in cost units."""
        values = self._values_as_costs(steps.observations)
        next_values = self._discounted(self._values_as_costs(steps.next_observations), steps.ends)
        observations = self.policy.obs_to_tensor(steps.observations)[0]
        return values, next_values, self._premiums(next_values - values - steps.rewards, observations, steps.actions)

    def _finish_learn(self, call: LearnCall) -> None:
        """Take the estimate from the evaluation rollout, and report the diagnostics."""
        self._update_start_risk()
        if self._needs_ends and not self._has_ended:
            raise ValueError(NONE_ENDED)
        problems, rollout = self._check_loss_cap(call.first_update), call.rollout
        if rollout and rollout.size >= evaluation.N_BATCHES:
            estimate = (
                self._estimate_per_episode(rollout) if self._per_episode else self._estimate_per_step(call, rollout)
            )
            self._estimate = estimate.value
            problems = self._check_ends(rollout) | problems | self._check_estimate(estimate, rollout)
        elif self.eval_fraction:
            problems["not evaluated"] = (
                f"Learning ended before the evaluation rollout, so {self._estimate_name} is the critic's own estimate, "
                "which tends to be optimistic. simulate(env, agent, n) shows what the policy costs."
            )
        self._diagnostics.report(problems)

    def _estimate_per_step(self, call: LearnCall, rollout: EvaluationRollout) -> Estimate:
        risk = self._pooled_risk
        costs, td_errors = rollout.costs_and_td_errors(risk)
        return Estimate(
            value=evaluation.average_risk_of(risk, costs, td_errors),
            margin=evaluation.margin_of_average_risk(risk, costs, td_errors),
            critic_value=self._critic_average_risk(call, td_errors),
            costs=costs,
        )

    def _estimate_per_episode(self, rollout: EvaluationRollout) -> Estimate:
        if episodes := rollout.episodes(self._pooled_risk, self.gamma, self.n_envs):
            start_values, costs = episodes
            critic_value = float(self.risk(start_values))
            costs = costs + critic_value - start_values.mean()  # a random start counts as risk
        else:
            critic_value = self._current_estimate()
            costs = critic_value + rollout.critic_errors(self._pooled_risk, self.gamma)
        return Estimate(float(costs.mean()), evaluation.margin_of_mean(costs), critic_value, costs)

    # Diagnostics. Each returns its messages by cause.

    @property
    def _needs_ends(self) -> bool:
        return self._per_episode and self.gamma == 1

    def _check_ends(self, rollout: EvaluationRollout) -> dict[str, str]:
        if not self._needs_ends or rollout.has_ends:
            return {}
        return {
            "endless": f"{NEEDS_ENDS}, but the learned policy ended none in the evaluation rollout, so episode_risk "
            f"may have no bound. {OTHER_GAMMA}"
        }

    def _check_loss_cap(self, first_update: int) -> dict[str, str]:
        """The cap matters only if it still acted in the last tenth of the updates."""
        last_tenth = self._n_updates - (self._n_updates - first_update) // 10
        if self._last_capped is None or self._last_capped < last_tenth:
            return {}
        return {
            "steep": f"{self.risk} is so steep at these costs that its loss had to be capped, which understates the "
            "risk. Take a milder measure; an entropic beta is in 1 / cost."
        }

    def _check_estimate(self, estimate: Estimate, rollout: EvaluationRollout) -> dict[str, str]:
        """Check that the estimate is precise, and that the critic agrees with it."""
        name, (value, margin, critic_value, costs) = self._estimate_name, estimate
        problems = evaluation.check_precision(name, estimate, f"{rollout.size:,} fresh steps", "Learn for longer.")
        if abs(critic_value - value) > margin + max(evaluation.tolerance(value, costs), self._critic_tolerance):
            problems["critic"] = (
                f"The policy's {name.replace('_', ' ')} on fresh steps is {value:.4g}, but its critic expects "
                f"{critic_value:.4g}, so it may be far from the best. Learn for longer, or try another seed."
            )
            if rollout.was_truncated and not self._per_episode:
                problems["critic"] += (
                    " Or the time limit is the cause: the steps include its restarts, and the critic's long run does "
                    'not. If the task really ends there, pass truncation="end".'
                )
        return problems
