"""A trajectory through a built-in environment, in compiled code."""

from typing import Any, NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel, prefetch
from risk_agents._types import Floats, Ints
from risk_agents.experience.exploration import EpsilonGreedy, compiled_epsilon_at
from risk_agents.experience.transitions import Transitions
from risk_agents.interop.wrappers import is_inert, time_limit, wrappers_of
from risk_agents.mdp.environments import steps_by_model
from risk_agents.mdp.outcomes import Outcomes
from risk_agents.mdp.sampling import Alias, build_alias, cost_of, draw, spread

STATE, ELAPSED, STEPS = range(3)


def new_place() -> Ints:
    """Where a trajectory stands: its state (-1 before a start), the episode's steps, and all steps."""
    return np.array([-1, 0, 0], np.int64)


class Walker(NamedTuple):
    model: Outcomes
    outcomes: Alias
    starts: Alias
    horizon: int  # 0 for no time limit
    schedule: tuple[float, float, float]
    place: Ints

    @staticmethod
    def fits(env: Any, exploration: Any) -> bool:
        """Whether walking the model is the same as stepping the environment."""
        plain = hasattr(env, "unwrapped") and hasattr(env.unwrapped, "mdp") and all(map(is_inert, wrappers_of(env)))
        return plain and steps_by_model(env) and isinstance(exploration, EpsilonGreedy)

    @classmethod
    def through(cls, env: Any, exploration: EpsilonGreedy, place: Ints) -> "Walker":
        mdp, start = env.unwrapped.mdp, np.array(env.unwrapped.start_probs, float)
        starts = build_alias(np.array([0, len(start)], np.int64), start)
        horizon = time_limit(env)
        if place[STATE] >= len(start) or 0 < horizon <= place[ELAPSED]:
            place[STATE] = -1  # it was left in another environment, and has no meaning in this one
        return cls(mdp._outcomes, mdp._alias, starts, horizon, exploration._schedule(), place)


@inlined
def take_step(walker: Walker, q: Floats, uniform: float, luck: float) -> tuple[int, int, float, int]:
    """One epsilon-greedy transition: state, action, cost and next state.

    `uniform` picks the action and `luck` the outcome. A start takes the low bits of `luck`, so that every step
    uses two draws and batching changes nothing.
    """
    model, place = walker.model, walker.place
    state = place[STATE]
    if state < 0:
        state, place[ELAPSED] = draw(walker.starts, 0, luck * 2**24 % 1.0), 0
    first = model.first_pair[np.uint32(state)]
    count = model.first_pair[np.uint32(state + 1)] - first
    epsilon = compiled_epsilon_at(walker.schedule, place[STEPS])
    if epsilon == 1:
        pair = first + spread(uniform, count)[0]  # spares the usual case a division
    elif uniform < epsilon:
        pair = first + min(int(uniform / epsilon * count), count - 1)
    else:
        pair = first
        for other in range(first + 1, first + count):
            if q[state, model.action[other]] < q[state, model.action[pair]]:
                pair = other
    prefetch(model.next_state, walker.outcomes.first[np.uint32(pair)])
    row = draw(walker.outcomes, pair, luck)
    following = model.next_state[np.uint64(row)]
    place[ELAPSED] += 1
    place[STEPS] += 1
    place[STATE] = -1 if place[ELAPSED] == walker.horizon else following
    return state, model.action[np.uint32(pair)], cost_of(model, pair, row), following


@kernel
def _walk(walker: Walker, q: Floats, draws: Floats, out: Transitions) -> None:
    for i in range(len(out.cost)):
        out.state[i], out.action[i], out.cost[i], out.next_state[i] = take_step(walker, q, draws[i, 0], draws[i, 1])


def walk(walker: Walker, rng: np.random.Generator, q: Floats, n: int) -> Transitions:
    out = Transitions.empty(n)
    _walk(walker, q, rng.random((n, 2)), out)
    return out
