"""Fresh samples for every allowed pair, from a model in compiled code or from a user's simulator."""

import copy
import itertools
import pickle
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from risk_agents._compile import kernel, uninterrupted
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.interop.masks import mask_getter, mask_readers
from risk_agents.interop.normalisers import warn_of_normalised_rewards
from risk_agents.interop.protocols import SingleEnv
from risk_agents.interop.spaces import finite_spaces, scalar_reward
from risk_agents.interop.wrappers import keeps_dynamics
from risk_agents.labels.labels import Labels
from risk_agents.mdp.episodes import own_states
from risk_agents.mdp.model import MDP, alias_of, outcomes_of, starts_of
from risk_agents.mdp.outcomes import FORBIDDING, Outcomes
from risk_agents.mdp.sampling import Alias, cost_of, draw
from risk_agents.sampling.transitions import TERMINATED, Transitions

SetState = Callable[[Any, Label], object]  # puts the user's unwrapped environment in a state
_LISTED_PER_ROW = 4  # up to so many samples for each outcome are listed one by one; more are counted by outcome
_START_DRAWS = 1000  # resets from which a simulator's start distribution is estimated
_MOST_KEPT = 200_000  # latest samples of a simulator


class Halves(NamedTuple):
    """Groups of samples, each split into its odd- and even-numbered half. A group's first entry is its first sample."""

    first: Ints  # by group, and one past the end
    next_state: Ints
    cost: Floats
    odd: Floats  # how often the entry stands in that half
    even: Floats


class Sampler(ABC):
    """Draws outcomes of any allowed pair. The pairs are numbered in the order of `np.nonzero(allowed)`."""

    most_at_once: int
    has_terminated = False  # whether a step can lead to the end of an episode, as far as is known
    known_costs: Floats = np.zeros(0)  # the costs that are known without sampling

    def __init__(self, states: Labels, actions: Labels, allowed: Bools) -> None:
        self.states, self.actions, self.allowed = states, actions, allowed
        self.pair_state, self.pair_action = np.nonzero(allowed)
        self.n_pairs = len(self.pair_state)

    def restart(self, rng: np.random.Generator) -> None:  # noqa: B027
        """Make the samples that follow depend on `rng` alone."""

    @abstractmethod
    def starts(self) -> Floats:
        """Return the start distribution, as a weight for each state."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, pairs: Ints) -> Transitions:
        """Draw one sample for each entry of `pairs`."""

    @abstractmethod
    def draw_halves(self, rng: np.random.Generator, half_sizes: Ints) -> Halves:
        """For a (sweeps, pairs) array of sizes, draw twice that many samples of each pair in each sweep."""


@kernel
def _draw(model: Outcomes, alias: Alias, uniforms: Floats, pairs: Ints, out: Transitions) -> None:
    for i in range(len(pairs)):
        pair = np.uint32(pairs[i])
        row = draw(alias, pairs[i], uniforms[i])
        out.state[i], out.action[i] = model.state[pair], model.action[pair]
        out.cost[i], out.next_state[i] = cost_of(model, pairs[i], row), model.next_state[np.uint64(row)]


@kernel
def _draw_halves(model: Outcomes, alias: Alias, rng: np.random.Generator, half_sizes: Ints, out: Halves) -> None:
    for sweep in range(half_sizes.shape[0]):
        for pair in range(half_sizes.shape[1]):
            group, half = sweep * half_sizes.shape[1] + pair, half_sizes[sweep, pair]
            start, stop = out.first[group], out.first[group + 1]
            listed = stop - start if 2 * half <= _LISTED_PER_ROW * (alias.first[pair + 1] - alias.first[pair]) else 1
            for i in range(listed):
                row = draw(alias, pair, rng.random())
                out.next_state[start + i], out.cost[start + i] = (model.next_state[row], cost_of(model, pair, row))
                out.odd[start + i], out.even[start + i] = 1 - i % 2, i % 2
            # Multinomial counts, as a chain of binomials.
            odd, even, mass = half - 1, half, 1.0
            for entry in range(start + listed, stop):
                row = model.first_row[pair] + entry - start - 1
                chance = model.prob[row] / mass if entry < stop - 1 and model.prob[row] < mass else 1.0
                odd_here, even_here = rng.binomial(odd, chance), rng.binomial(even, chance)
                out.next_state[entry], out.cost[entry] = model.next_state[row], cost_of(model, pair, row)
                out.odd[entry], out.even[entry] = odd_here, even_here
                odd, even, mass = odd - odd_here, even - even_here, mass - model.prob[row]


class ModelSampler(Sampler):
    """Samples a model in compiled code. In an episodic one, a termination leads to the position past the last state."""

    most_at_once = 1 << 16

    def __init__(self, mdp: MDP) -> None:
        states = own_states(mdp.states)
        super().__init__(states, mdp.actions, mdp.mask[: len(states)])
        self._mdp, outcomes = mdp, outcomes_of(mdp)
        self.has_terminated = bool((outcomes.next_state[: outcomes.first_row[self.n_pairs]] == len(states)).any())
        self.known_costs = outcomes.row_cost if outcomes.row_cost.size else outcomes.pair_cost

    def starts(self) -> Floats:
        return starts_of(self._mdp)

    def draw(self, rng: np.random.Generator, pairs: Ints) -> Transitions:
        return self.pick(rng.random(len(pairs)), pairs)

    def pick(self, uniforms: Floats, pairs: Ints) -> Transitions:
        """Return the outcome of each pair that its point of [0, 1) stands for."""
        out = Transitions.empty(len(pairs))
        _draw(outcomes_of(self._mdp), alias_of(self._mdp), uniforms, pairs, out)
        return out

    def draw_halves(self, rng: np.random.Generator, half_sizes: Ints) -> Halves:
        rows = np.diff(outcomes_of(self._mdp).first_row)[: self.n_pairs]
        entries = np.where(2 * half_sizes <= _LISTED_PER_ROW * rows, 2 * half_sizes, rows + 1)
        first = np.concatenate([[0], np.cumsum(entries)])
        size = int(first[-1])
        out = Halves(first, np.empty(size, np.int32), np.empty(size), np.empty(size), np.empty(size))
        with uninterrupted():
            _draw_halves(outcomes_of(self._mdp), alias_of(self._mdp), rng, half_sizes, out)
        return out


class SimulatorSampler(Sampler):
    """Samples by stepping a private copy of the environment, with its wrappers.

    With `by_episode`, a termination leads to the position past the last state. Otherwise it leads to a fresh start.
    """

    most_at_once = 2048

    def __init__(self, env: SingleEnv, set_state: SetState, by_episode: bool) -> None:
        self._by_episode = by_episode
        self._latest: deque[tuple[int, int, float, int, int]] = deque(maxlen=_MOST_KEPT)
        self._state_space, self._action_space = finite_spaces(env)
        while isinstance(env, gym.Wrapper) and keeps_dynamics(env):
            env = env.env  # these may hold open files, and must not count samples as steps
        try:
            self._env = copy.deepcopy(env)
        except Exception as error:
            raise ValueError(f"Cannot resample this simulator: it cannot be copied ({error}).") from error
        self._set_state, self._find = set_state, self._state_space.position_finder()
        self._env.reset(seed=0)
        self._require_set_state_to_work()
        allowed = np.ones((self._state_space.size, self._action_space.size), bool)
        warn_of_normalised_rewards(env)
        if get_mask := mask_getter(self._env, from_info=False):
            read_mask = mask_readers(self._env, self._action_space, from_info=False)[0]
            for state in range(len(allowed)):
                self._move_to(state)
                allowed[state] = read_mask(get_mask({}))
            if not (usable := allowed.any(axis=1)).all():
                raise ValueError(
                    f"The action mask allows nothing in state {self._state_space.labels[usable.argmin()]!r}."
                )
        super().__init__(self._state_space.labels, self._action_space.labels, allowed)

    def restart(self, rng: np.random.Generator) -> None:
        self._env.reset(seed=int(rng.integers(2**31)))

    def draw(self, rng: np.random.Generator, pairs: Ints) -> Transitions:
        next_state, cost = zip(*map(self._sample, pairs.tolist()), strict=True)
        return Transitions.of(self.pair_state[pairs], self.pair_action[pairs], cost, next_state)

    def draw_halves(self, rng: np.random.Generator, half_sizes: Ints) -> Halves:
        first, entries = [0], []
        for (_, pair), half in np.ndenumerate(half_sizes):
            odd: Counter[tuple[int, float]] = Counter()
            even: Counter[tuple[int, float]] = Counter()
            for _ in range(half):
                odd[self._sample(pair)] += 1
                even[self._sample(pair)] += 1
            entries += [(*outcome, odd[outcome], even[outcome]) for outcome in odd + even]
            first.append(len(entries))
        next_state, *columns = np.array(entries, float).T.copy()
        return Halves(np.array(first), next_state.astype(np.int32), *columns)

    def starts(self) -> Floats:
        states = [self._find(self._env.reset()[0]) for _ in range(_START_DRAWS)]
        return np.bincount(states, minlength=len(self.states)).astype(float)

    def latest(self, n: int = _MOST_KEPT) -> Transitions:
        """Return up to `n` of the latest samples, with the flag of those that terminated."""
        return Transitions.of(*zip(*itertools.islice(reversed(self._latest), n), strict=True))

    def _move_to(self, state: int) -> None:
        self._set_state(self._env.unwrapped, self._state_space.value(state))

    def _sample(self, pair: int) -> tuple[int, float]:
        """Return the next state and the cost of one step from the pair."""
        state, action = int(self.pair_state[pair]), int(self.pair_action[pair])
        self._move_to(state)
        observation, reward, terminated, truncated, _ = self._env.step(self._action_space.value(action))
        reward = scalar_reward(reward)
        if not abs(reward) < FORBIDDING:
            raise ValueError(
                f"The simulator gave the reward {reward} in state {self.states[state]!r}; it must be finite. "
                "A sweep needs to know its pairs beforehand, so forbid an action with action_masks()."
            )
        try:
            reached = -1 if terminated else self._find(observation)
        except ValueError as error:
            raise ValueError(
                f"After action {self.actions[action]!r} in state {self.states[state]!r}: {error} Every state is "
                "sampled, so a step from a terminal one should terminate again."
            ) from None
        if terminated or truncated:
            start = self._find(self._env.reset()[0])
            if terminated:
                reached = len(self.states) if self._by_episode else start
                self.has_terminated = self._by_episode
        cost = 0.0 - float(reward)
        self._latest.append((state, action, cost, reached, TERMINATED if terminated else 0))
        return reached, cost

    def _require_set_state_to_work(self) -> None:
        snapshots = set()
        for state in (0, self._state_space.size - 1):
            self._move_to(state)
            try:
                snapshots.add(pickle.dumps(vars(self._env.unwrapped)))
            except Exception:
                return  # it cannot be compared, so it is trusted
        if len(snapshots) < min(2, self._state_space.size):
            raise ValueError("set_state does not change the environment that it is given as its first argument.")
