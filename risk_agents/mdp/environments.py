"""Reading a model out of an environment, when that is sure to be the model that `step` follows."""

import copy
from collections.abc import Callable, Mapping, Sized
from typing import Any

import gymnasium as gym
import numpy as np

from risk_agents._types import Floats
from risk_agents.interop.protocols import Environment
from risk_agents.interop.restart_cost import RestartCost, has_restart_cost, restart_cost_of
from risk_agents.interop.spaces import finite_spaces
from risk_agents.interop.wrappers import keeps_dynamics, step_owner, wrappers_of
from risk_agents.labels.labels import Labels
from risk_agents.mdp.arrays import Parts
from risk_agents.mdp.episodes import restarting, with_end
from risk_agents.mdp.outcomes import FORBIDDING, Rows
from risk_agents.mdp.structure import reachable, restricted

_MOST_RESETS = 1000


def steps_by_model(env: Environment) -> bool:
    """Whether the bare environment promises to draw every step from its `mdp` and `start_probs`."""
    owner = step_owner(env)
    return owner is not None and bool(vars(owner).get("_steps_by_model"))


def _has_toy_text_table(bare: object) -> bool:
    """Whether `P[state][action]` lists (probability, next state, reward, terminated), and is not another `P`."""
    outcome = _first_entry(_first_entry(_first_entry(getattr(bare, "P", None))))
    if not isinstance(outcome, list | tuple) or len(outcome) != 4:
        return False
    terminated = outcome[3]
    return isinstance(terminated, int | np.bool_ | np.integer) and terminated in (0, 1)


def _first_entry(container: object) -> object:
    """The first entry of a mapping or a list that is itself a container and not empty; else None."""
    if isinstance(container, Mapping):
        container = list(container.values())
    if not isinstance(container, list | tuple):
        return None
    return next((entry for entry in container if isinstance(entry, Sized) and len(entry)), None)


def why_no_model(env: object) -> str | None:
    """Why the environment's model cannot be read; None if it can."""
    if not isinstance(env, gym.Env):
        return f"{type(env).__name__} is not a single Gymnasium environment"
    bare = env.unwrapped
    if not _has_toy_text_table(bare) and not hasattr(bare, "_steps_by_model"):
        return f"{type(bare).__name__} has no model (a TabularEnv's `mdp`, or a toy-text `P`)"
    for wrapper in wrappers_of(env):
        if not keeps_dynamics(wrapper) and type(wrapper) is not RestartCost:
            return f"the wrapper {type(wrapper).__name__} may change what the model says"
    if steps_by_model(env):
        return None
    toy_text = [cls for cls in type(bare).__mro__ if cls.__module__.startswith("gymnasium.envs.")]
    if not _has_toy_text_table(bare) or (toy_text and step_owner(env) not in toy_text):
        return f"{type(bare).__name__} overrides `step`, `reset` or `action_masks`, so its model may not hold"
    if getattr(bare, "fickle_passenger", False):
        return "Taxi's fickle_passenger is not part of its table `P`"
    return None


def from_env(env: Any, rows_of: Callable[[Any], Rows], episodic: bool | None) -> tuple[Parts, Floats]:
    """The parts for `MDP.from_env`, and the chance of starting in each state.

    `rows_of` reads the `mdp` of a `TabularEnv`. It is passed in, since the file that defines it imports this one.
    """
    observations, actions = finite_spaces(env)
    if reason := why_no_model(env):
        raise ValueError(f"Cannot read a model from this environment: {reason}. Learn from its steps instead.")
    bare, states = env.unwrapped, observations.labels
    end = len(states)  # the position that a terminating step leads to
    if steps_by_model(env):
        rows, start = rows_of(bare.mdp), bare.start_probs
    else:
        rows, start = _toy_text_rows(bare.P, states, actions.labels), _start_probs(bare, states)
    pair = rows.state.astype(np.int64) * actions.size + rows.action
    forbidden_pairs = pair[(rows.prob > 0) & (rows.cost >= FORBIDDING)]
    possible = (rows.prob > 0) & ~np.isin(pair, forbidden_pairs)
    kept = reachable(end + 1, rows.state[possible], rows.next_state[possible], np.flatnonzero(start))
    if episodic is None:
        episodic = bool(kept[end]) and not has_restart_cost(env)
    if restart_cost := restart_cost_of(env):
        rows = rows._replace(cost=rows.cost + restart_cost * (rows.next_state == end))
    if episodic:
        states, rows = with_end(states, rows.take(rows.state < end))
    elif rows.next_state.max() == end:
        rows = restarting(rows, start)
    kept[end] = episodic
    return (states.take(np.flatnonzero(kept)), actions.labels, restricted(rows, kept)), start[kept[:end]]


def _start_probs(bare: gym.Env[Any, Any], states: Labels) -> Floats:
    """A toy-text environment's start distribution. Without one, seeded resets must all give the same state."""
    if hasattr(bare, "initial_state_distrib"):
        return np.asarray(bare.initial_state_distrib, float)
    probe = copy.deepcopy(bare)
    starts = {states.index(probe.reset(seed=seed)[0]) for seed in range(_MOST_RESETS)}
    if len(starts) > 1:
        raise ValueError(
            f"{type(bare).__name__} starts in several states; give their probabilities as `initial_state_distrib`."
        )
    return np.asarray(np.arange(len(states)) == starts.pop(), float)


def _toy_text_rows(table: Any, states: Labels, actions: Labels) -> Rows:
    """The rows of a toy-text table `P`. A step that terminates leads to the position past the last state."""
    rows = []
    for s, state in enumerate(states):
        if isinstance(table, dict) and state not in table:
            continue
        for a, action in enumerate(actions):
            if isinstance(table[state], dict) and action not in table[state]:
                continue
            for prob, next_state, reward, terminated in table[state][action]:
                y = len(states) if terminated else states.index(next_state)
                rows.append((s, a, y, float(prob), 0.0 - reward))
    return Rows(*map(np.array, zip(*rows, strict=True)))
