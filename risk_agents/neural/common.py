"""What turns an on-policy or off-policy algorithm of Stable-Baselines3 into one for a risk measure."""

import copy
import math
from dataclasses import dataclass
from io import BufferedIOBase
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.utils import LinearSchedule

from risk_agents._checks import checked_gamma, integer, one_of, warn
from risk_agents._types import Bools, FilePath, Floats, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.interop.wrappers import warn_of_normalised_rewards
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import checks, evaluation, scaling
from risk_agents.neural.aim import EpisodeStatistics, check_aim
from risk_agents.neural.clock import TRUNCATIONS
from risk_agents.neural.evaluation import EvaluationRollout
from risk_agents.neural.layers import StandardDictExtractor, StandardExtractor
from risk_agents.neural.thresholds import Thresholds
from risk_agents.neural.watcher import Step, Watcher, joined, taken
from risk_agents.planning.episodes import NONE_ENDED
from risk_agents.planning.solution import NO_AVERAGE_RISK, NO_EPISODE_RISK, ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean
from risk_agents.risk.specs import as_measure
from risk_agents.training.diagnostics import Diagnostics

DIVERGED = 1e4  # in spreads of the cost: a level, or a root mean loss, that no sane critic has
_SLACK = 0.05  # in spreads of the cost: how far a sound critic's errors carry its figure
_MOST_STARTS = 100  # the latest first observations, for the critic's figure of an episode
_THRESHOLDS = "_thresholds", "_thresholds.optimizer"


class FallingRate(LinearSchedule):
    """A learning rate that falls to 0 over each `learn`, where Stable-Baselines3's count from the first step ever."""

    def __init__(self, start: float) -> None:
        super().__init__(start, 0.0, 1.0)


@dataclass
class LearnCall:
    """One call of `learn`. The last tenth of its steps is an evaluation rollout."""

    first_step: int
    evaluation_step: int
    first_update: int
    exploring: EpisodeStatistics
    evaluated: EpisodeStatistics
    rollout: EvaluationRollout | None = None


class AverageRiskAlgorithm(BaseAlgorithm):
    """Networks hold values as rewards, in units of the rewards' standard deviation: their spread.

    With gamma the rewards are not centred, which would change what an end is worth, and the spread is taken about 0.
    """

    risk: RiskMeasure
    _network: dict[str, Any]  # the default `policy_kwargs`
    _value_unit = 1.0  # in spreads
    _reads_masks = _is_loading = False
    _per_episode = False  # whether gamma was given. Without it `gamma` is 1, since the parent classes need a number
    _has_ended = False  # with gamma, whether the task has ever come to an end
    _starts: Any = None  # as the environment gave them
    _start_risk = 0.0  # the critic's, as of the last update
    _thresholds: Thresholds | None = None

    def _take_settings(self, risk: RiskMeasure | str, gamma: float | None, truncation: str) -> float:
        """Returns the parent class's gamma."""
        self._per_episode = gamma is not None
        self.risk, self.truncation = as_measure(risk), one_of("truncation", truncation, TRUNCATIONS)
        checks.terms_of(self.risk)
        self._level = 0.0
        self._reward_mean, self._reward_spread = 0.0, 1.0
        self._reward_range = (math.inf, -math.inf)
        self._moments: dict[str, Any] = {}
        self._last_capped: int | None = None  # the latest update whose loss was capped
        self._estimate: float | None = None  # from an evaluation, since the last update
        self._outdated_by: str | None = None
        self._run: LearnCall | None = None
        self._watcher: Watcher | None = None
        self._diagnostics = Diagnostics()
        return checked_gamma(gamma) or 1.0

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_run", "_watcher", "_diagnostics", "_thresholds"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        modules, tensors = super()._get_torch_save_params()
        return [*modules, *(_THRESHOLDS if self._thresholds else ())], tensors

    @property
    def average_risk(self) -> float:
        """The deterministic policy's average risk, in cost per step.

        After `learn` it comes from the evaluation rollout, or from a log's held-out records. During `learn` it is the
        critic's estimate. Before any learning, or with `gamma`, it raises `ValueError`.
        """
        if self._per_episode:
            raise ValueError(NO_AVERAGE_RISK)
        return self._figure

    @property
    def episode_risk(self) -> float:
        """With `gamma`: the deterministic policy's risk of an episode, from the start. A random start counts as risk.

        It has the same sources as `average_risk`. Before any learning, or without `gamma`, it raises `ValueError`.
        """
        if not self._per_episode:
            raise ValueError(NO_EPISODE_RISK)
        return self._figure

    @property
    def _figure_name(self) -> str:
        return "episode_risk" if self._per_episode else "average_risk"

    @property
    def _figure(self) -> float:
        if not self._n_updates:
            raise ValueError("The agent has learned nothing yet, so it has no estimate. Call learn, with more steps.")
        if self._outdated_by:
            warn(f"{self._figure_name} is from before {self._outdated_by}. Call learn to renew it.")
        return self._running_estimate() if self._estimate is None else self._estimate

    @property
    def _gain(self) -> float:
        """The reward per step that TD errors are taken from. With gamma it is 0."""
        return self._reward_mean + self._level * self._reward_spread

    def _running_estimate(self) -> float:
        if self._per_episode:
            return self._start_risk
        gain, (low, high) = self._gain, self._reward_range
        nearest = min(max(gain, low), high)  # no average lies outside the range
        return 0.0 - (nearest if abs(nearest - gain) <= _SLACK * self._reward_spread else gain)

    def _record_figure(self) -> None:
        if self._starts is not None:
            normaliser = self.get_vec_normalize_env()
            starts = normaliser.normalize_obs(self._starts) if normaliser else self._starts
            self._start_risk = float(self.risk(self._values_as_costs(starts)))
        self.logger.record(f"train/{self._figure_name}", self._figure)

    def _note_starts(self, observations: Any, copies: Any) -> None:
        normaliser = self.get_vec_normalize_env()
        new = taken(normaliser.get_original_obs() if normaliser else observations, copies)
        self._starts = taken(joined([new] if self._starts is None else [self._starts, new]), slice(-_MOST_STARTS, None))

    def _setup_model(self) -> None:
        self.risk = as_measure(self.risk)
        self._check_gamma()
        checks.require_zero_start(self.observation_space)
        checks.require_zero_start(self.action_space)
        self.policy_kwargs: dict[str, Any] = self._network_defaults() | self.policy_kwargs
        super()._setup_model()
        self._thresholds = None
        self._setup_thresholds()

    def _check_gamma(self) -> None:
        if self._per_episode:
            checked_gamma(self.gamma)
        else:
            checks.require_no_discount(self.gamma)

    def _setup_thresholds(self) -> None:
        """Anew, if the measure has changed."""
        if not (terms := checks.terms_of(self.risk)):
            self._thresholds = None
        elif not self._thresholds or self._thresholds.terms != terms:
            n_inputs = self._critic_extractor.features_dim + spaces.flatdim(self.action_space)
            self._thresholds = Thresholds(terms, n_inputs, self.device)

    @property
    def _critic_extractor(self) -> Any:
        raise NotImplementedError

    def _threshold_inputs(self, observations: Any, actions: Any) -> torch.Tensor:
        """The critic's features, and the action."""
        with torch.no_grad():
            inputs = preprocess_obs(observations, self.observation_space, self.policy.normalize_images)
            features = self._critic_extractor(inputs)
        codes: Any = preprocess_obs(torch.as_tensor(actions, device=self.device), self.action_space, False)
        return torch.cat([features, codes.reshape(len(features), -1)], 1)

    def _premiums(self, totals: Floats, observations: Any, actions: Any) -> Floats:
        """What an OCE adds to each cost + V(x') - V(x). Its threshold differs by state, so these cannot be pooled."""
        if not self._thresholds:
            return np.zeros(len(totals))
        inputs, spread = self._threshold_inputs(observations, actions), self._reward_spread
        errors = (totals + self._gain) / spread
        return (self._thresholds.adjusted(inputs, errors, spread) - errors) * spread

    @property
    def _pooled_risk(self) -> RiskMeasure:
        """The measure for steps of many states, with their premiums."""
        return Mean() if self._thresholds else self.risk

    def _network_defaults(self) -> dict[str, Any]:
        """A user's own policy class or extractor is left as it is."""
        is_usual = self.policy_class in (self.policy_aliases["MlpPolicy"], self.policy_aliases["MultiInputPolicy"])
        is_dict = isinstance(self.observation_space, spaces.Dict)
        if not is_usual or "features_extractor_class" in self.policy_kwargs:
            return {}
        extractor = StandardDictExtractor if is_dict else StandardExtractor
        return {"features_extractor_class": extractor} | copy.deepcopy(self._network)

    def learn(self, total_timesteps: int, *arguments: Any, **keywords: Any) -> Self:
        """Learn as in Stable-Baselines3, with the same further arguments, and return the agent.

        The last tenth of the steps is an evaluation rollout of the deterministic policy, which gives `average_risk`,
        or with `gamma`, `episode_risk`.

        Raises:
            ConvergenceError: The critic diverges.
            ValueError: `gamma` is 1, and no episode has ended.
        """
        if isinstance(total_timesteps, TransitionLog):
            raise TypeError(f"{type(self).__name__} learns in an environment. A log is for RiskDQN or ModelBasedAgent.")
        steps = integer("total_timesteps", total_timesteps, 0)
        if self.env is None:
            raise ValueError("The agent has no environment to take steps in. Give it one when you make or load it.")
        try:
            super().learn(steps, *arguments, **keywords)
        finally:
            run, self._run = self._run, None
        if run and self._n_updates > run.first_update:
            self._diagnostics.report(self._conclude(run))
        return self

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> Any:
        self._check_gamma()
        self._setup_thresholds()
        last = self._last_obs
        end, callback = super()._setup_learn(*arguments, **keywords)
        if self._last_obs is not last:  # the environment was reset
            if self._watcher:
                self._watcher.ages = 0
            if self._per_episode:
                self._note_starts(self._last_obs, slice(None))
        warn_of_normalised_rewards(self.env)
        start = max(self.num_timesteps, getattr(self, "learning_starts", 0))
        statistics = EpisodeStatistics(self.n_envs), EpisodeStatistics(self.n_envs)
        self._run = LearnCall(self.num_timesteps, end - max(end - start, 0) // 10, self._n_updates, *statistics)
        return end, callback

    def _start_rollout(self, callback: BaseCallback) -> BaseCallback:
        """The `callback`, with the watcher beside it."""
        run = self._run
        if run and not run.rollout and self.num_timesteps >= run.evaluation_step and self._n_updates > run.first_update:
            run.rollout = EvaluationRollout(self._judged)
        if self._watcher is None:
            self._watcher = Watcher(self._take_step, self.observation_space, self.truncation, self._reads_masks)
        both = CallbackList([callback, self._watcher])
        both.model = self._watcher.model = self  # init_callback would start the user's afresh
        return both

    @property
    def _is_evaluating(self) -> bool:
        return self._run is not None and self._run.rollout is not None

    def _take_step(self, step: Step) -> None:
        if run := self._run:
            (run.evaluated if run.rollout else run.exploring).add(step)
            if run.rollout:
                run.rollout.add(step)
        if self._per_episode and self._watcher and step.done.any():
            self._note_starts(self._watcher.locals["new_obs"], step.done)
            self._has_ended = self._has_ended or bool(step.ends.any())

    def _judged(self, steps: Step) -> Floats:
        """Three rows, as costs: V(x), gamma V(x'), and an OCE's premium."""
        before, after = self._values_as_costs(steps.observations), self._values_as_costs(steps.next_observations)
        after, observations = self._discounted(after, steps.ends), self.policy.obs_to_tensor(steps.observations)[0]
        return np.stack([before, after, self._premiums(after - before - steps.rewards, observations, steps.actions)])

    def _discounted(self, next_values: Any, ends: Any) -> Any:
        """Without gamma, an end leads to a fresh start."""
        return self.gamma * next_values * (ends == 0) if self._per_episode else next_values

    def _state_values(self, observations: Any) -> torch.Tensor:
        raise NotImplementedError

    def _values_as_costs(self, observations: Any) -> Floats:
        self.policy.set_training_mode(False)
        with torch.no_grad():
            values = self._state_values(self.policy.obs_to_tensor(observations)[0])
        return self._as_costs(values)

    def _as_costs(self, values: torch.Tensor) -> Floats:
        if not values.isfinite().all():
            raise self._diverged()
        return np.asarray(-self._value_unit * self._reward_spread * values.cpu().double().numpy().ravel())

    def _critic_estimate(self, run: LearnCall, totals: Floats) -> float:
        """What the critic expects of the policy. `totals` are the evaluation's cost + V(x') - V(x)."""
        raise NotImplementedError

    def _conclude(self, run: LearnCall) -> dict[str, str]:
        """Set the estimate. Returns the diagnostics that it fails."""
        needs_ends = self._per_episode and self.gamma == 1
        if needs_ends and not self._has_ended:
            raise ValueError(NONE_ENDED)
        (low, high), name, found = self._reward_range, self._figure_name, self._steepness(run.first_update)
        restarts = bool(self._watcher and self._watcher.episodic) and not self._per_episode
        ties = checks.ties(-high, -low, restarts, self.action_space)
        if not (rollout := run.rollout) or rollout.size < evaluation.LEAST_STEPS:
            return ties or found | checks.not_evaluated(name)
        figure, margin, critic, costs = self._by_episode(rollout) if self._per_episode else self._by_step(run, rollout)
        self._estimate, source = figure, f"{rollout.size:,} fresh steps"
        found |= evaluation.imprecision(name, figure, margin, costs, source, "Learn for longer.")
        if abs(critic - figure) > margin + max(evaluation.tolerance(figure, costs), _SLACK * self._reward_spread):
            found |= checks.disagreement(name, figure, critic, rollout.was_truncated and restarts)
        if needs_ends and not rollout.has_ends:
            found = checks.NEVER_ENDS | found
        return ties or (check_aim(run.evaluated, run.exploring) if restarts else {}) | found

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
            critic, length = self._running_estimate(), (self.gamma ** np.arange(rollout.size)).sum()
            batches = np.array_split(rollout.errors(), evaluation.BATCHES)
            costs = critic + length * np.array([self._pooled_risk(each) for each in batches])
        return float(costs.mean()), evaluation.half_width_of_mean(costs), critic, costs

    def _steepness(self, first_update: int) -> dict[str, str]:
        late = self._n_updates - (self._n_updates - first_update) // 10
        return checks.too_steep(self.risk) if self._last_capped is not None and self._last_capped >= late else {}

    def _share_left(self) -> float:
        """Of this `learn`'s steps before the evaluation."""
        if (run := self._run) is None:
            return max(float(self._current_progress_remaining), 0.0)  # the last rollout may have overshot
        return max(float(run.evaluation_step - self.num_timesteps), 0.0) / max(run.evaluation_step - run.first_step, 1)

    def _update_learning_rate(self, optimizers: Any) -> None:
        self._estimate = self._outdated_by = None  # the networks are about to change
        overall: float = self._current_progress_remaining
        if isinstance(self.learning_rate, FallingRate):
            self._current_progress_remaining: float = self._share_left()
        super()._update_learning_rate(optimizers)
        self._current_progress_remaining = overall

    def _rescale(self, observations: Any, rewards: torch.Tensor) -> None:
        mean, spread = scaling.update_moments(self._moments, "rewards", rewards)
        if self._per_episode:
            mean, spread = 0 * mean, np.hypot(mean, np.sqrt(self._moments["rewards"].var)) or spread
        self._reward_mean, self._reward_spread = mean.item(), spread.item()
        low, high = self._reward_range
        self._reward_range = min(low, rewards.min().item()), max(high, rewards.max().item())
        scaling.standardise(self.policy, self._moments, observations)

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: Bools | None = None,
        deterministic: bool = False,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3: it explores unless `deterministic`."""
        checks.require_finite("observation", observation)
        answer: tuple[Any, Any] = super().predict(observation, state, episode_start, deterministic)
        return answer

    def set_parameters(self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto") -> None:
        """Load the networks, as in Stable-Baselines3. Until the next `learn`, the estimate warns that it is stale."""
        given = load_path_or_dict
        if not isinstance(given, dict):
            given = load_from_zip_file(given, device=device, load_data=False)[1]
        own = {name: each for name, each in self.get_parameters().items() if name in _THRESHOLDS}
        if _shapes(own) != _shapes(given):  # under another measure, the thresholds are learned anew
            given = {name: each for name, each in given.items() if name not in _THRESHOLDS} | own
        super().set_parameters(given, exact_match, device)
        if self._is_loading:
            return
        scaling.adopt(self.policy, self._moments)
        self._outdated_by = "set_parameters replaced the networks"

    @classmethod
    def load(
        cls, path: FilePath | BufferedIOBase, env: Any = None, device: Any = "auto",
        custom_objects: dict[str, Any] | None = None, *arguments: Any, **keywords: Any,
    ) -> Self:  # fmt: skip
        """Open a saved agent, as in Stable-Baselines3. The file holds pickles, so load only one that you trust.

        A keyword `risk` replaces the saved measure, for further learning. So does `gamma`, if the agent had one.
        """
        risk, given = keywords.pop("risk", None), keywords.pop("policy_kwargs", {})
        objects = dict(custom_objects or {})
        gammas = [each.pop("gamma") for each in (objects, keywords) if "gamma" in each]
        agent: Self = super().load(path, env, device, objects, *arguments, _is_loading=True, **keywords)
        del agent._is_loading
        checks.require_among(given, agent.policy_kwargs)
        if risk is not None and as_measure(risk) != agent.risk:
            agent._outdated_by, agent.risk = f"{as_measure(risk)} replaced {agent.risk}", as_measure(risk)
            agent._setup_thresholds()
        for gamma in map(checked_gamma, gammas):
            if (gamma is not None) != agent._per_episode:
                raise ValueError(checks.other_criterion(gamma))
            if gamma is not None and gamma != agent.gamma:
                agent._outdated_by, agent.gamma = f"gamma={gamma} replaced {agent.gamma}", gamma
        return agent

    def _diverged(self) -> ConvergenceError:
        return ConvergenceError(
            f"The critic diverged after {self.num_timesteps:,} steps. Start again with a lower learning_rate, or a "
            "milder measure; a few costs or observations that dwarf the rest can also cause this.",
            (-math.inf, math.inf),
        )


def _shapes(parameters: dict[str, Any]) -> list[torch.Size]:
    return [each.shape for each in parameters.get("_thresholds", {}).values()]
