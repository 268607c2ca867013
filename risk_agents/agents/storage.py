"""Saving an agent so that, once loaded, it learns on exactly as it would have."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from risk_agents._limits import require_table_fits
from risk_agents._types import FilePath
from risk_agents.agents.archive import Saved, reading
from risk_agents.agents.base import Agent, NotLearnedError
from risk_agents.agents.doubts import CostsSeen
from risk_agents.agents.registry import AGENTS
from risk_agents.experience.exploration import EpsilonGreedy
from risk_agents.interop.spaces import FiniteSpace, finite_spaces
from risk_agents.risk.base import RiskMeasure, require_measure
from risk_agents.risk.fingerprints import fingerprint, same_wide_fingerprint, wide_fingerprint
from risk_agents.risk.measures import OCE, UBSR, Spectral
from risk_agents.risk.specs import name_of, parse_risk, spec_of
from risk_agents.tables.values import plain

_OWN_MEASURES: dict[str, tuple[Any, str]] = {
    "UBSR": (UBSR, "loss"),
    "OCE": (OCE, "loss"),
    "Spectral": (Spectral, "spectrum"),
}


def _encoded(value: Any) -> Any:
    if isinstance(value, EpsilonGreedy):
        return {"epsilon_greedy": asdict(value)}
    is_data = value is None or isinstance(value, str | int | float | tuple | np.generic)
    return value if is_data else {"own": True}


def save(agent: Agent, path: FilePath) -> None:
    name = next((name for name, cls in AGENTS.items() if isinstance(agent, cls)), None)
    if name is None:
        raise TypeError(f"Only the built-in agents and their subclasses can be saved, not {type(agent).__name__}.")
    risk, spec = agent.risk, spec_of(agent.risk)
    settings = {"seed": agent.seed, "default_action": agent.default_action, **agent._settings()}
    saved = Saved(
        {
            "agent": name,
            "risk": {
                "name": name_of(risk),
                "spec": spec,
                "class": type(risk).__name__,
                "values": fingerprint(risk),
                "wide_values": None if spec else wide_fingerprint(risk),
            },
            "settings": {
                key: plain(value) if key in ("reference", "default_action") else _encoded(value)
                for key, value in settings.items()
            },
            "spaces": agent._spaces and [asdict(space) for space in agent._spaces],
            "samples": agent._samples,
            "uncounted": agent._uncounted,
            "from_log": agent._from_log,
            "rngs": [agent._rng.bit_generator.state, agent._predict_rng.bit_generator.state],
            "history": agent._history,
            "costs": asdict(agent._costs),
        }
    )
    with suppress(NotLearnedError):
        saved.put_answer(agent._answer)
    if agent._allowed is not None:
        saved.arrays["allowed"] = agent._allowed
    agent._store(saved)
    saved.write(path)


def load(
    path: FilePath,
    env: Any = None,
    *,
    risk: RiskMeasure | None = None,
    loss: Callable[[float], float] | None = None,
    spectrum: Callable[[float], float] | None = None,
    step_size: Any = None,
    exploration: Any = None,
) -> Agent:
    """The agent that `save` wrote; `.zip` may be left off.

    A file holds no code, so pass your own functions again: `loss` or `spectrum` (or the whole `risk`), a
    `step_size` schedule, or a behaviour policy as `exploration`.
    """
    with reading(path) as saved:
        fields = saved.fields
        given = {"step_size": step_size, "exploration": exploration}
        settings = {key: _decoded(path, key, value, given.get(key)) for key, value in fields["settings"].items()}
        measure = _measure(path, fields["risk"], risk, {"loss": loss, "spectrum": spectrum})
        agent = AGENTS[fields["agent"]](measure, env=env, **settings)
        if fields["spaces"]:
            observations, actions = map(FiniteSpace.from_dict, fields["spaces"])
            if env is not None and finite_spaces(env) != (observations, actions):
                raise ValueError(
                    f"{path} was saved for {observations.to_gymnasium()} with {actions.to_gymnasium()}; env differs."
                )
            require_table_fits(observations.size, actions.size)
            agent._spaces = (observations, actions) if env is None else finite_spaces(env)
            if "allowed" in saved.arrays:
                agent._allowed = saved.array("allowed", (observations.size, actions.size), bool)
        agent._samples, agent._uncounted, agent._from_log = (fields["samples"], fields["uncounted"], fields["from_log"])
        agent._rng.bit_generator.state, agent._predict_rng.bit_generator.state = fields["rngs"]
        agent._history = list(map(tuple, fields["history"]))
        agent._costs = CostsSeen(**fields["costs"])
        agent._restore(saved)
        agent._known_answer = saved.answer()
    return agent


def _decoded(path: FilePath, key: str, value: Any, given: Any) -> Any:
    if given is not None:
        return given
    if not isinstance(value, dict):
        return plain(value) if isinstance(value, list) else value
    if "epsilon_greedy" in value:
        return EpsilonGreedy(**value["epsilon_greedy"])
    raise ValueError(f"{path} was saved with your own {key}, which a file cannot hold; call load(path, {key}=...).")


def _measure(
    path: FilePath, stored: dict[str, Any], risk: RiskMeasure | None, functions: dict[str, Any]
) -> RiskMeasure:
    if risk is None and stored["spec"] is not None:
        return parse_risk(stored["spec"])
    if risk is None:
        measure, part = _OWN_MEASURES.get(stored["class"], (None, "risk"))
        if functions.get(part) is None:
            raise ValueError(
                f"{path} was saved with your own {part}, which a file cannot hold; call load(path, {part}=...)."
            )
        risk = measure(functions[part])
    is_alike = np.allclose(fingerprint(require_measure(risk)), stored["values"], rtol=1e-6)
    wide = wide_fingerprint(parse_risk(stored["spec"])) if stored["spec"] else stored["wide_values"]
    if not is_alike or (wide is not None and not same_wide_fingerprint(risk, wide)):
        raise ValueError(f"{path} was saved under {stored['name']}; the measure given, {risk}, has other values.")
    return risk
