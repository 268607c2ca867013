"""One view of a policy in any form: a function from the view of an environment to each sub-environment's action."""

import copy
import functools
import math
import os
import reprlib
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from risk_agents._types import Floats
from risk_agents.interop.masks import MaskReader, mask_key, side_by_side
from risk_agents.interop.normalisers import observation_normalisers, raw_space, scaled
from risk_agents.interop.readings import from_readings
from risk_agents.interop.spaces import FiniteSpace, table_spaces
from risk_agents.interop.views import EnvView, stacked
from risk_agents.interop.wrappers import has_attribute, n_sub_environments, sub_environments
from risk_agents.mdp.environments import steps_by_model, why_no_model
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP
from risk_agents.planning.policies import ask, is_network, keywords_of, policy_table
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.sampling.cost_so_far import SoFar, so_far_for

Actor = Callable[[], list[Any]]  # None for a sub-environment that awaits its reset
Choose = Callable[[int], Any]  # from a sub-environment's index to its action
_MOST_LISTED = 100_000  # joint actions; of more, a random one is drawn part by part


def learned_under(policy: Any, env: Any) -> list[Any]:
    """For each sub-environment, the normaliser whose observations the policy expects. Empty for raw ones.

    A function, and a model that does not know what it learned on, get the observations as `env` gives them.
    """
    given, is_model = observation_normalisers(env), hasattr(policy, "predict")
    if hasattr(policy, "_knows") or not (is_model or callable(policy)):  # a table
        return []
    if is_network(policy) and getattr(policy, "env", None) is not None:
        own = observation_normalisers(policy.env)
        is_out_of_reach = not own and has_attribute(policy.env, "obs_rms")
        return given if is_out_of_reach or own == given else own[:1] * n_sub_environments(env)
    was_scaled = getattr(policy, "_learned_on_scaled", None)
    if was_scaled and not given and not has_attribute(env, "obs_rms"):
        raise ValueError(
            "The agent learned on normalised observations, but was loaded without its normaliser. Load it with its "
            "environment, as in load(path, env=VecNormalize.load(...))."
        )
    return [] if was_scaled is False else given


def actor_of(
    policy: Any,
    view: EnvView,
    normalisers: list[Any],
    rng: np.random.Generator,
    deterministic: bool,
    period: int | None = None,
) -> Actor:
    """`normalisers` scale the view's observations for the policy, one for each sub-environment.

    A policy that takes the cost so far gets it by its own `period`, or if it names none, by this one.
    """

    def seen(index: int) -> Any:
        return scaled(normalisers[index], view.observations[index]) if normalisers else view.observations[index]

    checked = _action_checker(view.action_space)
    if isinstance(policy, str | os.PathLike | type):
        raise TypeError(f"{policy!r} is no policy. Load or make the agent first.")
    if hasattr(policy, "_for_model") and any(map(steps_by_model, sub_environments(view.env))):
        policy = policy._for_model(sub_environments(view.env)[0].unwrapped.mdp)
    if is_network(policy) or hasattr(policy, "_is_learned"):
        return _in_batches(policy, view, seen, checked, deterministic, so_far_for(policy, view, period))
    if hasattr(policy, "predict"):
        predict = _one_at_a_time(policy, view, seen, deterministic, so_far_for(policy, view, period))
        return for_each(view, lambda index: checked(predict(index)))
    if callable(policy):
        so_far = so_far_for(policy, view, period)
        return for_each(view, lambda index: checked(policy(seen(index), **so_far(index))))
    return for_each(view, _uniform(view, rng) if policy is None else _looking_up(policy, view, rng))


def for_each(view: EnvView, choose: Choose) -> Actor:
    if view.size == 1:
        return lambda: [None if view.ended[0] else choose(0)]
    return lambda: [None if ended else choose(index) for index, ended in enumerate(view.ended)]


def not_allowed(action: Any, state: Any) -> ValueError:
    return ValueError(f"The policy picks action {action!r} in state {state!r}, where it is not allowed.")


def _uniform_draws(rng: np.random.Generator) -> Iterator[float]:
    """Drawn in blocks, which is several times as fast."""
    while True:
        yield from rng.random(256).tolist()


def _action_checker(space: Any) -> Callable[[Any], Any]:
    """Many an environment would take -1 or 0.7 for some discrete action, and say nothing.

    A `Box` gets its shape and type, but 2.9 in a `Box` of integers passes as it is, as it does in learning.
    """
    discrete = range(int(space.start), int(space.start + space.n)) if isinstance(space, spaces.Discrete) else None

    def checked(action: Any) -> Any:
        if discrete is not None:
            if type(action) is int and action in discrete:
                return action
            value = action.item() if getattr(action, "size", 0) == 1 else action
            if isinstance(value, int | float) and value % 1 == 0 and int(value) in discrete:
                return int(value)
        elif action is not None and space.shape is None:
            return action
        elif action is not None and np.size(action) == math.prod(space.shape):
            values = np.asarray(action).reshape(space.shape)
            return values if space.dtype.kind != "f" and (values % 1).any() else values.astype(space.dtype)
        raise ValueError(f"{reprlib.repr(action)} is no action of {space}.")

    return checked


def _in_batches(
    model: Any, view: EnvView, seen: Choose, checked: Callable[[Any], Any], deterministic: bool, so_far: SoFar
) -> Actor:
    takes_masks, state = "action_masks" in keywords_of(model), None

    def act() -> list[Any]:
        nonlocal state
        if all(view.ended):
            return [None] * view.size
        # The recurrent state has a row for each sub-environment, so one that awaits its reset needs a stand-in.
        rows = [view.ended.index(False) if ended else index for index, ended in enumerate(view.ended)]
        masks = [_flat_mask(view, index) for index in rows] if takes_masks else [None]
        actions, state = ask(
            model,
            stacked(view.observation_space, list(map(seen, rows))),
            state=state,
            episode_start=np.array(view.starts),
            deterministic=deterministic,
            action_masks=None if masks[0] is None else np.array(masks, bool),
            **so_far(rows),
        )
        return list(map(checked, actions))

    return act


def _one_at_a_time(model: Any, view: EnvView, seen: Choose, deterministic: bool, so_far: SoFar) -> Choose:
    is_tabular, states = hasattr(model, "_knows"), [None] * view.size
    # A mask that a tabular agent was not told to read would make a better policy of it than it is.
    is_unread = hasattr(model, "_explorer") and not (view.has_mask_method or model._explorer.mask_from_info)
    takes_masks = "action_masks" in keywords_of(model) and not is_unread
    known: dict[tuple[int, bytes], Any] = {}

    def predict(index: int) -> Any:
        starts = view.starts[index]
        action, states[index] = ask(
            model,
            seen(index),
            state=None if starts else states[index],
            episode_start=np.array([starts]),
            deterministic=deterministic,
            action_masks=(_joint_mask if is_tabular else _flat_mask)(view, index) if takes_masks else None,
            **so_far(index),
        )
        return action

    def remembered(index: int) -> Any:
        key = int(view.observations[index]), mask_key(view.mask(index))
        if key not in known:
            known[key] = predict(index)
        return known[key]

    # Our own `predict` is a table, and asking it takes several times as long as a step of a built-in task.
    is_table = deterministic and is_tabular and model.predict.__module__.startswith("risk_agents.")
    return remembered if is_table and isinstance(view.observation_space, spaces.Discrete) else predict


def _flat_mask(view: EnvView, index: int) -> Any:
    """In sb3-contrib's form."""
    if (mask := view.mask(index)) is None or isinstance(view.action_space, spaces.Box):
        return mask
    reader = view.mask_readers[index]
    n_flags = sum(part.size for part in reader.actions.parts) or reader.actions.size
    if type(reader) is MaskReader and isinstance(mask, np.ndarray | list) and len(mask) == n_flags:
        return mask  # whose joint actions may be too many to list
    return side_by_side(reader.actions, reader(mask).ravel())


def _joint_mask(view: EnvView, index: int) -> Any:
    """For our tabular agents, which can be told the joint actions. None if all are allowed."""
    if (allowed := view.allowed(index)) is None or len(allowed) == (actions := view.mask_readers[index].actions).size:
        return None
    if actions.parts:
        return set(map(actions.label, allowed))
    flags = np.zeros(actions.size, bool)
    flags[allowed] = True
    return flags


def _uniform(view: EnvView, rng: np.random.Generator) -> Choose:
    try:
        actions = FiniteSpace.of(view.action_space, "action")
    except (TypeError, ValueError):
        actions = None
    if actions is None or actions.size > _MOST_LISTED:
        return _sampling(view, rng)
    value, draws = actions.value_finder(), _uniform_draws(rng)

    def choose(index: int) -> Any:
        allowed = view.allowed(index)
        if allowed is None:
            return value(int(next(draws) * actions.size))
        if not allowed:
            raise ValueError(f"The action mask allows nothing in state {view.observations[index]!r}.")
        return value(allowed[int(next(draws) * len(allowed))])

    return choose


def _sampling(view: EnvView, rng: np.random.Generator) -> Choose:
    space = copy.deepcopy(view.action_space)
    space.seed(int(rng.integers(2**31)))

    def choose(index: int) -> Any:
        if isinstance(space, spaces.Box) or view.mask(index) is None:
            return space.sample()
        actions, flags = view.mask_readers[index].actions, np.asarray(_flat_mask(view, index), bool)
        parts = actions.parts or (actions,)
        pieces = np.split(flags, np.cumsum([part.size for part in parts])[:-1])
        values = [part.start + rng.choice(np.flatnonzero(piece)) for part, piece in zip(parts, pieces, strict=True)]
        return from_readings(space, np.array(values))

    return choose


def _looking_up(table: Any, view: EnvView, rng: np.random.Generator) -> Choose:
    """For a dict, an array or a `Solution`."""
    try:
        states, actions = table_spaces(raw_space(view.env), view.action_space)
    except (TypeError, ValueError):
        raise TypeError(
            "No table fits these spaces, so the policy must be a function, have `predict`, or be None."
        ) from None
    first = next(iter(sub_environments(view.env)), None)  # whose model says which states a `Solution` is for
    levels = np.cumsum(_table_over_space(table, first, states, actions), axis=1)
    find, value, draws = states.position_finder(), actions.value_finder(), _uniform_draws(rng)
    row_of = functools.lru_cache(_MOST_LISTED)(lambda state: levels[state].tolist())

    def choose(index: int) -> Any:
        row = row_of(state := find(view.observations[index]))
        if not row[-1]:
            raise ValueError(f"The policy has no action for state {states.label(state)!r}.")
        return value(bisect_right(row, next(draws) * row[-1]))

    return choose


def _table_over_space(policy: Any, env: Any, observations: FiniteSpace, actions: FiniteSpace) -> Floats:
    """An array may cover the whole space, or the reachable states of the environment's model."""
    states = observations.labels
    given = policy.policy if isinstance(policy, Solution | EpisodeSolution) else policy
    if not isinstance(given, Mapping) and np.shape(given)[:1] != (len(states),) and why_no_model(env) is None:
        ended = MDP.from_env(env, episodic=True).states
        states = own_states(ended)
        if np.shape(given)[:1] == (len(ended),):
            given = np.asarray(given)[:-1]
    table = np.zeros((observations.size, actions.size))
    allowed = np.ones((len(states), actions.size), bool)
    table[observations.labels.find_all(states)] = policy_table(given, states, actions.labels, allowed)
    return table
