"""One run of a sweep, and the key under which it is cached."""

import copy
import inspect
import types
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._version import __version__
from risk_agents.agents.base import Agent
from risk_agents.interop.wrappers import time_limit, wrappers_of
from risk_agents.mdp.model import model_if_known, outcomes_of
from risk_agents.planning.episodes import bounded_risk
from risk_agents.planning.solving import solve_from_any_start, worst_start_risk
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.fingerprints import wide_fingerprint
from risk_agents.risk.specs import spec_of
from risk_agents.training.pipeline import figure_name

_LIBRARIES = ("risk_agents", "builtins", "abc", "typing", "numpy", "scipy", "gymnasium")
_BOOKKEEPING = ("_abc_", "__abstract", "__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__")


@dataclass(frozen=True)
class SweepRun:
    agent: type[Agent]
    setting: dict[str, Any]
    seed: int

    def key(self, env_key: str) -> str:
        setting = {name: _identity(value) for name, value in self.setting.items()}
        parts = __version__, env_key, self.agent.__module__, self.agent.__qualname__, setting, self.seed
        own = [each for each in self.agent.__mro__ if each.__module__.partition(".")[0] not in _LIBRARIES]
        return _hash((*parts, *(_contents(each, set()) for each in own)))


def _hash(value: Any) -> str:
    import joblib

    return str(joblib.hash(value))


def _identity(value: Any) -> Any:
    """By content, so that editing a function under the same name does not bring back stale runs."""
    import cloudpickle

    if isinstance(value, RiskMeasure):
        own = getattr(getattr(value, "loss", None), "function", getattr(value, "spectrum", None))
        if spec_of(value) is None and own is None:  # a user's class, alone or in a mixture
            return wide_fingerprint(value), repr(value)
        return spec_of(value) or (type(value).__name__, wide_fingerprint(value), _identity(own))
    if isinstance(value, types.FunctionType):
        constants = [each for each in value.__code__.co_consts if np.isscalar(each)]
        return value.__code__.co_code, constants, cloudpickle.dumps(value)
    return cloudpickle.dumps(value) if callable(value) else value


def _contents(value: Any, met: set[int]) -> Any:
    """Of a user's class: its code, and what that reads. A pickle names the class, or differs in every process."""
    if isinstance(value, type | types.FunctionType):
        if id(value) in met or str(value.__module__).partition(".")[0] in _LIBRARIES:
            return value.__qualname__
        met.add(id(value))
    if isinstance(value, type):
        members = {name: each for name, each in vars(value).items() if not name.startswith(_BOOKKEEPING)}
        return {name: _contents(each, met) for name, each in members.items()}
    if isinstance(value, types.FunctionType):
        names = inspect.getclosurevars(value)
        read = value.__code__, value.__defaults__, value.__kwdefaults__, dict(names.nonlocals), dict(names.globals)
        return _contents(read, met)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, _contents(value.co_consts, met)
    if isinstance(value, tuple | list | dict):
        return [_contents(each, met) for each in (value.items() if isinstance(value, dict) else value)]
    if isinstance(value, property | classmethod | staticmethod):
        return _contents(value.fget if isinstance(value, property) else value.__func__, met)
    try:
        return _hash(_identity(value))
    except Exception:  # such as a module or an open file, each with its own error
        return type(value).__name__


def env_key(env: Any) -> str:
    import cloudpickle

    if (mdp := model_if_known(env)) is None:
        return _hash(cloudpickle.dumps(env))
    bare = env.unwrapped
    start = getattr(bare, "start_probs", getattr(bare, "initial_state_distrib", None))
    layers = [type(each).__name__ for each in (*wrappers_of(env), bare)]
    return _hash((tuple(outcomes_of(mdp)), start, time_limit(env), layers))


def perform(run: SweepRun, env: Any) -> dict[str, Any]:
    try:
        with collecting_warnings() as messages:
            return _measured(run, copy.deepcopy(env)) | {"warnings": messages}
    except Exception as error:  # one run's failure must not lose the others
        return {"error": f"{type(error).__name__}: {error}"}


def _measured(run: SweepRun, env: Any) -> dict[str, Any]:
    setting = dict(run.setting)
    risk, total = setting.pop("risk"), setting.pop("total_timesteps", None)
    agent = run.agent(risk, seed=run.seed, **setting).learn(env, total)
    figure, gamma = figure_name(agent.gamma), agent.gamma
    result = {figure: getattr(agent, figure), "timesteps": agent.num_timesteps, "iterations": agent.iterations}
    result |= {f"curve_{name}": agent.history[name].tolist() for name in ("timesteps", "iterations", figure)}
    if (mdp := model_if_known(env, episodic=gamma is not None)) is not None and gamma is not None:
        result["policy_episode_risk"] = bounded_risk(mdp, risk, agent, gamma)
        result["optimal_episode_risk"] = bounded_risk(mdp, risk, None, gamma)
    elif mdp is not None:
        result["policy_risk"] = worst_start_risk(mdp, risk, agent)
        result["optimal_risk"] = solve_from_any_start(mdp, risk).average_risk
    return result
