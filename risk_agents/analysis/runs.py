"""One run of a sweep, and the key under which it is cached."""

import copy
import types
from dataclasses import dataclass
from typing import Any

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._version import __version__
from risk_agents.agents.base import Agent
from risk_agents.analysis.scores import bounded_risk
from risk_agents.interop.wrappers import time_limit, wrappers_of
from risk_agents.mdp.model import model_if_known, outcomes_of
from risk_agents.planning.solving import solve_from_any_start, worst_start_risk
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.fingerprints import wide_fingerprint
from risk_agents.risk.specs import spec_of
from risk_agents.training.pipeline import figure_name


@dataclass(frozen=True)
class SweepRun:
    agent: type[Agent]
    setting: dict[str, Any]
    seed: int

    def key(self, env_key: str) -> str:
        setting = {name: _identity(value) for name, value in self.setting.items()}
        return _hash((__version__, env_key, self.agent.__module__, self.agent.__qualname__, setting, self.seed))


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
