"""How a tabular agent chooses its actions while it gathers experience: epsilon-greedy, or directed as in R-max."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from risk_agents._checks import collecting_warnings, integer, number, one_of
from risk_agents._compile import inlined
from risk_agents._types import Bools, Floats, Ints
from risk_agents.labels.labels import Labels
from risk_agents.mdp.model import from_rows
from risk_agents.mdp.outcomes import Rows
from risk_agents.planning.policies import PolicyLike
from risk_agents.planning.solving import solve_continuing
from risk_agents.risk.mean import Mean

# (state, the allowed actions, a uniform draw, the steps taken so far) -> action; all as positions
Chooser = Callable[[int, list[int], float, int], int]

# The settings of directed exploration.
_TRIES_PER_ROUND = 20
_DISCOUNT = 0.999  # of the paths to the goals
_LEAST_WORTH = 1e-3  # of a path, out of 1 / (1 - discount): one of over 14,000 steps is not taken
_MOVES_PER_STEP = 20  # replanning waits a step for every so many distinct moves, which bounds its share of the time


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
# A name, a constant epsilon, a schedule or a behaviour policy.
Exploration: TypeAlias = str | float | EpsilonGreedy | PolicyLike


def is_directed(exploration: object) -> bool:
    return isinstance(exploration, str) and exploration == DIRECTED  # an array would compare by element


def is_greedy(exploration: object) -> bool:
    """Whether the exploration ever takes the greedy action, and so needs an agent's Q-table."""
    return is_directed(exploration) or (isinstance(exploration, EpsilonGreedy) and exploration != UNIFORM)


@inlined
def epsilon_at(schedule: tuple[float, float, float], step: int) -> float:
    start, end, steps = schedule
    return end if step >= steps else start + (end - start) * step / steps


def as_exploration(exploration: Exploration | None) -> Exploration:
    """Turn a name or a number into an `EpsilonGreedy`. "directed" and a behaviour policy stay as they are."""
    if exploration is None or isinstance(exploration, str):
        named: dict[str, Exploration] = {"uniform": UNIFORM, "epsilon-greedy": EpsilonGreedy(), DIRECTED: DIRECTED}
        return named[one_of("exploration", exploration or "uniform", named)]
    if isinstance(exploration, int | float):
        epsilon = number("exploration", exploration, 0, 1)
        return EpsilonGreedy(epsilon, epsilon, 1)
    return exploration


def epsilon_chooser(exploration: EpsilonGreedy, q_row: Callable[[int], Floats]) -> Chooser:
    """Return the epsilon-greedy choice. `q_row` gives a state's current Q-values."""
    schedule = exploration._schedule()

    def choose(state: int, allowed: list[int], uniform: float, step: int) -> int:
        epsilon = epsilon_at(schedule, step)
        if uniform < epsilon:
            return allowed[min(int(uniform / epsilon * len(allowed)), len(allowed) - 1)]
        return min(allowed, key=q_row(state).__getitem__)

    return choose


class MoveCounts:
    """How often each pair was tried, and where it led. All are positions in the spaces."""

    def __init__(self) -> None:
        self.moves: Counter[tuple[int, int, int]] = Counter()
        self.tries: Counter[tuple[int, int]] = Counter()
        self.steps = 0

    def add(self, state: int, action: int, next_state: int, count: int = 1) -> None:
        self.moves[state, action, next_state] += count
        self.tries[state, action] += count
        self.steps += count

    def as_array(self) -> Ints:
        """Return sorted rows of state, action, next state and count."""
        rows = np.array([(*move, count) for move, count in self.moves.items()], np.int64).reshape(-1, 4)
        return rows[np.lexsort(rows.T[::-1])]

    @property
    def quota(self) -> int:
        """The tries after which a pair counts as known.

        It rises to half a pair's even share of the steps, so that one that was misjudged early is tried again. Where
        every try costs a long walk back, meeting that quota near the start would take all the steps. So in every other
        round it drops to its first value, which leaves steps for the far states, and then for exploiting.
        """
        rounds = self.steps // (_TRIES_PER_ROUND * max(len(self.tries), 1))
        if rounds % 2 == 0:
            return _TRIES_PER_ROUND
        return _TRIES_PER_ROUND * max(rounds // 2, 1)


class DirectedPolicy:
    """Directed exploration, like R-max: head for the pairs that are least known, and then exploit.

    A goal is a state with a pair that has had fewer tries than the quota. In a goal, take the least tried action.
    Elsewhere, follow the empirical model's shortest path to a goal. With no such path, take the greedy action.

    The paths are planned from the counts alone, so a saved agent goes on as it would have.
    """

    def __init__(self, counts: MoveCounts, allowed: Bools, q_row: Callable[[int], Floats]) -> None:
        self._counts, self._allowed, self._q_row = counts, allowed, q_row
        self._paths: dict[int, tuple[int, int]] = {}  # state: the action, and its tries when that was planned
        self._goals: set[int] = set()
        self._planned_states: set[int] = set()
        self._planned_quota = 0
        self._next_plan = 0  # the earliest step for it

    def choose(self, state: int, allowed: list[int], uniform: float, step: int) -> int:
        counts, quota = self._counts, self._counts.quota
        tries = [counts.tries[state, action] for action in allowed]
        if (fewest := min(tries)) < quota:
            if state not in self._goals:
                self._planned_quota = 0  # the plan lacks this goal, so it must be made again
            return _any_of([action for action, n in zip(allowed, tries, strict=True) if n == fewest], uniform)
        if self._is_stale(state, allowed, quota):
            if counts.steps < self._next_plan:
                return _any_of(allowed, uniform)
            self._plan(quota)
        if state in self._paths:
            return self._paths[state][0]
        return min(allowed, key=self._q_row(state).__getitem__)

    def _is_stale(self, state: int, allowed: list[int], quota: int) -> bool:
        """Whether the paths must be planned again before they are followed from `state`."""
        if quota != self._planned_quota or state in self._goals or state not in self._planned_states:
            return True
        if state not in self._paths:
            return False
        action, tries_then = self._paths[state]
        return action not in allowed or self._counts.tries[state, action] >= 2 * tries_then

    def _plan(self, quota: int) -> None:
        moves = self._counts.as_array()
        moves = moves[self._allowed[moves[:, 0], moves[:, 1]]]
        states, positions = np.unique(moves[:, [0, 2]], return_inverse=True)
        (state, next_state), action, count = positions.reshape(-1, 2).T, moves[:, 1], moves[:, 3]
        tries = np.zeros((len(states), self._allowed.shape[1]), np.int64)
        np.add.at(tries, (state, action), count)
        is_goal = np.asarray(((tries < quota) & self._allowed[states]).any(axis=1))
        rows = Rows(state, action, next_state, count / tries[state, action], np.zeros(len(moves)))
        paths = _shortest_paths(rows, is_goal, tries.shape[1]) if is_goal.any() else {}
        self._paths = {int(states[row]): (action, int(tries[row, action])) for row, action in paths.items()}
        self._goals, self._planned_states = set(states[is_goal].tolist()), set(states.tolist())
        self._planned_quota, self._next_plan = quota, self._counts.steps + len(moves) // _MOVES_PER_STEP


def _shortest_paths(rows: Rows, is_goal: Bools, n_actions: int) -> dict[int, int]:
    """Return an action for each other state that has a path to a goal.

    It is the risk-neutral plan of a model in which the goals are absorbing and pay 1 a step.
    """
    goals = np.flatnonzero(is_goal)
    stays = Rows(goals, np.zeros_like(goals), goals, np.ones(len(goals)), -np.ones(len(goals)))
    joined = Rows.concatenate([rows.take(~is_goal[rows.state]), stays])
    mdp = from_rows(Labels(range(len(is_goal))), Labels(range(n_actions)), joined)
    with collecting_warnings():  # an unproved optimum is good enough for a path
        plan = solve_continuing(mdp, Mean(), discount=_DISCOUNT)
    on_a_path = np.flatnonzero(~is_goal & (plan.values < -_LEAST_WORTH))
    return dict(zip(on_a_path.tolist(), plan.policy[on_a_path].tolist(), strict=True))


def _any_of(actions: list[int], uniform: float) -> int:
    return actions[int(uniform * len(actions))]
