"""A policy in any of the forms that users hold, as a probability for each state and action."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from risk_agents._checks import floats
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.interop.masks import side_by_side
from risk_agents.interop.normalisers import first_observation_normaliser, scaled
from risk_agents.interop.readings import as_values, is_continuous, nearest_actions
from risk_agents.interop.spaces import FiniteSpace
from risk_agents.labels.labels import Labels, named, summarise
from risk_agents.mdp.episodes import n_own_states, own_states
from risk_agents.planning.solution import EpisodeSolution, Solution
from risk_agents.risk.probabilities import as_probabilities, sums_to_one


class SupportsPredict(Protocol):
    """An agent of ours, a Stable-Baselines3 model, or anything else that maps an observation to an action."""

    def predict(self, observation: Label, /) -> object: ...


# An array holds an action position for each state, or (S, A) probabilities.
PolicyLike: TypeAlias = (
    SupportsPredict | Callable[[Label], Label] | Mapping[Label, Label] | Solution | EpisodeSolution | ArrayLike
)


def policy_table(policy: Any, states: Labels, actions: Labels, allowed: Bools) -> Floats:
    """(S, A) probabilities from any `PolicyLike`.

    The row of a state that a dict or an agent does not know is zero, unless the state allows only one action.
    """
    if isinstance(policy, Solution | EpisodeSolution):
        policy = policy.policy
    is_array = not (hasattr(policy, "predict") or isinstance(policy, Mapping) or callable(policy))
    n_own = n_own_states(states)
    if n_own < len(states) and not (is_array and np.shape(policy)[:1] == (len(states),)):
        # The end of an episode needs no choice.
        return np.vstack([policy_table(policy, own_states(states), actions, allowed[:n_own]), allowed[n_own:]])
    if is_array:
        return _from_array(policy, states, actions)

    if hasattr(policy, "predict"):
        chosen = _predicted(policy, states, actions, allowed)
    elif isinstance(policy, Mapping):
        chosen = np.full(len(states), -1)
        for state, action in policy.items():
            if (row := states.find(state)) >= 0:
                chosen[row] = _position(action, states[row], actions)
    else:
        chosen = np.array([_position(policy(state), state, actions) for state in states])
    has_no_choice = allowed.sum(axis=1) == 1
    return _one_hot(np.where((chosen < 0) & has_no_choice, allowed.argmax(axis=1), chosen), len(actions))


def require_complete(table: Floats, states: Labels, actions: Labels, allowed: Bools) -> None:
    """Raise unless the policy takes allowed actions, and only those, in every state."""
    if (undefined := np.flatnonzero(table.sum(axis=1) == 0)).size:
        raise ValueError(f"The policy has no action for {named('state', states.take(undefined))}.")
    if (forbidden := np.argwhere((table > 0) & ~allowed)).size:
        state, action = forbidden[0]
        raise ValueError(
            f"The policy picks action {actions[action]!r} in state {states[state]!r}, where it is not allowed."
        )


def _position(action: Label, state: Label, actions: Labels) -> int:
    if action not in actions:
        raise ValueError(f"The policy picks {action!r} in state {state!r}; the actions are {summarise(actions)}.")
    return actions.index(action)


def _one_hot(chosen: Ints, n_actions: int) -> Floats:
    return np.asarray(chosen[:, None] == np.arange(n_actions), float)


def _from_array(policy: ArrayLike, states: Labels, actions: Labels) -> Floats:
    """The table of a policy that is given as action positions or as probabilities."""
    array = floats("policy", policy) if np.ma.is_masked(policy) else np.asarray(policy)
    shape = len(states), len(actions)
    if array.dtype.kind not in "iufb" or array.shape not in (shape, shape[:1]):
        raise ValueError(
            f"A policy is {len(states)} action positions, probabilities of shape {shape}, a dict "
            f"{{state: action}}, or has predict(); got {type(policy).__name__} of shape {array.shape}."
        )
    if array.ndim == 2:
        return _probabilities(as_probabilities("policy", array), states)
    valid = np.isin(array, np.arange(len(actions)))
    if not valid.all():
        raise ValueError(
            f"The policy gives {array[valid.argmin()]} for state {states[valid.argmin()]!r}, but action "
            f"positions run from 0 to {len(actions) - 1}. For labels, pass a dict {{state: action}}."
        )
    return _one_hot(array.astype(int), len(actions))


def _probabilities(table: Floats, states: Labels) -> Floats:
    valid = (table >= 0).all(axis=1) & sums_to_one(table.sum(axis=1), np.count_nonzero(table, axis=1))
    if not valid.all():
        at = int(valid.argmin())
        raise ValueError(f"The policy's probabilities in state {states[at]!r} must be >= 0 and sum to 1: {table[at]}.")
    return np.asarray(table / table.sum(axis=1, keepdims=True))


def _predicted(model: Any, states: Labels, actions: Labels, allowed: Bools) -> Ints:
    """The action positions that a model's `predict` gives; -1 in the states that it has no advice for."""
    knows = getattr(model, "_knows", lambda state: True)
    chosen = np.full(len(states), -1)
    has_spaces = all(getattr(model, name, None) is not None for name in ("observation_space", "action_space"))
    if not has_spaces or getattr(model, "_log_coding", None):  # it takes and gives labels
        for row, state in enumerate(states):
            if knows(state):
                chosen[row] = _position(ask(model, state, deterministic=True)[0], state, actions)
        return chosen
    if is_continuous(model.observation_space):
        asked, observations = np.ones(len(states), bool), as_values(model.observation_space, states, "state")
    else:
        space = FiniteSpace.of(model.observation_space)
        rows = _positions_in(space, states, "state")
        asked = np.array([knows(state) for state in space.labels_at(rows)])
        observations = space.values(rows[asked])
    if is_network(model):  # one that learned under a normaliser has never seen a raw observation
        observations = scaled(first_observation_normaliser(getattr(model, "env", None)), observations)
    chosen[asked] = _predict_batch(model, observations, actions, allowed[asked])
    return chosen


def _predict_batch(model: Any, observations: Any, actions: Labels, allowed: Bools) -> Ints:
    """Positions in `actions`, or -1 for one that they lack. A continuous action counts as the nearest allowed one."""
    if isinstance(model.action_space, Box) and any(map(is_continuous, (model.observation_space, model.action_space))):
        return nearest_actions(model.action_space, ask(model, observations, deterministic=True)[0], actions, allowed)
    moves = FiniteSpace.of(model.action_space, "action")
    columns = _positions_in(moves, actions, "action")
    options: dict[str, Bools] = {}
    if "action_masks" in keywords_of(model) and not hasattr(model, "_knows") and not allowed.all():
        flags = np.zeros((len(allowed), moves.size), bool)
        flags[:, columns] = allowed
        options["action_masks"] = side_by_side(moves, flags)
    position = np.full(moves.size, -1)
    position[columns] = np.arange(len(columns))
    picked, _ = ask(model, observations, deterministic=True, **options)
    return np.asarray(position[moves.positions(picked).ravel()])


def _positions_in(space: FiniteSpace, labels: Labels, role: str) -> Ints:
    """Each label's position in the policy's space. A `TabularEnv` numbers its labels, whatever they are."""
    positions = space.find_all(labels)
    if positions.min() >= 0:
        return positions
    if space == FiniteSpace("discrete", 0, len(labels)):
        return np.arange(len(labels))
    raise ValueError(f"The policy's spaces do not cover {named(role, labels)}: it has {space.to_gymnasium()}.")


def is_network(policy: object) -> bool:
    """Whether it is a Stable-Baselines3 model that takes the environment's own observations, in batches."""
    is_theirs = any(kind.__module__.startswith("stable_baselines3") for kind in type(policy).__mro__)
    return is_theirs and not getattr(policy, "_log_coding", None)


@functools.lru_cache(maxsize=64)
def _keywords(predict: Callable[..., object], n_leading: int) -> frozenset[str]:
    parameters = list(inspect.signature(predict).parameters.values())
    names = {each.name for each in parameters[n_leading:]}
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        names.add("deterministic")
    return frozenset(names)


def keywords_of(model: SupportsPredict) -> frozenset[str]:
    """The keywords that `model.predict` takes after the observation, which may itself be called `state`."""
    if inspect.ismethod(model.predict):
        return _keywords(model.predict.__func__, 2)  # the function, so that the cache keeps no model alive
    return _keywords(model.predict, 1)


def ask(model: Any, observation: object, **offered: object) -> tuple[Any, Any]:
    """The action and the recurrent state from a `predict`, which gets as many of the keywords as it takes."""
    keywords = keywords_of(model)
    answer = model.predict(observation, **{name: value for name, value in offered.items() if name in keywords})
    return answer if isinstance(answer, tuple) else (answer, None)
