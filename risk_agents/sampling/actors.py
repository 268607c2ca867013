"""Any form of policy as an `Actor`: a function that gives the next action of each sub-environment in a view.

The agents and the policies for a total stand in later layers, so they are recognised by their attributes.
"""

import copy
import functools
import inspect
import math
import os
import reprlib
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from risk_agents._types import Bools, Floats, Label
from risk_agents.interop.masks import MaskReader, mask_key, side_by_side
from risk_agents.interop.normalisers import Normaliser, observation_normalisers, raw_space, scaled
from risk_agents.interop.protocols import Environment
from risk_agents.interop.readings import from_readings
from risk_agents.interop.spaces import FiniteSpace, table_spaces
from risk_agents.interop.views import EnvView, Step, stacked
from risk_agents.interop.wrappers import has_attribute, n_sub_environments, sub_environments
from risk_agents.mdp.environments import steps_by_model, why_no_model
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP
from risk_agents.planning.policies import PolicyLike, ask, is_network, keywords_of, policy_table
from risk_agents.planning.solution import EpisodeSolution, Solution

Actor = Callable[[], list[Any]]  # the action is None for a sub-environment that awaits its reset
Choose = Callable[[int], object]  # from a sub-environment's index to its action
# From a sub-environment's index, or a list of indices, to the keywords `cost_so_far` and `step` for a policy.
SoFar = Callable[[int | list[int]], dict[str, ArrayLike]]
_MOST_LISTED = 100_000  # with more joint actions, a random one is drawn part by part


def _is_tabular_agent(policy: object) -> bool:
    return hasattr(policy, "_knows")


def _is_learned_total_policy(policy: object) -> bool:
    return hasattr(policy, "_is_learned")


def expected_normalisers(policy: PolicyLike | None, env: Environment) -> list[Normaliser]:
    """Return, for each sub-environment, the normaliser whose observations the policy expects. Empty means raw ones.

    A function, and a model that does not know what it learned on, get the observations as `env` gives them.
    """
    is_table = not (hasattr(policy, "predict") or callable(policy))
    if is_table or _is_tabular_agent(policy):
        return []
    given, training_env = observation_normalisers(env), getattr(policy, "env", None)
    if is_network(policy) and training_env is not None:
        own = observation_normalisers(training_env)
        is_in_other_process = not own and has_attribute(training_env, "obs_rms")
        if is_in_other_process or own == given:
            return given
        return own[:1] * n_sub_environments(env)
    was_scaled = getattr(policy, "_learned_on_scaled", None)
    if was_scaled and not given and not has_attribute(env, "obs_rms"):
        raise ValueError(
            "The agent learned on normalised observations, but was loaded without its normaliser. Load it with its "
            "environment, as in load(path, env=VecNormalize.load(...))."
        )
    return [] if was_scaled is False else given


def actor_of(
    policy: PolicyLike | None,
    view: EnvView,
    normalisers: list[Normaliser],
    rng: np.random.Generator,
    deterministic: bool,
    period: int | None = None,
) -> Actor:
    """Return the actor that plays `policy` in `view`. Without a policy, it takes uniformly random actions.

    `normalisers` scale the view's observations for the policy, one for each sub-environment. A policy that takes the
    cost so far gets it by its own `period`, or by this one if it has none.
    """
    if isinstance(policy, str | os.PathLike | type):
        raise TypeError(f"{policy!r} is no policy. Load or make the agent first.")
    if policy is None:
        return for_each(view, _uniform_choice(view, rng))
    envs = sub_environments(view.env)
    if hasattr(policy, "_for_model") and any(map(steps_by_model, envs)):
        policy = policy._for_model(envs[0].unwrapped.mdp)
    if not (hasattr(policy, "predict") or callable(policy)):
        return for_each(view, _table_choice(policy, view, rng))

    def observe(index: int) -> object:
        return scaled(normalisers[index], view.observations[index]) if normalisers else view.observations[index]

    checked, so_far = _action_checker(view.action_space), _track_cost_so_far(policy, view, period)
    if is_network(policy) or _is_learned_total_policy(policy):
        return _batch_actor(policy, view, observe, checked, deterministic, so_far)
    if callable(policy) and not hasattr(policy, "predict"):
        return for_each(view, lambda index: checked(policy(observe(index), **so_far(index))))
    predict = _predicted_choice(policy, view, observe, deterministic, so_far)
    return for_each(view, lambda index: checked(predict(index)))


def for_each(view: EnvView, choose: Choose) -> Actor:
    """Return the actor that calls `choose` for each sub-environment that does not await its reset."""
    if view.size == 1:
        return lambda: [None if view.ended[0] else choose(0)]
    return lambda: [None if ended else choose(index) for index, ended in enumerate(view.ended)]


def not_allowed(action: object, state: Label) -> ValueError:
    return ValueError(f"The policy picks action {action!r} in state {state!r}, where it is not allowed.")


def _uniform_draws(rng: np.random.Generator) -> Iterator[float]:
    """Yield draws from [0, 1). Making them in blocks is several times as fast."""
    while True:
        yield from rng.random(256).tolist()


def _action_checker(space: Any) -> Callable[[Any], Any]:
    """Return a function that gives an action the shape and type of the space, or raises if it is no action.

    Many environments would silently take -1 or 0.7 for some discrete action. A value such as 2.9 in a `Box` of integers
    passes unchanged, as it does in learning.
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


def _batch_actor(
    model: Any,
    view: EnvView,
    observe: Callable[[int], object],
    checked: Callable[[object], object],
    deterministic: bool,
    so_far: SoFar,
) -> Actor:
    """Return an actor that calls `model.predict` once for all sub-environments."""
    takes_masks, state = "action_masks" in keywords_of(model), None

    def act() -> list[object]:
        nonlocal state
        if all(view.ended):
            return [None] * view.size
        # The recurrent state has a row for each sub-environment, so one that awaits its reset needs a stand-in.
        rows = [view.ended.index(False) if ended else index for index, ended in enumerate(view.ended)]
        masks = [_flat_mask(view, index) for index in rows] if takes_masks else [None]
        actions, state = ask(
            model,
            stacked(view.observation_space, list(map(observe, rows))),
            state=state,
            episode_start=np.array(view.starts),
            deterministic=deterministic,
            action_masks=None if masks[0] is None else np.array(masks, bool),
            **so_far(rows),
        )
        return list(map(checked, actions))

    return act


def _predicted_choice(
    model: Any, view: EnvView, observe: Callable[[int], object], deterministic: bool, so_far: SoFar
) -> Choose:
    """Return a choice that calls `model.predict` for one sub-environment at a time."""
    is_tabular = _is_tabular_agent(model)
    mask_of = _joint_mask if is_tabular else _flat_mask
    # A tabular agent that learned without the masks in the info would look better than it is if it got them here.
    ignores_masks = hasattr(model, "_explorer") and not (view.has_mask_method or model._explorer.mask_from_info)
    takes_masks = "action_masks" in keywords_of(model) and not ignores_masks
    states = [None] * view.size
    cache: dict[tuple[int, bytes], object] = {}

    def predict(index: int) -> object:
        starts = view.starts[index]
        action, states[index] = ask(
            model,
            observe(index),
            state=None if starts else states[index],
            episode_start=np.array([starts]),
            deterministic=deterministic,
            action_masks=mask_of(view, index) if takes_masks else None,
            **so_far(index),
        )
        return action

    def cached_predict(index: int) -> object:
        key = int(view.observations[index]), mask_key(view.mask(index))
        if key not in cache:
            cache[key] = predict(index)
        return cache[key]

    # Our own `predict` reads a table, and calling it takes several times as long as a step of a built-in task.
    is_table = deterministic and is_tabular and model.predict.__module__.startswith("risk_agents.")
    return cached_predict if is_table and isinstance(view.observation_space, spaces.Discrete) else predict


def _flat_mask(view: EnvView, index: int) -> object:
    """Return a sub-environment's mask in sb3-contrib's form, or None."""
    if (mask := view.mask(index)) is None or isinstance(view.action_space, spaces.Box):
        return mask
    reader = view.mask_readers[index]
    n_flags = sum(part.size for part in reader.actions.parts) or reader.actions.size
    if type(reader) is MaskReader and isinstance(mask, np.ndarray | list) and len(mask) == n_flags:
        return mask  # it has that form already, and its joint actions may be too many to list
    return side_by_side(reader.actions, reader(mask).ravel())


def _joint_mask(view: EnvView, index: int) -> set[Label] | Bools | None:
    """Return a sub-environment's mask by joint action, as our tabular agents take it, or None if all are allowed."""
    allowed = view.allowed(index)
    if allowed is None:
        return None
    actions = view.mask_readers[index].actions
    if len(allowed) == actions.size:
        return None
    if actions.parts:
        return set(map(actions.label, allowed))
    flags = np.zeros(actions.size, bool)
    flags[allowed] = True
    return flags


def _uniform_choice(view: EnvView, rng: np.random.Generator) -> Choose:
    """Return a uniformly random choice among the allowed actions."""
    try:
        actions = FiniteSpace.of(view.action_space, "action")
    except (TypeError, ValueError):
        actions = None
    if actions is None or actions.size > _MOST_LISTED:
        return _sampled_choice(view, rng)
    value, draws = actions.value_finder(), _uniform_draws(rng)

    def choose(index: int) -> object:
        allowed = view.allowed(index)
        if allowed is None:
            return value(int(next(draws) * actions.size))
        if not allowed:
            raise ValueError(f"The action mask allows nothing in state {view.observations[index]!r}.")
        return value(allowed[int(next(draws) * len(allowed))])

    return choose


def _sampled_choice(view: EnvView, rng: np.random.Generator) -> Choose:
    """Return a random choice from a space that is too large to list. Under a mask, each part is drawn by itself."""
    space = copy.deepcopy(view.action_space)
    space.seed(int(rng.integers(2**31)))

    def choose(index: int) -> object:
        if isinstance(space, spaces.Box) or view.mask(index) is None:
            return space.sample()
        actions, flags = view.mask_readers[index].actions, np.asarray(_flat_mask(view, index), bool)
        parts = actions.parts or (actions,)
        pieces = np.split(flags, np.cumsum([part.size for part in parts])[:-1])
        values = [part.start + rng.choice(np.flatnonzero(piece)) for part, piece in zip(parts, pieces, strict=True)]
        return from_readings(space, np.array(values))

    return choose


def _table_choice(table: PolicyLike, view: EnvView, rng: np.random.Generator) -> Choose:
    """Return the choice of a dict, an array or a `Solution`."""
    try:
        states, actions = table_spaces(raw_space(view.env), view.action_space)
    except (TypeError, ValueError):
        raise TypeError(
            "No table fits these spaces, so the policy must be a function, have `predict`, or be None."
        ) from None
    first = next(iter(sub_environments(view.env)), None)  # its model says which states a `Solution` is for
    cumulative = np.cumsum(_table_over_space(table, first, states, actions), axis=1)
    find, value, draws = states.position_finder(), actions.value_finder(), _uniform_draws(rng)
    row_of = functools.lru_cache(_MOST_LISTED)(lambda state: cumulative[state].tolist())

    def choose(index: int) -> object:
        state = find(view.observations[index])
        row = row_of(state)
        if not row[-1]:
            raise ValueError(f"The policy has no action for state {states.label(state)!r}.")
        return value(bisect_right(row, next(draws) * row[-1]))

    return choose


def _table_over_space(policy: Any, env: Any, observations: FiniteSpace, actions: FiniteSpace) -> Floats:
    """Return the policy's probabilities for every state and action of the spaces.

    An array may cover the whole observation space, or only the reachable states of the environment's model.
    """
    states = observations.labels
    given = policy.policy if isinstance(policy, Solution | EpisodeSolution) else policy
    if not isinstance(given, Mapping) and np.shape(given)[:1] != (len(states),) and why_no_model(env) is None:
        with_end = MDP.from_env(env, episodic=True).states
        states = own_states(with_end)
        if np.shape(given)[:1] == (len(with_end),):
            given = np.asarray(given)[:-1]
    table = np.zeros((observations.size, actions.size))
    allowed = np.ones((len(states), actions.size), bool)
    table[observations.labels.find_all(states)] = policy_table(given, states, actions.labels, allowed)
    return table


def _track_cost_so_far(policy: object, view: EnvView, period: int | None) -> SoFar:
    """Count the cost and the steps since the start of the episode or period, if the policy takes them."""
    names = _so_far_keywords(policy)
    if not names:
        return lambda _: {}
    period = getattr(policy, "period", period)
    costs, steps = np.zeros(view.size), np.zeros(view.size, int)

    def count(step: Step) -> Step:
        for i in step.taken:
            costs[i] -= step.rewards[i]
            steps[i] += 1
            if steps[i] == period:
                costs[i] = steps[i] = 0
        return step

    def keywords(which: int | list[int]) -> dict[str, ArrayLike]:
        if not period:
            costs[view.starts] = steps[view.starts] = 0
        return {name: each[which] for name, each in (("cost_so_far", costs), ("step", steps)) if name in names}

    if _is_learned_total_policy(policy):  # it gets the rewards that it learned on, before any correction
        view.corrections.insert(0, count)
    else:
        view.corrections.append(count)
    return keywords


def _so_far_keywords(policy: Any) -> set[str]:
    """Return which of `cost_so_far` and `step` the policy takes.

    A `step` with a default may mean something else, such as a size, so it counts only beside `cost_so_far`.
    """
    try:
        parameters = list(inspect.signature(getattr(policy, "predict", policy)).parameters.values())[1:]
    except (TypeError, ValueError):  # a built-in function
        return set()
    taken = [each for each in parameters if each.name in ("cost_so_far", "step")]
    if any(each.name == "cost_so_far" or each.default is each.empty for each in taken):
        return {each.name for each in taken}
    return set()
