"""A call of `learn`, the evaluation rollout at its end, and the estimate and the warnings that come of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback

from risk_agents._checks import integer, warn
from risk_agents._types import Floats
from risk_agents.interop.normalisers import Frozen, observation_normalisers, warn_of_normalised_rewards
from risk_agents.interop.views import SB3View, unstacked
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import checks, evaluation
from risk_agents.neural.critic import RiskCritic
from risk_agents.neural.evaluation import EvaluationRollout
from risk_agents.neural.watcher import Step, Watcher, joined, taken
from risk_agents.planning.criterion import AVERAGE, DEFAULT_GAMMA, gamma_of_env
from risk_agents.planning.episodes import NONE_ENDED
from risk_agents.planning.solution import NO_AVERAGE_RISK, NO_EPISODE_RISK
from risk_agents.sampling.actors import actor_of
from risk_agents.sampling.playing import play
from risk_agents.training.diagnostics import Diagnostics
from risk_agents.training.pipeline import figure_name

_SLACK = 0.05  # in spreads of the cost: how far a sound critic's errors carry its figure
_REFRESH_EVERY = 5  # updates
_MOST_STARTS = 100  # the latest first observations, for the critic's figure of an episode


@dataclass
class LearnCall:
    first_step: int
    first_update: int
    last_step: int = 0  # of learning
    rollout: EvaluationRollout | None = None
    average: Any = None  # of the last weights


class Estimating(RiskCritic):
    """The last part of the steps of each `learn` evaluates the deterministic policy."""

    eval_fraction = 0.1
    _reads_masks = False
    _has_ended = False  # with gamma, whether the task has ever come to an end
    _learned_on_scaled: bool | None = None  # by a normaliser; None if that is not known
    _no_figure: str | None = None  # why a log supports none
    _starts: Any = None
    _start_risk: float | None = None  # the critic's
    _start_risk_at = 0  # the update that it is from
    _run: LearnCall | None = None
    _watcher: Watcher | None = None

    def _start_estimate(self) -> None:
        self._estimate: float | None = None  # from an evaluation, since the last update
        self._outdated_by: str | None = None
        self._diagnostics = Diagnostics()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}  # a copy from within a callback is in no call of learn

    @property
    def average_risk(self) -> float:
        """The deterministic policy's average risk, in cost per step.

        After `learn` it comes from the evaluation rollout, or from a log's held-out records. During `learn` it is the
        critic's estimate. Before any learning, or where the criterion is the episode, it raises `ValueError`.
        """
        if self._per_episode:
            raise ValueError(NO_AVERAGE_RISK)
        return self._figure

    @property
    def episode_risk(self) -> float:
        """The deterministic policy's risk of an episode, from the start. A random start counts as risk.

        It has the same sources as `average_risk`. Before any learning, or for the average, it raises `ValueError`.
        """
        if not self._per_episode:
            raise ValueError(NO_EPISODE_RISK)
        return self._figure

    @property
    def _figure_name(self) -> str:
        return figure_name(self.gamma if self._per_episode else None)

    @property
    def _figure(self) -> float:
        if self._no_figure:
            raise ValueError(self._no_figure)
        figure = self._running_estimate() if self._estimate is None else self._estimate
        if not self._n_updates or figure is None:
            raise ValueError("The agent has learned nothing yet, so it has no estimate. Call learn, with more steps.")
        if self._outdated_by:
            warn(f"{self._figure_name} is from before {self._outdated_by}. Call learn to renew it.")
        return figure

    @property
    def _slack(self) -> float:
        return _SLACK * self._reward_spread

    def _running_estimate(self) -> float | None:
        return self._start_risk if self._per_episode else self._running_average()

    def _running_average(self) -> float:
        gain, (low, high) = self._gain, self._reward_range
        nearest = min(max(gain, low), high)  # no average lies outside the range
        return 0.0 - (nearest if abs(nearest - gain) <= self._slack else gain)

    def _record_figure(self) -> None:
        """After an update."""
        self._estimate = self._outdated_by = self._no_figure = None
        # It takes a pass through the critic, which is too dear for every step.
        if self._start_risk is None or self._n_updates >= self._start_risk_at + _REFRESH_EVERY:
            self._update_start_risk()
        if (figure := self._running_estimate()) is not None:
            self.logger.record(f"train/{self._figure_name}", figure)

    def _update_start_risk(self) -> None:
        if self._per_episode and self._starts is not None:
            self._start_risk = float(self.risk(self._values_as_costs(self._starts)))
            self._start_risk_at = self._n_updates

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
        self._run = run = LearnCall(0, self._n_updates)
        try:
            super().learn(steps, *arguments, **keywords)
        finally:
            self._run = None
        if self._n_updates > run.first_update:
            self._update_start_risk()
            self._diagnostics.report(self._conclude(run))
        return self

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        if self._follows_task and (found := gamma_of_env(self.env)) is not None:
            self._follows_task = False
            if found == DEFAULT_GAMMA:
                self._go_by_episode()
        last = self._last_obs
        end, callback = super()._setup_learn(*arguments, **keywords)
        if self._watcher and self._last_obs is not last:  # the environment was reset
            self._watcher.ages = 0
        if self._criterion != AVERAGE and (self._last_obs is not last or self._starts is None):
            self._note_starts(self._last_obs, slice(None))
        warn_of_normalised_rewards(self.env)
        self._learned_on_scaled = bool(observation_normalisers(self.env))
        if run := self._run:  # a loop of the user's own has none
            start = max(self.num_timesteps, getattr(self, "learning_starts", 0))
            run.first_step, run.last_step = self.num_timesteps, end - int(max(end - start, 0) * self.eval_fraction)
        return end, callback

    def _share_left(self) -> float:
        """Of this `learn`'s steps before the evaluation."""
        if (run := self._run) is None:
            return max(float(self._current_progress_remaining), 0.0)  # the last rollout may have overshot
        return max(float(run.last_step - self.num_timesteps), 0.0) / max(run.last_step - run.first_step, 1)

    def _youth(self) -> float:
        return max(2 * self._share_left() - 1, 0.0) if self._run and not self._run.first_update else 0.0

    def _watch(self, actions: Any, reached: Any, rewards: Any, dones: Any, infos: Sequence[Any]) -> Step:
        """Every step in the environment passes through here."""
        self._watcher = self._watcher or Watcher(self.observation_space, self._reads_masks)
        step = self._watcher.step(self, actions, reached, rewards, dones, infos)
        if self._follows_task and step.terminated.any():
            self._go_by_episode()
        if self._run and self._run.rollout:
            self._run.rollout.add(step)
        if self._per_episode and step.done.any():
            self._note_starts(reached, step.done)
            self._has_ended = self._has_ended or bool(step.ends.any())
        return step

    def _go_by_episode(self) -> None:
        super()._go_by_episode()
        self._estimate = None
        self._update_start_risk()
        if self._run and self._run.rollout:  # its steps so far were judged for the average
            self._run.rollout = EvaluationRollout(self._judged)

    def _note_starts(self, observations: Any, copies: Any) -> None:
        new = taken(observations, copies)
        self._starts = taken(joined([new] if self._starts is None else [self._starts, new]), slice(-_MOST_STARTS, None))

    def _unit_actions(self, actions: Any) -> Any:
        """A `Box` from -1 to 1, as a replay buffer has it."""
        if not isinstance(self.action_space, spaces.Box):
            return actions
        with np.errstate(invalid="ignore"):  # a Box may hold one value only
            return np.nan_to_num(self.policy.scale_action(actions)).astype(np.float32)

    @property
    def _evaluation_is_due(self) -> bool:
        run = self._run
        return run is not None and self.num_timesteps >= run.last_step and self._n_updates > run.first_update

    def _move_on(self, actions: Any, reached: Any, rewards: Any, dones: Any, infos: Sequence[Any]) -> None:
        """`_watch` a step of the evaluation, and keep of it what the parent class would."""
        raise NotImplementedError

    def _evaluate(self, callback: BaseCallback) -> None:
        """In place of a rollout: play the deterministic policy from where learning has stopped, to the last step."""
        assert self._run
        self._run.rollout = EvaluationRollout(self._judged)
        view = SB3View(self.env, mask_from_info=False)
        observations = unstacked(view.observation_space, self._last_obs, view.size)
        view.start_from(observations, [False] * view.size, [{}] * view.size)
        act = actor_of(self, view, [], np.random.default_rng(0), deterministic=True)
        steps, frozen = play(view, act), Frozen(self.env)
        callback.on_rollout_start()
        while self.num_timesteps < self._total_timesteps:
            with frozen:  # but not for callbacks, which may save the normaliser
                actions = np.array(next(steps).actions)
            new_obs, rewards, dones, infos = view.latest  # callbacks read these names
            self.num_timesteps += self.n_envs
            callback.update_locals(locals())
            self._update_info_buffer(infos, dones)
            if not callback.on_step():
                return
            self._move_on(actions, new_obs, rewards, dones, infos)
        callback.on_rollout_end()
        self.dump_logs()

    def _judged(self, steps: Step) -> Floats:
        """Three rows, as costs: V(x), gamma V(x'), and the thresholds' premium."""
        before, after = self._values_as_costs(steps.observations), self._values_as_costs(steps.next_observations)
        after, observations = self._discounted(after, steps.ends), self.policy.obs_to_tensor(steps.observations)[0]
        return np.stack([before, after, self._premiums(after - before - steps.rewards, observations, steps.actions)])

    def _critic_estimate(self, run: LearnCall, totals: Floats) -> float:
        """What the critic expects of the policy. `totals` are the evaluation's cost + V(x') - V(x)."""
        raise NotImplementedError

    def _conclude(self, run: LearnCall) -> dict[str, str]:
        """Set the estimate. Returns the diagnostics that it fails."""
        needs_ends = self._per_episode and self.gamma == 1
        if needs_ends and not self._has_ended:
            raise ValueError(NONE_ENDED)
        name, found = self._figure_name, self._steepness(run.first_update)
        if not (rollout := run.rollout) or rollout.size < evaluation.LEAST_STEPS:
            return found | (checks.not_evaluated(name) if self.eval_fraction else {})
        figure, margin, critic, costs = self._by_episode(rollout) if self._per_episode else self._by_step(run, rollout)
        self._estimate, source = figure, f"{rollout.size:,} fresh steps"
        found |= evaluation.imprecision(name, figure, margin, costs, source, "Learn for longer.")
        slack = margin + max(evaluation.tolerance(figure, costs), self._slack)
        if abs(critic - figure) > slack:
            found |= checks.disagreement(name, figure, critic, rollout.was_truncated and not self._per_episode)
        if needs_ends and not rollout.has_ends:
            found = checks.NEVER_ENDS | found
        return found

    def _by_step(self, run: LearnCall, rollout: EvaluationRollout) -> tuple[float, float, float, Floats]:
        """The estimate, its 95% margin, the critic's own figure, and the costs."""
        costs, totals = outcomes = rollout.outcomes(risk := self._pooled_risk)
        margin = evaluation.half_width(risk, outcomes)
        return evaluation.estimate(risk, costs, totals), margin, self._critic_estimate(run, totals), costs

    def _by_episode(self, rollout: EvaluationRollout) -> tuple[float, float, float, Floats]:
        """As `_by_step`."""
        if episodes := rollout.episodes(self._pooled_risk, self.gamma, self.n_envs):
            starts, costs = episodes
            critic = float(self.risk(starts))
            costs = costs + critic - starts.mean()
        else:  # too few began, so take the critic's errors to be alike everywhere
            critic, length = self._figure, (self.gamma ** np.arange(rollout.size)).sum()
            batches = np.array_split(rollout.errors(), evaluation.BATCHES)
            costs = critic + length * np.array([self._pooled_risk(each) for each in batches])
        return float(costs.mean()), evaluation.half_width_of_mean(costs), critic, costs

    def _steepness(self, first_update: int) -> dict[str, str]:
        late = self._n_updates - (self._n_updates - first_update) // 10
        return checks.too_steep(self.risk) if self._last_capped is not None and self._last_capped >= late else {}
