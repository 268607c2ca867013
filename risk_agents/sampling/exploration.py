"""How actions are chosen while experience is gathered."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from risk_agents._checks import integer, number, one_of
from risk_agents._compile import inlined
from risk_agents._types import Floats
from risk_agents.interop.masks import side_by_side
from risk_agents.interop.spaces import FiniteSpace
from risk_agents.mdp.environments import why_no_model
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP
from risk_agents.planning.policies import PolicyLike, ask, policy_table, takes_masks
from risk_agents.planning.solution import EpisodeSolution, Solution

# (state, the allowed actions, a uniform draw, the steps taken so far) -> action; all as positions
Chooser = Callable[[int, list[int], float, int], int]


@dataclass(frozen=True)
class EpsilonGreedy:
    """A uniform action with probability epsilon, else the greedy one. Epsilon follows a linear schedule.

    Args:
        start: Epsilon at the agent's first step, in [0, 1].
        end: Epsilon from `steps` on.
        steps: The length of the schedule, over all calls of `learn`.
    """

    start: float = 1.0
    end: float = 0.1
    steps: int = 100_000

    def __post_init__(self) -> None:
        number("start", self.start, 0, 1)
        number("end", self.end, 0, 1)
        integer("steps", self.steps)

    def _schedule(self) -> tuple[float, float, float]:
        return float(self.start), float(self.end), float(self.steps)


UNIFORM = EpsilonGreedy(1.0, 1.0, 1)
DIRECTED = "directed"
Exploration: TypeAlias = (
    str | float | EpsilonGreedy | PolicyLike
)  # a name, an epsilon, a schedule or a behaviour policy


def is_directed(exploration: Any) -> bool:
    return isinstance(exploration, str) and exploration == DIRECTED  # an array would compare by element


def is_greedy(exploration: Any) -> bool:
    """Whether it ever consults a table."""
    return is_directed(exploration) or (isinstance(exploration, EpsilonGreedy) and exploration != UNIFORM)


def epsilon_at(schedule: tuple[float, float, float], step: int) -> float:
    start, end, steps = schedule
    return end if step >= steps else start + (end - start) * step / steps


compiled_epsilon_at = inlined(epsilon_at)


def as_exploration(exploration: Any) -> Any:
    """An `EpsilonGreedy` for a name or a number; "directed" and a behaviour policy stay as they are."""
    if exploration is None or isinstance(exploration, str):
        named = {"uniform": UNIFORM, "epsilon-greedy": EpsilonGreedy(), DIRECTED: DIRECTED}
        return named[one_of("exploration", exploration or "uniform", named)]
    if isinstance(exploration, int | float):
        epsilon = number("exploration", exploration, 0, 1)
        return EpsilonGreedy(epsilon, epsilon, 1)
    return exploration


def epsilon_chooser(exploration: EpsilonGreedy, q_row: Callable[[int], Floats]) -> Chooser:
    schedule = exploration._schedule()

    def choose(state: int, allowed: list[int], uniform: float, step: int) -> int:
        epsilon = epsilon_at(schedule, step)
        if uniform < epsilon:
            return allowed[min(int(uniform / epsilon * len(allowed)), len(allowed) - 1)]
        return min(allowed, key=q_row(state).__getitem__)

    return choose


def policy_chooser(
    policy: Any, env: Any, observations: FiniteSpace, actions: FiniteSpace, deterministic: bool
) -> Chooser:
    """For a function of the observation, a model with `predict`, or a table as `evaluate` takes it."""
    find_action = actions.position_finder()
    if hasattr(policy, "predict"):
        masked = takes_masks(policy)

        def pick(state: int, allowed: list[int], uniform: float) -> int:
            restricts = masked and len(allowed) < actions.size
            options = {"action_masks": _mask_for(policy, actions, allowed)} if restricts else {}
            return find_action(ask(policy, observations.value(state), deterministic, **options))

    elif callable(policy):

        def pick(state: int, allowed: list[int], uniform: float) -> int:
            return find_action(policy(observations.value(state)))

    else:
        levels = np.cumsum(_table_over_space(policy, env, observations, actions), axis=1)

        def pick(state: int, allowed: list[int], uniform: float) -> int:
            if not levels[state, -1]:
                raise ValueError(f"The policy has no action for state {observations.label(state)!r}.")
            return int(levels[state].searchsorted(uniform * levels[state, -1], "right"))

    def choose(state: int, allowed: list[int], uniform: float, step: int) -> int:
        if (action := pick(state, allowed, uniform)) not in allowed:
            raise ValueError(
                f"The policy picks action {actions.labels[action]!r} in state {observations.label(state)!r}, "
                "where it is not allowed."
            )
        return action

    return choose


def _mask_for(policy: Any, actions: FiniteSpace, allowed: list[int]) -> Any:
    if actions.parts and hasattr(policy, "_knows"):  # our own agents can be told the joint actions
        return set(map(actions.label, allowed))
    return side_by_side(actions, np.isin(np.arange(actions.size), allowed))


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
