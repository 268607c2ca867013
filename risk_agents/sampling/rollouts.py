"""Trajectories through an environment, as a continuing task.

A terminated step leads to the fresh start that follows. A truncated step leads to its real last observation,
and the reset after it is no transition.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.masks import MaskReader, mask_getter, mask_key, mask_readers
from risk_agents.interop.normalisers import observation_normalisers, warn_of_normalised_rewards
from risk_agents.interop.protocols import ActionMasks, Environment
from risk_agents.interop.spaces import finite_spaces, scalar_reward
from risk_agents.interop.views import Step, view_of
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.sampling.actors import actor_of, expected_normalisers, for_each, not_allowed
from risk_agents.sampling.compiled_env import STATE, STEPS, CompiledEnv, take_steps
from risk_agents.sampling.exploration import (
    UNIFORM,
    Chooser,
    DirectedPolicy,
    EpsilonGreedy,
    Exploration,
    MoveCounts,
    epsilon_chooser,
)
from risk_agents.sampling.playing import play
from risk_agents.sampling.transitions import STARTS, TERMINATED, Transitions, flags_of

_Row = tuple[int, int, float, int, int]  # state, action, cost, next state and flags
OnStep = Callable[[int, int, float, int, int], None]  # takes the entries of a row


class Rollout(ABC):
    """Gathers transitions. `allowed` holds what the masks and infinite costs seen so far permit."""

    n_envs = 1
    episodic = False  # whether an episode has ended
    starts: Ints  # the states in which the rollout began
    most_at_once = 2048  # keeps the progress bar moving
    on_step: OnStep | None = None  # a stepped rollout calls it with each transition, before the next choice

    def __init__(self, env: Environment, rng: np.random.Generator, cursor: Ints) -> None:
        self.env: Any = env  # each subclass takes its own kind
        self.rng, self.cursor = rng, cursor
        self.observations, self.actions = finite_spaces(env)
        self.allowed: Bools = np.ones((self.observations.size, self.actions.size), bool)
        self.newly_masked: list[int] = []  # states whose row of `allowed` has changed
        self.episodes: deque[Mapping[str, Any]] = deque(maxlen=100)  # as a Monitor reports them
        self.last: tuple[Any, ...] = ()  # the latest actions, rewards, positions, dones and infos
        self.q: Floats = np.empty((0, 0))  # what a greedy choice minimises

    @abstractmethod
    def gather(self, n: int) -> Transitions:
        """Return at most `n` more transitions, in whole steps of all sub-environments."""

    @abstractmethod
    def restart(self) -> None:
        """Reset every sub-environment. As after a truncation, the reset is no transition."""

    def allowed_of(self, batch: Transitions) -> Transitions:
        """Return the transitions whose pair has not turned out to be forbidden."""
        is_allowed = self.allowed[batch.state, batch.action]
        return batch if is_allowed.all() else batch.take(is_allowed)

    def step_locals(self) -> dict[str, object]:
        """Return the latest step, under the names that Stable-Baselines3's callbacks look for."""
        actions, rewards, positions, dones, infos = self.last
        return {
            "actions": self.actions.values(actions),
            "new_obs": self.observations.values(positions),
            "rewards": np.asarray(rewards),
            "dones": np.asarray(dones),
            "infos": infos,
        }


class CompiledRollout(Rollout):
    """Samples a built-in environment's model and leaves the environment itself untouched."""

    most_at_once = 1 << 16

    def __init__(self, env: Environment, rng: np.random.Generator, cursor: Ints, exploration: EpsilonGreedy) -> None:
        super().__init__(env, rng, cursor)
        self.compiled_env = CompiledEnv.of(env, exploration, cursor)
        self.allowed, self.starts = self.env.unwrapped.mdp.mask, np.flatnonzero(self.env.unwrapped.start_probs)

    def restart(self) -> None:
        self.cursor[STATE] = -1

    def gather(self, n: int) -> Transitions:
        transitions = take_steps(self.compiled_env, self.rng, self.q, n)
        self.note_step(*(column[-1] for column in transitions[:4]))
        return transitions

    def note_step(self, state: int, action: int, cost: float, next_state: int) -> None:
        """Keep the latest step for the callbacks."""
        self.last = [action], [-cost], [next_state], [self.cursor[STATE] < 0], [{}]


class _SteppedRollout(Rollout):
    """Calls the environment's own `step`, and learns its masks on the way.

    `exploration` is an `EpsilonGreedy`, a behaviour policy, or the `MoveCounts` of directed exploration.
    """

    def __init__(
        self, env: Environment, rng: np.random.Generator, cursor: Ints, exploration: Exploration | MoveCounts
    ) -> None:
        super().__init__(env, rng, cursor)
        self._choose: Chooser | None = None  # uniform
        self._counts = exploration if isinstance(exploration, MoveCounts) else None
        if self._counts is not None:
            self._choose = DirectedPolicy(self._counts, self.allowed, lambda state: self.q[state]).choose
        elif isinstance(exploration, EpsilonGreedy) and exploration != UNIFORM:
            self._choose = epsilon_chooser(exploration, lambda state: self.q[state])
        self._find, self._value = self.observations.position_finder(), self.actions.value_finder()
        self._every_action = list(range(self.actions.size))
        self._options: dict[int, list[int]] = {}  # the allowed actions of the states that forbid some
        self._masks: dict[int, tuple[bytes, Bools]] = {}  # as given, and as flags
        warn_of_normalised_rewards(env)

    def keep_to(self, allowed: Bools) -> None:
        """Go on from what earlier rollouts found to be allowed."""
        self.allowed &= allowed
        for state in np.flatnonzero(~allowed.all(axis=1)).tolist():
            self._options[state] = np.flatnonzero(self.allowed[state]).tolist()

    def _seed(self) -> int:
        return int(self.rng.integers(2**31 - 2**16))

    def _note_end(self, info: Mapping[str, Any]) -> None:
        self.episodic = True
        if "episode" in info:
            self.episodes.append(info["episode"])

    def _note_mask(self, state: int, mask: ActionMasks, read: MaskReader) -> None:
        """Restrict a state's actions by its mask, which must be the same at every visit."""
        raw, known = mask_key(mask), self._masks.get(state)
        if known is not None and known[0] == raw:
            return
        flags = read(mask)
        if flags.ndim != 1:
            flags = flags.reshape(self.actions.size)
        if known is not None and not np.array_equal(flags, known[1]):
            raise ValueError(
                f"The action mask of state {self.observations.label(state)!r} has changed. "
                "Put all it depends on in the observation."
            )
        self._masks[state] = raw, flags
        self._restrict(state, flags & self.allowed[state], "The action mask")

    def _restrict(self, state: int, flags: Bools, cause: str) -> None:
        if not flags.any():
            raise ValueError(f"{cause} allows nothing in state {self.observations.label(state)!r}.")
        self._options[state], self.allowed[state] = np.flatnonzero(flags).tolist(), flags
        self.newly_masked.append(state)

    def _forbid(self, state: int, action: int, cost: float) -> None:
        """Forbid the pair whose cost was +inf. Any other cost that is not finite is an error."""
        if not cost > 0:
            raise ValueError(
                f"The environment gave the reward {-cost} for action {self.actions.label(action)!r} in state "
                f"{self.observations.label(state)!r}; a reward is finite, or -inf to forbid the action."
            )
        others = np.arange(self.actions.size) != action
        self._restrict(state, self.allowed[state] & others, "A reward of -inf for each action")

    def _note_step(self, state: int, action: int, cost: float, next_state: int, flags: int) -> None:
        """Pass a transition to everything that the next choice depends on."""
        if not abs(cost) < FORBIDDING:
            self._forbid(state, action, cost)
        if self._counts is not None:
            self._counts.add(state, action, next_state)
        if self.on_step:
            self.on_step(state, action, cost, next_state, flags)


class SingleRollout(_SteppedRollout):
    """One environment under the agent's own exploration. A step may take a microsecond, so `play` is inlined here."""

    def __init__(
        self,
        env: Environment,
        rng: np.random.Generator,
        cursor: Ints,
        exploration: Exploration | MoveCounts,
        mask_from_info: bool,
    ) -> None:
        super().__init__(env, rng, cursor, exploration)
        self._get_mask = mask_getter(self.env, mask_from_info)
        self._read_mask = mask_readers(env, self.actions, mask_from_info)[0]
        self._state, self._flags = self._reset(self._seed()), STARTS
        self.starts = np.array([self._state])

    def restart(self) -> None:
        self._state, self._flags = self._reset(), STARTS

    def _reset(self, seed: int | None = None) -> int:
        observation, info = self.env.reset(seed=seed)
        state = self._find(observation)
        if self._get_mask:
            self._note_mask(state, self._get_mask(info), self._read_mask)
        return state

    def gather(self, n: int) -> Transitions:
        # Local names: this loop's overhead is measured against the environment's own step.
        step, find, choose, get_mask = self.env.step, self._find, self._choose, self._get_mask
        options, every_action, clock = self._options.get, self._every_action, int(self.cursor[STEPS])
        value = self._value
        state, flags = self._state, self._flags
        flat: list[float] = []  # five numbers a step
        for uniform in self.rng.random(n).tolist():
            allowed = options(state, every_action)
            if choose is None:
                action = allowed[int(uniform * len(allowed))]
            else:
                action = choose(state, allowed, uniform, clock + len(flat) // 5)
            observation, reward, terminated, truncated, info = step(value(action))
            if type(reward) is not float:
                reward = scalar_reward(reward)
            if terminated:
                reached = self._reset()
                flags |= TERMINATED
            else:
                reached = find(observation)
                if get_mask:
                    self._note_mask(reached, get_mask(info), self._read_mask)
            flat += (state, action, reward, reached, flags)
            if choose is not None or not abs(reward) < FORBIDDING:
                self._note_step(state, action, 0.0 - reward, reached, flags)
            state, flags = reached, 0
            if terminated or truncated:
                state = reached if terminated else self._reset()
                flags = STARTS
                self._note_end(info)
        self._state, self._flags = state, flags
        self.last = [action], [reward], [state], [terminated or truncated], [info]
        costs = 0.0 - np.array(flat[2::5], float).reshape(n)
        self.cursor[STEPS] += n
        return Transitions.of(flat[0::5], flat[1::5], costs, flat[3::5], flat[4::5])


class PlayedRollout(_SteppedRollout):
    """A vector of environments, or a behaviour policy. Both go through `play`."""

    def __init__(
        self,
        env: Environment,
        rng: np.random.Generator,
        cursor: Ints,
        exploration: Exploration | MoveCounts,
        mask_from_info: bool,
    ) -> None:
        super().__init__(env, rng, cursor, exploration)
        if observation_normalisers(env):
            raise ValueError("A table needs the observations as they are: pass norm_obs=False to VecNormalize.")
        view = self._view = view_of(env, mask_from_info)
        self.n_envs, self._find_action = view.size, self.actions.position_finder()
        self._states = [0] * view.size
        # By sub-environment, a terminated step's state, action, cost and flags, until the start that follows is known.
        self._awaiting: dict[int, tuple[int, int, float, int]] = {}
        self.restart()
        self.starts = np.array(self._states)
        if isinstance(exploration, EpsilonGreedy | MoveCounts):
            self._steps = play(view, for_each(view, self._explore))
        else:
            behaviour = actor_of(exploration, view, expected_normalisers(exploration, env), rng, deterministic=False)
            self._steps = play(view, lambda: self._within_masks(behaviour()))

    def restart(self) -> None:
        self._view.reset(self._seed())
        self._awaiting.clear()
        self._note_states()

    def gather(self, n: int) -> Transitions:
        rows: list[_Row] = []
        for _ in range(n // self.n_envs):
            step, completed = self._step()
            for row in completed:
                self._note_step(*row)
            self.cursor[STEPS] += len(completed)
            rows += completed
        actions, done = list(map(self._find_action, step.actions)), np.logical_or(step.terminated, step.truncated)
        self.last = actions, step.rewards, list(self._states), done, step.infos
        return Transitions.of(*zip(*rows, strict=True)) if rows else Transitions.empty()

    def _explore(self, index: int) -> object:
        state, uniform = self._states[index], self.rng.random()
        allowed = self._options.get(state, self._every_action)
        if self._choose is None:
            return self._value(allowed[int(uniform * len(allowed))])
        return self._value(self._choose(state, allowed, uniform, int(self.cursor[STEPS])))

    def _within_masks(self, actions: list[object]) -> list[object]:
        for state, action, ended in zip(self._states, actions, self._view.ended, strict=True):
            if not ended and not self.allowed[state, self._find_action(action)]:
                raise not_allowed(action, self.observations.label(state))
        return actions

    def _step(self) -> tuple[Step, list[_Row]]:
        """Step all sub-environments, and return the step with the transitions that it completes."""
        states, step = list(self._states), next(self._steps)
        self._view.reset_ended()
        self._note_states()
        rows = []
        for i in step.taken:
            action, cost = self._find_action(step.actions[i]), 0.0 - step.rewards[i]
            flags = flags_of(step.starts[i], step.terminated[i])
            if step.terminated[i]:
                self._awaiting[i] = states[i], action, cost, flags
            else:
                rows.append((states[i], action, cost, self._find(step.next_observations[i]), flags))
            if step.terminated[i] or step.truncated[i]:
                self._note_end(step.infos[i])
        for i in list(self._awaiting):
            if self._view.starts[i]:
                state, action, cost, flags = self._awaiting.pop(i)
                rows.append((state, action, cost, self._states[i], flags))
        return step, rows

    def _note_states(self) -> None:
        """Read the current state and mask of each sub-environment that does not await its reset."""
        view = self._view
        for i in range(view.size):
            if not view.ended[i]:
                self._states[i] = self._find(view.observations[i])
                if (mask := view.mask(i)) is not None:
                    self._note_mask(self._states[i], mask, view.mask_readers[i])
