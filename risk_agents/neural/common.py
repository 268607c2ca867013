"""What turns an on-policy or off-policy algorithm of Stable-Baselines3 into one for average risk."""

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
from stable_baselines3.common.utils import LinearSchedule

from risk_agents._checks import integer, one_of, warn
from risk_agents._types import Bools, FilePath, Floats, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.interop.wrappers import warn_of_normalised_rewards
from risk_agents.logs.log import TransitionLog
from risk_agents.neural import checks, evaluation, scaling
from risk_agents.neural.clock import TRUNCATIONS
from risk_agents.neural.evaluation import EvaluationRollout
from risk_agents.neural.layers import StandardDictExtractor, StandardExtractor
from risk_agents.neural.watcher import Step, Watcher
from risk_agents.planning.solution import ConvergenceError
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import as_measure
from risk_agents.training.diagnostics import Diagnostics

DIVERGED = 1e4  # in spreads of the cost: a level, or a root mean loss, that no sane critic has
_SLACK = 0.05  # in spreads of the cost: how far a sound critic's errors carry its figure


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
    rollout: EvaluationRollout | None = None


class AverageRiskAlgorithm(BaseAlgorithm):
    """Networks hold values as rewards, in units of the rewards' standard deviation: their spread."""

    risk: RiskMeasure
    _network: dict[str, Any]  # the default `policy_kwargs`
    _value_unit = 1.0  # in spreads
    _reads_masks = _is_loading = False

    def _take_settings(self, risk: RiskMeasure | str, truncation: str, settings: dict[str, Any]) -> None:
        if "gamma" in settings:
            raise ValueError(checks.NO_DISCOUNT)
        self.risk, self.truncation = as_measure(risk), one_of("truncation", truncation, TRUNCATIONS)
        checks.loss_of(self.risk)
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

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_run", "_watcher", "_diagnostics"]

    @property
    def average_risk(self) -> float:
        """The deterministic policy's average risk, in cost per step.

        After `learn` it comes from the evaluation rollout, or from a log's held-out records. During `learn` it is the
        critic's estimate. Before any learning it raises `ValueError`.
        """
        if not self._n_updates:
            raise ValueError("The agent has learned nothing yet, so it has no estimate. Call learn, with more steps.")
        if self._outdated_by:
            warn(f"average_risk is from before {self._outdated_by}. Call learn to renew it.")
        return self._running_estimate() if self._estimate is None else self._estimate

    def _running_estimate(self) -> float:
        gain = self._reward_mean + self._level * self._reward_spread
        low, high = self._reward_range
        nearest = min(max(gain, low), high)  # no average lies outside the range
        return 0.0 - (nearest if abs(nearest - gain) <= _SLACK * self._reward_spread else gain)

    def _setup_model(self) -> None:
        self.risk = as_measure(self.risk)
        checks.loss_of(self.risk)
        checks.require_no_discount(self.gamma)
        checks.require_zero_start(self.observation_space)
        checks.require_zero_start(self.action_space)
        self.policy_kwargs: dict[str, Any] = self._network_defaults() | self.policy_kwargs
        super()._setup_model()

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

        The last tenth of the steps is an evaluation rollout of the deterministic policy, which gives `average_risk`.

        Raises:
            ConvergenceError: The critic diverges.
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
        end, callback = super()._setup_learn(*arguments, **keywords)
        warn_of_normalised_rewards(self.env)
        start = max(self.num_timesteps, getattr(self, "learning_starts", 0))
        self._run = LearnCall(self.num_timesteps, end - max(end - start, 0) // 10, self._n_updates)
        return end, callback

    def _start_rollout(self, callback: BaseCallback) -> BaseCallback:
        """The `callback`, with the watcher beside it."""
        run = self._run
        if run and not run.rollout and self.num_timesteps >= run.evaluation_step and self._n_updates > run.first_update:
            run.rollout = EvaluationRollout(self._values_as_costs)
        if self._watcher is None:
            self._watcher = Watcher(self._take_step, self.observation_space, self.truncation, self._reads_masks)
        both = CallbackList([callback, self._watcher])
        both.model = self._watcher.model = self  # init_callback would start the user's afresh
        return both

    @property
    def _is_evaluating(self) -> bool:
        return self._run is not None and self._run.rollout is not None

    def _take_step(self, step: Step) -> None:
        if self._run and self._run.rollout:
            self._run.rollout.add(step)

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
        low, high = self._reward_range
        ties = checks.ties(-high, -low, bool(self._watcher and self._watcher.episodic), self.action_space)
        if not run.rollout or run.rollout.size < evaluation.LEAST_STEPS:
            return ties or self._steepness(run.first_update) | checks.NOT_EVALUATED
        outcomes = run.rollout.outcomes(self.risk)
        self._estimate, margin = evaluation.estimate(self.risk, *outcomes), evaluation.half_width(self.risk, outcomes)
        critic, tolerance = self._critic_estimate(run, outcomes[1]), evaluation.tolerance(self._estimate, outcomes[0])
        source, found = f"{run.rollout.size:,} fresh steps", self._steepness(run.first_update)
        found |= evaluation.imprecision(self._estimate, margin, outcomes[0], source, "Learn for longer.")
        if abs(critic - self._estimate) > margin + max(tolerance, _SLACK * self._reward_spread):
            found |= checks.disagreement(self._estimate, critic, run.rollout.was_truncated)
        return ties or found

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
        """Load the networks, as in Stable-Baselines3. Until the next `learn`, `average_risk` warns that it is stale."""
        super().set_parameters(load_path_or_dict, exact_match, device)
        if self._is_loading:
            return
        scaling.adopt(self.policy, self._moments)
        self._outdated_by = "set_parameters replaced the networks"

    @classmethod
    def load(cls, path: FilePath | BufferedIOBase, *arguments: Any, **keywords: Any) -> Self:
        """Open a saved agent, as in Stable-Baselines3. The file holds pickles, so load only one that you trust.

        A keyword `risk` replaces the saved measure, for further learning.
        """
        risk, given = keywords.pop("risk", None), keywords.pop("policy_kwargs", {})
        agent: Self = super().load(path, *arguments, _is_loading=True, **keywords)
        del agent._is_loading
        checks.require_among(given, agent.policy_kwargs)
        if risk is not None and as_measure(risk) != agent.risk:
            agent._outdated_by, agent.risk = f"{as_measure(risk)} replaced {agent.risk}", as_measure(risk)
            checks.loss_of(agent.risk)
        return agent

    def _diverged(self) -> ConvergenceError:
        return ConvergenceError(
            f"The critic diverged after {self.num_timesteps:,} steps. Start again with a lower learning_rate, or a "
            "milder measure; a few costs or observations that dwarf the rest can also cause this.",
            (-math.inf, math.inf),
        )
