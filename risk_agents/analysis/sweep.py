"""Many runs at once: agents x settings x seeds."""

import itertools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from risk_agents._checks import integer, one_of, warn
from risk_agents._files import replacing
from risk_agents._parallel import in_parallel
from risk_agents._types import FilePath
from risk_agents.agents import AGENTS
from risk_agents.agents.base import Agent
from risk_agents.analysis.runs import SweepRun, env_key, perform
from risk_agents.interop.protocols import Environment
from risk_agents.interop.spaces import finite_spaces
from risk_agents.planning.criterion import discount_in
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import as_measure, name_of

if TYPE_CHECKING:
    import polars as pl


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
            known, `policy_risk` and `optimal_risk` are exact. A run by episode leaves the figures per step empty,
            and fills `episode_risk`, `policy_episode_risk`, `optimal_episode_risk` and `curve_episode_risk`; an exact
            one stays empty where it has no bound.

    Raises:
        ValueError: The sweep is empty, or a setting lacks `risk`.
    """
    env = gym.make(env) if isinstance(env, str) else env() if callable(env) else env
    finite_spaces(env)
    named = [agents] if isinstance(agents, str | type) else agents
    classes = [AGENTS[one_of("agent", each, AGENTS)] if isinstance(each, str) else each for each in named]
    listed = seeds if isinstance(seeds, Iterable) else range(integer("seeds", seeds))
    numbers = [integer("seed", seed, 0) for seed in listed]
    runs = [SweepRun(*each) for each in itertools.product(classes, _expanded(settings), numbers)]
    if not runs:
        raise ValueError("The sweep is empty: it needs at least one agent, one setting and one seed.")

    files: list[Path] = []
    if cache is not None:
        key = env_key(env)
        files = [Path(cache) / f"{run.key(key)}.json" for run in runs]
    results = {i: result for i, file in enumerate(files) if (result := _cached(file))}
    to_do = [i for i in range(len(runs)) if i not in results]
    # This process writes the cache as results arrive, since a cluster's workers may not share its disk.
    for number, result in in_parallel([partial(perform, runs[i], env) for i in to_do], n_jobs):
        i = to_do[number]
        results[i] = result
        if files and not result.get("error"):
            with replacing(files[i]) as draft:
                draft.write_text(json.dumps(result))
    if errors := [results[i]["error"] for i in sorted(results) if results[i].get("error")]:
        warn(f"{len(errors)} of {len(runs)} runs failed; see the `error` column. The first: {errors[0]}")
    return _tidy(runs, [results[i] for i in range(len(runs))])


def _expanded(settings: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    expanded = []
    for grid in [settings] if isinstance(settings, Mapping) else settings:
        if "risk" not in grid or {"seed", "env"} & grid.keys():
            raise ValueError(f"Each setting needs a 'risk', and takes no 'seed' or 'env'; got {dict(grid)}.")
        for values in itertools.product(*(each if isinstance(each, list) else [each] for each in grid.values())):
            setting = dict(zip(grid, values, strict=True))
            expanded.append(setting | {"risk": as_measure(setting["risk"])})
    return expanded


def _cached(file: Path) -> Any:
    try:
        return json.loads(file.read_text())
    except (FileNotFoundError, ValueError):
        return None  # a damaged entry is only a run to do again


def _cell(value: Any) -> Any:
    if isinstance(value, RiskMeasure):
        return name_of(value)
    value = value.item() if getattr(value, "shape", None) == () else value
    return value if value is None or isinstance(value, str | int | float) else getattr(value, "__name__", str(value))


def _tidy(runs: list[SweepRun], results: list[dict[str, Any]]) -> "pl.DataFrame":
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
