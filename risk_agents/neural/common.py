"""What all neural agents share: their settings, their default networks, `predict`, `export` and their files."""

import copy
from io import BufferedIOBase
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.type_aliases import GymEnv, TensorDict
from stable_baselines3.common.utils import LinearSchedule

from risk_agents._checks import number, one_of
from risk_agents._types import Bools, FilePath, Gamma, Label
from risk_agents.interop.protocols import RecurrentState
from risk_agents.neural import files
from risk_agents.neural.coding import LogCoding
from risk_agents.neural.critic import require_learnable
from risk_agents.neural.estimation import RiskEstimator
from risk_agents.neural.export import ExportedPolicy, normalisation_layers
from risk_agents.neural.layers import StandardDictExtractor, StandardExtractor, adopt_moments
from risk_agents.neural.steps import TRUNCATIONS, require_finite
from risk_agents.planning.criterion import AVERAGE, checked_gamma, discount_in
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import as_measure

_THRESHOLDS = "_thresholds", "_thresholds.optimizer"  # their names among the saved parameters


class FallingRate(LinearSchedule):  # saved files name this class, so it must stay importable from here
    """A learning rate that falls to 0 over each `learn`. Stable-Baselines3's own count from the first step ever."""

    def __init__(self, start: float) -> None:
        super().__init__(start, 0.0, 1.0)


class RiskAlgorithm(RiskEstimator):
    """Turns the Stable-Baselines3 algorithm that follows it among a class's bases into one for a risk measure."""

    _defaults: dict[str, object]  # the settings in which we differ from the parent class; None selects these
    _network: dict[str, object]  # the default `policy_kwargs`
    _own_policy: type[BasePolicy] | None = None  # in place of the parent's "MlpPolicy" and "MultiInputPolicy"
    _log_coding: LogCoding | None = None  # after a log that came with no spaces
    _is_loading = False

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *,
        risk: RiskMeasure | str,
        gamma: Gamma,
        truncation: str,
        eval_fraction: float,
        **settings: Any,
    ) -> None:
        discount = discount_in(checked_gamma(gamma))
        self._per_episode, self._follows_task = discount is not None, gamma is None
        self.risk, self.truncation = as_measure(risk), one_of("truncation", truncation, TRUNCATIONS)
        self.eval_fraction = number("eval_fraction", eval_fraction, 0, 0.5)
        require_learnable(self.risk)
        for name, default in self._defaults.items():
            if settings[name] is None:
                settings[name] = default
        super().__init__(policy, env, gamma=discount or 1.0, **settings)

    def _setup_model(self) -> None:
        self.risk = as_measure(self.risk)
        self._check_settings()
        _require_zero_start(self.observation_space)
        _require_zero_start(self.action_space)
        if self._own_policy and self._has_usual_policy and not self._is_loading:
            self.policy_class: type[BasePolicy] = self._own_policy
        self.policy_kwargs: dict[str, object] = self._network_defaults() | self.policy_kwargs
        super()._setup_model()
        self._thresholds = None
        self._setup_thresholds()

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> tuple[int, BaseCallback]:
        self._check_settings()
        self._setup_thresholds()
        for buffer in (getattr(self, "rollout_buffer", None), getattr(self, "replay_buffer", None)):
            if buffer is not None and hasattr(buffer, "gamma"):  # `load` may have changed it since the buffer was made
                buffer.gamma = self.gamma
        return super()._setup_learn(*arguments, **keywords)

    def _check_settings(self) -> None:
        """Check the settings that a user can also change on an agent that exists."""
        if self._per_episode:
            number("gamma", self.gamma, 0, 1, "(]")
        elif self.gamma != 1:
            raise _other_criterion_error(self.gamma)

    @property
    def _has_usual_policy(self) -> bool:
        usual = self.policy_aliases["MlpPolicy"], self.policy_aliases["MultiInputPolicy"], self._own_policy
        return self.policy_class in usual

    def _network_defaults(self) -> dict[str, object]:
        """Our `policy_kwargs`. There are none for a saved network, or for a user's own policy class or extractor."""
        if self._is_loading or not self._has_usual_policy or "features_extractor_class" in self.policy_kwargs:
            return {}
        extractor = StandardDictExtractor if isinstance(self.observation_space, spaces.Dict) else StandardExtractor
        return {"features_extractor_class": extractor, **copy.deepcopy(self._network)}

    def _update_learning_rate(self, optimizers: list[torch.optim.Optimizer] | torch.optim.Optimizer) -> None:
        """As in Stable-Baselines3, but a `FallingRate` follows the progress of this call of `learn`."""
        overall: float = self._current_progress_remaining
        if isinstance(self.learning_rate, FallingRate):
            share_left, call = self._share_left(), self._learn_call
            if not share_left and call and self._n_updates == call.first_update:
                share_left = 1.0  # or a call so short that its only update comes at its end would learn nothing
            self._current_progress_remaining: float = share_left
        super()._update_learning_rate(optimizers)
        self._current_progress_remaining = overall

    def predict(
        self, observation: Label, state: RecurrentState | None = None, episode_start: Bools | None = None,
        deterministic: bool = False,
    ) -> tuple[Label, RecurrentState | None]:  # fmt: skip
        """`(action, state)`, as in Stable-Baselines3: it explores unless `deterministic`."""
        require_finite("observation", observation)
        action, state = super().predict(observation, state, episode_start, deterministic)
        return action, state

    def export(self, normalize: bool = True) -> torch.nn.Module:
        """A copy of the deterministic policy for `torch.jit.trace` or `torch.onnx.export`, on the CPU.

        It takes a batch of observations as the environment gives them, and returns the actions of `predict` in your
        units. A tensor holds no text, so a name in a log, of an action or a reading, becomes its position among those
        names, sorted.

        Args:
            normalize: Whether the scaling of the agent's `VecNormalize` is part of the module. If not, it takes the
                observations that `predict` takes.

        Raises:
            ValueError: The agent learned on scaled observations, and that scaling cannot be part of the module.
        """
        self._require_policy()
        normaliser = self.get_vec_normalize_env()
        layers = normalisation_layers(self.policy, normaliser, self._learned_on_scaled) if normalize else []
        return ExportedPolicy(self.policy, layers, self._log_coding)

    def _require_policy(self) -> None:
        if not hasattr(self, "policy"):
            raise ValueError("The agent has no environment, and has learned nothing yet. Call learn(log).")

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_learn_call", "_tracker", "_diagnostics", "_thresholds"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        modules, tensors = super()._get_torch_save_params()
        if self._thresholds:
            modules = [*modules, *_THRESHOLDS]
        return modules, tensors

    def save(self, path: FilePath | BufferedIOBase, *arguments: Any, **keywords: Any) -> None:
        """Write the agent, as in Stable-Baselines3. If that fails, an earlier file stays whole."""
        with files.writing_atomically(path, ".zip") as file:
            super().save(file, *arguments, **keywords)

    def set_parameters(
        self,
        load_path_or_dict: FilePath | BufferedIOBase | TensorDict,
        exact_match: bool = True,
        device: torch.device | str = "auto",
    ) -> None:
        """Load the networks, as in Stable-Baselines3. Until the next `learn`, the estimate warns that it is stale."""
        given = load_path_or_dict
        if not isinstance(given, dict):
            given = load_from_zip_file(given, device=device, load_data=False)[1]
        own = {name: each for name, each in self.get_parameters().items() if name in _THRESHOLDS}
        if _threshold_shapes(own) != _threshold_shapes(given):  # under another measure, the thresholds are learned anew
            given = {name: each for name, each in given.items() if name not in _THRESHOLDS} | own
        super().set_parameters(given, exact_match, device)
        if not self._is_loading:
            adopt_moments(self.policy, self._moments)
            self._outdated_by = "set_parameters replaced the networks"

    @classmethod
    def load(
        cls, path: FilePath | BufferedIOBase, env: GymEnv | None = None, device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None, *arguments: Any, trust: bool = False, **keywords: Any,
    ) -> Self:  # fmt: skip
        """Open a saved agent, as in Stable-Baselines3, but run no code from the file unless you `trust` it.

        It may also be the parent class's. The agent then keeps that network and `gamma`, and acts the same.

        A keyword `risk` replaces the saved measure, for further learning. So does `gamma`, if the agent had one.

        Raises:
            ValueError: The file is another algorithm's. Or it holds a function or a class of your own, and neither
                `trust` nor `custom_objects` covers that.
        """
        risk, policy_kwargs = keywords.pop("risk", None), keywords.pop("policy_kwargs", {})
        custom_objects = dict(custom_objects or {})
        gammas = [source.pop("gamma") for source in (custom_objects, keywords) if "gamma" in source]

        saved = files.saved_attributes(path, custom_objects, trust)
        files.require_same_algorithm(cls, saved.get("policy_class"))
        keywords = files.missing_attributes(saved) | keywords
        agent: Self = super().load(path, env, device, saved, *arguments, _is_loading=True, **keywords)
        for name in ("_is_loading", *files.FORMER_ATTRIBUTES):
            agent.__dict__.pop(name, None)

        _require_subset(policy_kwargs, agent.policy_kwargs)
        if risk is not None:
            agent._replace_risk(as_measure(risk))
        for gamma in gammas:
            agent._replace_gamma(checked_gamma(gamma))
        return agent

    def _replace_risk(self, risk: RiskMeasure) -> None:
        if risk != self.risk:
            self._outdated_by, self.risk = f"{risk} replaced {self.risk}", risk
            self._setup_thresholds()

    def _replace_gamma(self, gamma: Gamma) -> None:
        """A discount can replace another, but the critic's values fit only the criterion that they were learned for."""
        if gamma is None:
            return
        if (gamma != AVERAGE) != self._per_episode:
            raise _other_criterion_error(gamma)
        self._follows_task = False
        if not isinstance(gamma, str) and gamma != self.gamma:
            self._outdated_by, self.gamma = f"gamma={gamma} replaced {self.gamma}", gamma


def _other_criterion_error(gamma: float | str) -> ValueError:
    criterion = "the risk of an episode" if gamma == AVERAGE else "the average risk per step"
    return ValueError(
        f"This agent's values are for {criterion}, so it cannot take gamma={gamma!r}. Make a new agent with that."
    )


def _require_zero_start(space: spaces.Space[Any]) -> None:
    for part in space.values() if isinstance(space, spaces.Dict) else [space]:
        if np.any(getattr(part, "start", 0)):
            raise ValueError(
                f"Stable-Baselines3 counts from 0, but {part} does not. Shift it with Gymnasium's TransformAction or "
                "TransformObservation."
            )


def _require_subset(given: dict[str, Any], saved: dict[str, Any]) -> None:
    """The given `policy_kwargs` need not equal the saved ones, since those also hold our defaults."""
    for name, value in given.items():
        if isinstance(value, dict) and isinstance(saved.get(name), dict):
            _require_subset(value, saved[name])
        elif name not in saved or saved[name] != value:
            raise ValueError(f"policy_kwargs has {name}={value!r}, but the agent was saved with {saved}.")


def _threshold_shapes(parameters: dict[str, TensorDict]) -> list[torch.Size]:
    return [each.shape for each in parameters.get("_thresholds", {}).values() if each.ndim]
