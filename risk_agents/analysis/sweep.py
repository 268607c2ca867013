"""`sweep`: many runs at once, over agents, settings and seeds, with a cache that is keyed by their content."""

import copy
import inspect
import itertools
import json
import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from risk_agents._checks import collecting_warnings, integer, one_of, warn
from risk_agents._files import replacing
from risk_agents._parallel import in_parallel
from risk_agents._types import FilePath
from risk_agents._version import __version__
from risk_agents.agents import AGENTS
from risk_agents.agents.base import Agent
from risk_agents.interop.protocols import Environment
from risk_agents.interop.spaces import finite_spaces
from risk_agents.interop.wrappers import time_limit, wrappers_of
from risk_agents.mdp.model import model_if_known, outcomes_of
from risk_agents.planning.criterion import discount_in
from risk_agents.planning.episodes import bounded_risk
from risk_agents.planning.solving import solve_from_any_start, worst_start_risk
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.fingerprints import wide_fingerprint
from risk_agents.risk.specs import as_measure, name_of, spec_of
from risk_agents.training.pipeline import estimate_name

if TYPE_CHECKING:
    import polars as pl


# The cache's key leaves out the code of these packages, and these attributes that Python adds to a class.
_LIBRARIES = ("risk_agents", "builtins", "abc", "typing", "numpy", "scipy", "gymnasium")
_BOOKKEEPING = ("_abc_", "__abstract", "__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__")
_Result = dict[str, Any]  # of one run, by column, in a form that JSON holds


@dataclass(frozen=True)
class _Run:
    agent: type[Agent]
    setting: dict[str, Any]
    seed: int


def sweep(
    env: Environment | str | Callable[[], Environment],
    agents: Sequence[str | type[Agent]] | str | type[Agent],
    settings: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    seeds: int | Iterable[int] = 10,
    *,
    n_jobs: int | None = None,
    cache: FilePath | None = None,
) -> "pl.DataFrame":
    """Train every agent with every setting and seed, each on its own copy of the environment.

    Runs go through joblib, so `joblib.parallel_config("dask")` sends them to a cluster.

    Args:
        env: An environment, an id, or a function that makes one.
        agents: Classes, or names such as "async-ubsr".
        settings: A dict with `risk`, optionally `total_timesteps`, and the agent's keywords. A list as a value is
            swept, and a list of such dicts is their union.
        seeds: Their number, or the seeds themselves.
        n_jobs: The number of processes; -1 for every core.
        cache: A folder. Runs that it holds are not done again.

    Returns:
        A Polars frame with one row a run: `agent`, the settings, `seed`, `average_risk`, `timesteps`, `iterations`,
            the learning curve in `curve_*`, `warnings`, and a failed run's `error`. Where the environment's model is
            known, `policy_risk` and `optimal_risk` are exact. A run by episode leaves the risks per step empty,
            and fills `episode_risk`, `policy_episode_risk`, `optimal_episode_risk` and `curve_episode_risk`; an exact
            one stays empty where it has no bound.

    Raises:
        ValueError: The sweep is empty, or a setting lacks `risk`.
    """
    if isinstance(env, str):
        env = gym.make(env)
    elif callable(env):
        env = env()
    finite_spaces(env)
    named = [agents] if isinstance(agents, str | type) else agents
    classes = [AGENTS[one_of("agent", each, AGENTS)] if isinstance(each, str) else each for each in named]
    listed = seeds if isinstance(seeds, Iterable) else range(integer("seeds", seeds))
    numbers = [integer("seed", seed, 0) for seed in listed]
    runs = [_Run(*each) for each in itertools.product(classes, _expanded(settings), numbers)]
    if not runs:
        raise ValueError("The sweep is empty: it needs at least one agent, one setting and one seed.")

    files: list[Path] = []
    if cache is not None:
        env_key = _env_key(env)
        files = [Path(cache) / f"{_run_key(run, env_key)}.json" for run in runs]
    results = {i: result for i, file in enumerate(files) if (result := _cached(file))}
    to_do = [i for i in range(len(runs)) if i not in results]
    # This process writes the cache as results arrive, since a cluster's workers may not share its disk.
    for number, result in in_parallel([partial(_try_run, runs[i], env) for i in to_do], n_jobs):
        i = to_do[number]
        results[i] = result
        if files and not result.get("error"):
            with replacing(files[i]) as draft:
                draft.write_text(json.dumps(result))
    if errors := [results[i]["error"] for i in sorted(results) if results[i].get("error")]:
        warn(f"{len(errors)} of {len(runs)} runs failed; see the `error` column. The first: {errors[0]}")
    return _as_frame(runs, [results[i] for i in range(len(runs))])


def _expanded(settings: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return one setting for each combination of the listed values."""
    expanded = []
    for grid in [settings] if isinstance(settings, Mapping) else settings:
        if "risk" not in grid or {"seed", "env"} & grid.keys():
            raise ValueError(f"Each setting needs a 'risk', and takes no 'seed' or 'env'; got {dict(grid)}.")
        for values in itertools.product(*(each if isinstance(each, list) else [each] for each in grid.values())):
            setting = dict(zip(grid, values, strict=True))
            expanded.append(setting | {"risk": as_measure(setting["risk"])})
    return expanded


def _try_run(run: _Run, env: Environment) -> _Result:
    """Return the run's result with its warnings, or else its error."""
    try:
        with collecting_warnings() as messages:
            return _train_and_score(run, copy.deepcopy(env)) | {"warnings": messages}
    except Exception as error:  # one run's failure must not lose the others
        return {"error": f"{type(error).__name__}: {error}"}


def _train_and_score(run: _Run, env: Environment) -> _Result:
    setting = dict(run.setting)
    risk, total = setting.pop("risk"), setting.pop("total_timesteps", None)
    agent = run.agent(risk, seed=run.seed, **setting).learn(env, total)
    gamma = agent.gamma
    name = estimate_name(gamma)
    result = {name: getattr(agent, name), "timesteps": agent.num_timesteps, "iterations": agent.iterations}
    result |= {f"curve_{field}": agent.history[field].tolist() for field in ("timesteps", "iterations", name)}
    mdp = model_if_known(env, episodic=gamma is not None)
    if mdp is None:
        return result
    if gamma is None:
        result["policy_risk"] = worst_start_risk(mdp, risk, agent)
        result["optimal_risk"] = solve_from_any_start(mdp, risk).average_risk
    else:
        result["policy_episode_risk"] = bounded_risk(mdp, risk, agent, gamma)
        result["optimal_episode_risk"] = bounded_risk(mdp, risk, None, gamma)
    return result


def _cell(value: Any) -> str | int | float | None:
    """Return a setting's value in a form that a column can hold."""
    if isinstance(value, RiskMeasure):
        return name_of(value)
    if getattr(value, "shape", None) == ():  # a NumPy scalar
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return str(getattr(value, "__name__", value))


def _as_frame(runs: list[_Run], results: list[_Result]) -> "pl.DataFrame":
    import polars as pl

    names = dict.fromkeys(name for run in runs for name in run.setting)
    settings = {name: [_cell(run.setting.get(name)) for run in runs] for name in names}
    described = {"agent": [run.agent.__name__ for run in runs], **settings, "seed": [run.seed for run in runs]}
    schema: dict[str, Any] = {
        **dict.fromkeys(["average_risk", "policy_risk", "optimal_risk"], pl.Float64),
        **dict.fromkeys(["timesteps", "iterations"], pl.Int64),
        **dict.fromkeys(["curve_timesteps", "curve_iterations"], pl.List(pl.Int64)),
        "curve_average_risk": pl.List(pl.Float64),
        "warnings": pl.List(pl.String),
        "error": pl.String,
    }
    has_discount = any(discount_in(run.setting.get("gamma")) is not None for run in runs)
    if has_discount or any("episode_risk" in result for result in results):
        schema |= dict.fromkeys(["episode_risk", "policy_episode_risk", "optimal_episode_risk"], pl.Float64)
        schema["curve_episode_risk"] = pl.List(pl.Float64)
    measured = pl.DataFrame({name: [result.get(name) for result in results] for name in schema}, schema=schema)
    return pl.DataFrame(described, strict=False).hstack(measured)


def _cached(file: Path) -> _Result | None:
    try:
        result: _Result = json.loads(file.read_text())
    except (FileNotFoundError, ValueError):
        return None  # a damaged entry is only a run to do again
    return result


def _env_key(env: Environment) -> str:
    """Hash an environment by its model where that is known, and else by its pickle."""
    import cloudpickle

    if (mdp := model_if_known(env)) is None:
        return _hash(cloudpickle.dumps(env))
    bare = env.unwrapped
    start = getattr(bare, "start_probs", getattr(bare, "initial_state_distrib", None))
    layers = [type(each).__name__ for each in (*wrappers_of(env), bare)]
    return _hash((tuple(outcomes_of(mdp)), start, time_limit(env), layers))


def _run_key(run: _Run, env_key: str) -> str:
    """Hash all that a run's result depends on, including the code of a user's own agent."""
    setting = {name: _identity(value) for name, value in run.setting.items()}
    parts = __version__, env_key, run.agent.__module__, run.agent.__qualname__, setting, run.seed
    own = [each for each in run.agent.__mro__ if each.__module__.partition(".")[0] not in _LIBRARIES]
    return _hash((*parts, *(_contents(each, set()) for each in own)))


def _hash(value: object) -> str:
    import joblib

    return str(joblib.hash(value))


def _identity(value: object) -> object:
    """Return what to hash for a setting. A function counts by its code, so that an edit brings back no stale runs."""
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


def _contents(value: object, met: set[int]) -> object:
    """Return what to hash for a user's class: its code, and the values that the code reads.

    A pickle would not do, since it holds only the class's name, or else differs in every process. `met` has the ids of
    the classes and functions that were already visited.
    """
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
