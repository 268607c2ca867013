"""A trajectory through a built-in environment, in compiled code."""

from typing import Any, NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel, prefetch
from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.spaces import Spaces
from risk_agents.interop.wrappers import is_inert, time_limit, wrappers_of
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.model import alias_of, is_episodic, outcomes_of
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.mdp.sampling import Alias, build_alias, cost_of, draw, split_uniform
from risk_agents.sampling.exploration import UNIFORM, EpsilonGreedy, epsilon_at
from risk_agents.sampling.transitions import STARTS, Transitions

STATE, ELAPSED, STEPS = range(3)  # the entries of a cursor


def new_cursor() -> Ints:
    """Return the cursor of a new trajectory: its state (-1 before a start), the episode's steps, and all its steps."""
    return np.array([-1, 0, 0], np.int64)


class CompiledEnv(NamedTuple):
    """A built-in environment as arrays for the kernels, with epsilon's schedule and the trajectory's cursor."""

    model: Outcomes
    outcomes: Alias
    starts: Alias
    horizon: int  # 0 for no time limit
    schedule: tuple[float, float, float]
    cursor: Ints

    @staticmethod
    def fits(env: Any, exploration: object) -> bool:
        """Whether sampling the model is the same as stepping the environment with this exploration."""
        if not (isinstance(exploration, EpsilonGreedy) and hasattr(env, "unwrapped") and hasattr(env.unwrapped, "mdp")):
            return False
        return all(map(is_inert, wrappers_of(env))) and steps_by_model(env) and not is_episodic(env.unwrapped.mdp)

    @classmethod
    def of(cls, env: Any, exploration: EpsilonGreedy, cursor: Ints) -> "CompiledEnv":
        """The trajectory goes on from `cursor`, which is updated in place."""
        mdp, start = env.unwrapped.mdp, np.array(env.unwrapped.start_probs, float)
        starts = build_alias(np.array([0, len(start)], np.int64), start)
        horizon = time_limit(env)
        if cursor[STATE] >= len(start) or 0 < horizon <= cursor[ELAPSED]:
            cursor[STATE] = -1  # it was left in another environment, and has no meaning in this one
        return cls(outcomes_of(mdp), alias_of(mdp), starts, horizon, exploration._schedule(), cursor)


def known_mask(env: Any, spaces: Spaces) -> Bools:
    """Return the allowed pairs as far as they are known without a step. Only a built-in environment tells them."""
    return np.asarray(env.unwrapped.mdp.mask) if CompiledEnv.fits(env, UNIFORM) else np.ones(spaces.shape, bool)


@inlined
def take_step(compiled_env: CompiledEnv, q: Floats, uniform: float, noise: float) -> tuple[int, int, float, int]:
    """One epsilon-greedy transition: state, action, cost and next state.

    `uniform` picks the action and `noise` the outcome. A start takes the low bits of `noise`, so that every step
    uses two draws and batching changes nothing.
    """
    model, cursor = compiled_env.model, compiled_env.cursor
    state = cursor[STATE]
    if state < 0:
        state, cursor[ELAPSED] = draw(compiled_env.starts, 0, noise * 2**24 % 1.0), 0
    first = model.first_pair[np.uint32(state)]
    count = model.first_pair[np.uint32(state + 1)] - first
    epsilon = epsilon_at(compiled_env.schedule, cursor[STEPS])
    if epsilon == 1:
        pair = first + split_uniform(uniform, count)[0]  # the usual case, which needs no division
    elif uniform < epsilon:
        pair = first + min(int(uniform / epsilon * count), count - 1)
    else:
        pair = first
        for other in range(first + 1, first + count):
            if q[state, model.action[other]] < q[state, model.action[pair]]:
                pair = other
    prefetch(model.next_state, compiled_env.outcomes.first[np.uint32(pair)])
    row = draw(compiled_env.outcomes, pair, noise)
    following = model.next_state[np.uint64(row)]
    cursor[ELAPSED] += 1
    cursor[STEPS] += 1
    cursor[STATE] = -1 if cursor[ELAPSED] == compiled_env.horizon else following
    return state, model.action[np.uint32(pair)], cost_of(model, pair, row), following


@kernel
def _take_steps(compiled_env: CompiledEnv, q: Floats, draws: Floats, out: Transitions) -> None:
    for i in range(len(out.cost)):
        out.flags[i] = STARTS if compiled_env.cursor[STATE] < 0 else 0
        step = take_step(compiled_env, q, draws[i, 0], draws[i, 1])
        out.state[i], out.action[i], out.cost[i], out.next_state[i] = step


def take_steps(compiled_env: CompiledEnv, rng: np.random.Generator, q: Floats, n: int) -> Transitions:
    """Return the next `n` transitions. A greedy action minimises `q`."""
    out = Transitions.empty(n)
    _take_steps(compiled_env, q, rng.random((n, 2)), out)
    return out
