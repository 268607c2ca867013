"""A policy's steps as transitions, for a log."""

from collections.abc import Callable

import numpy as np
from gymnasium import Env, spaces

from risk_agents._types import Label
from risk_agents.interop.normalisers import raw_space
from risk_agents.interop.protocols import Environment
from risk_agents.interop.readings import Numbered, SeenValues, numbered_spaces
from risk_agents.interop.spaces import FiniteSpace, spaces_of
from risk_agents.interop.views import EnvView
from risk_agents.mdp.environments import steps_by_model
from risk_agents.sampling.actors import Actor, not_allowed
from risk_agents.sampling.compiled_env import CompiledEnv, new_cursor, take_steps
from risk_agents.sampling.exploration import UNIFORM, EpsilonGreedy, Exploration, as_exploration, is_greedy
from risk_agents.sampling.playing import play, playing
from risk_agents.sampling.transitions import STARTS, TERMINATED, Transitions, restarted

_AT_ONCE = 1 << 16  # steps that are held in lists before they become arrays


def record(
    env: Environment, policy: Exploration | None, n: int, rng: np.random.Generator, deterministic: bool
) -> tuple[Numbered, Numbered, Transitions]:
    """Play a policy for `n` steps, and return the numbered states and actions with the transitions.

    The transitions of one sub-environment come after those of the one before.
    """
    policy = as_exploration(policy)
    if is_greedy(policy):
        raise ValueError("A greedy choice needs an agent; give a policy, or None for uniform actions.")
    action_space = spaces_of(env)[1]
    states, actions = numbered_spaces(raw_space(env), action_space)
    if CompiledEnv.fits(env, policy):
        compiled, no_table = CompiledEnv.of(env, UNIFORM, new_cursor()), np.empty((0, 0))
        parts = [take_steps(compiled, rng, no_table, min(n - done, _AT_ONCE)) for done in range(0, n, _AT_ONCE)]
        return states, actions, Transitions.joined(parts)
    behaviour = None if isinstance(policy, EpsilonGreedy) else policy  # any epsilon below 1 was refused above
    seed = int(rng.integers(2**31 - 2**16))
    with playing(env, behaviour, rng, deterministic) as (view, act):
        view.reset(seed)
        fits_a_table = isinstance(states, FiniteSpace) and isinstance(actions, FiniteSpace)
        keeps_to_masks = behaviour is None or (isinstance(env, Env) and steps_by_model(env))
        if fits_a_table and view.has_mask_method and not keeps_to_masks:
            act = _checking_masks(view, act)
        # A network may take 2.9 in a Box of integers, so a Box's actions are numbered as they come.
        taken = SeenValues(action_space) if isinstance(action_space, spaces.Box) else actions
        records = _transitions(view, act, states.position_finder(), taken.position_finder(), n)
    if isinstance(taken, SeenValues) and isinstance(actions, FiniteSpace):
        positions = actions.find_all(taken.labels if action_space.shape == () else list(map(_as_tuple, taken.labels)))
        if (positions >= 0).all():  # every action was whole after all
            return states, actions, records._replace(action=positions[records.action])
    return states, taken, records


def _as_tuple(label: Label) -> tuple[Label, ...]:
    return label if isinstance(label, tuple) else (label,)


def _checking_masks(view: EnvView, act: Actor) -> Actor:
    """Make an actor raise on a forbidden action, since a tabular agent takes any logged action for an allowed one."""
    find = FiniteSpace.of(view.action_space).position_finder()

    def checked() -> list[object]:
        chosen = act()
        for i, action in enumerate(chosen):
            if not view.ended[i] and find(action) not in (view.allowed(i) or ()):
                raise not_allowed(action, view.observations[i])
        return chosen

    return checked


def _transitions(
    view: EnvView, act: Actor, find_state: Callable[[object], int], find_action: Callable[[object], int], n: int
) -> Transitions:
    """Play `n` steps, and return them as positions, one sub-environment after the other."""
    parts: list[list[Transitions]] = [[] for _ in range(view.size)]
    rows: list[list[float]] = [[] for _ in range(view.size)]  # five numbers a step, in one flat list for speed
    states, left = [0] * view.size, n
    for taken, starts, observations, actions, rewards, reached, terminated, _, _ in play(view, act):
        for i in taken:
            state = find_state(observations[i]) if starts[i] else states[i]
            # After a termination this is a placeholder, which `restarted` replaces by the next start.
            states[i] = state if terminated[i] else find_state(reached[i])
            flags = (STARTS if starts[i] else 0) | (TERMINATED if terminated[i] else 0)
            rows[i] += state, find_action(actions[i]), 0.0 - rewards[i], states[i], flags
            left -= 1
            if not left:
                break
        if not left or len(rows[0]) >= 5 * _AT_ONCE:
            for own, flat in zip(parts, rows, strict=True):
                own.append(Transitions.of(*(flat[column::5] for column in range(5))))
                flat.clear()
        if not left:
            break
    return restarted(Transitions.joined([part for own in parts for part in own]))
