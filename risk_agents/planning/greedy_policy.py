"""The greedy policy of a Q-table, and how it turns observations into actions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.interop.masks import MaskReader
from risk_agents.interop.protocols import ActionMasks
from risk_agents.interop.spaces import FiniteSpace, Spaces
from risk_agents.labels.bins import Binning, binned
from risk_agents.labels.labels import Labels, named, summarise
from risk_agents.labels.values import plain

_GUESSING = "The agent is asked about a state that it has learned nothing of; it takes the first allowed action."


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """What an agent has learned: a Q-table with its labels, and its estimate of the risk."""

    states: Labels
    actions: Labels
    q_values: Floats
    estimate: float | None  # of the average risk, or of an episode's; None while the data support none
    tried: Bools | None = None  # by pair; None if the table holds only what has been learned

    @cached_property
    def preferences(self) -> Floats:
        """Q, with an action that was never tried as the last resort."""
        if self.tried is None:
            return self.q_values
        return np.where(self.tried | np.isinf(self.q_values), self.q_values, np.finfo(float).max)

    @cached_property
    def policy(self) -> Ints:
        return np.asarray(self.preferences.argmin(axis=1))

    @cached_property
    def seen(self) -> Bools:
        """For each state, whether any of its actions has been tried."""
        return np.ones(len(self.states), bool) if self.tried is None else np.asarray(self.tried.any(axis=1))


@dataclass
class Predictor:
    """The work of an agent's `predict`: it turns observations or labels into the greedy policy's actions.

    An unseen state gets the `default` action. Without one, it gets the first allowed action if there is an `_on_guess`
    to report that to, and raises otherwise.
    """

    greedy: GreedyPolicy
    _spaces: Spaces | None
    default: Label
    _on_guess: Callable[[dict[str, str]], object] | None
    _allowed: Bools | None
    _binning: Binning | None

    @cached_property
    def _actions(self) -> Labels:
        """The actions that can be answered: those of the space, or else the policy's and the default."""
        actions = self._spaces.actions.labels if self._spaces else self.greedy.actions
        if self.default is None or self.default in actions:
            return actions
        if self._spaces:
            raise ValueError(f"The default action {self.default!r} is not among {summarise(actions)}.")
        return Labels((*actions, plain(self.default)))

    @cached_property
    def _column(self) -> Ints:
        """The position in `_actions` of each of the policy's actions."""
        return self._actions.find_all(self.greedy.actions)

    @cached_property
    def _row(self) -> Ints:
        """The policy's row for each position in the observation space; -1 where it has none."""
        assert self._spaces
        positions = self._spaces.observations.find_all(self.greedy.states)
        row = np.full(self._spaces.observations.size, -1, np.int32)
        row[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
        return row

    @cached_property
    def _read_masks(self) -> MaskReader:
        numbered = FiniteSpace("discrete", 0, len(self.greedy.actions))
        return MaskReader(self._spaces.actions if self._spaces else numbered)

    def _binned(self, state: Label) -> Label:
        return binned(state, self._binning.state) if self._binning else state

    def knows(self, state: Label) -> bool:
        """Whether a call answers for this state, and does not raise."""
        row = self.greedy.states.find(self._binned(plain(state)))
        return self._on_guess is not None or self.default is not None or bool(row >= 0 and self.greedy.seen[row])

    def __call__(
        self, observation: Label, masks: ActionMasks | None, epsilon: float, rng: np.random.Generator
    ) -> Label:
        """The action for an observation, or an array of them for a batch. Each is random with the chance `epsilon`."""
        if isinstance(observation, np.ndarray) and np.ma.is_masked(observation):
            raise ValueError("An observation is masked, so it is missing.")
        shape, rows, label_at = self._locate(observation)
        unseen = (rows < 0) | ~self.greedy.seen[rows]
        if masks is None and not epsilon and not unseen.any():
            return self._as_actions(self._column[self.greedy.policy[rows]], shape)

        scores = np.full((len(rows), len(self._actions)), np.inf)
        scores[:, self._column] = self.greedy.preferences[rows]
        if unseen.any():
            self._score_unseen(scores, rows, unseen, label_at)
            if self._spaces and self._allowed is not None:
                scores[~self._allowed[self._spaces.observations.positions(observation).ravel()]] = np.inf
        if masks is not None:
            scores[~self._mask_flags(masks, len(rows))] = np.inf
        stuck = np.isinf(scores).all(axis=1)
        if stuck.any():
            state = label_at(int(stuck.argmax()))
            raise ValueError(f"The mask allows no action that the agent would take in state {state!r}.")
        if epsilon:
            explores = (rng.random(len(rows)) < epsilon)[:, None] & (scores < np.inf)
            scores = np.where(explores, rng.random(scores.shape), scores)
        return self._as_actions(scores.argmin(axis=1), shape)

    def _as_actions(self, chosen: Ints, shape: tuple[int, ...]) -> Label:
        """Positions in `_actions` as the user's actions: one if `shape` is empty, and else an array."""
        if self._spaces:
            actions = self._spaces.actions
            return actions.values(chosen.reshape(shape)) if shape else actions.value(int(chosen[0]))
        return self._actions.to_array()[chosen].reshape(shape) if shape else self._actions[chosen[0]]

    def _locate(self, observation: Label) -> tuple[tuple[int, ...], Ints, Callable[[int], Label]]:
        """The batch's shape, each observation's row or -1, and a function from an index to its label."""
        if self._spaces:
            space = self._spaces.observations
            positions = space.positions(observation)
            return positions.shape, self._row[positions.ravel()], lambda i: space.label(positions.item(i))
        states, label = self.greedy.states, plain(observation)
        is_batch = isinstance(label, tuple) and not isinstance(observation, tuple | dict)
        if is_batch and isinstance(states[-1], tuple):  # a list may then also be one state
            is_batch = label not in states and all(isinstance(each, tuple) or each in states for each in label)
        batch = label if is_batch else (label,)
        shape = (len(batch),) if is_batch else ()
        return shape, states.find_all(map(self._binned, batch)), batch.__getitem__

    def _mask_flags(self, masks: ActionMasks, n: int) -> Bools:
        """For each of n observations, which of `_actions` the masks allow."""
        space = self._read_masks.actions
        given = self._read_masks(masks).reshape(-1, space.size)
        if len(given) not in (1, n):
            raise ValueError(f"Got {len(given)} action masks for {n} observations.")
        flags = np.ones((n, len(self._actions)), bool)
        flags[:, : space.size] = given
        return flags

    def _score_unseen(self, scores: Floats, rows: Ints, unseen: Bools, label_at: Callable[[int], Label]) -> None:
        scores[rows < 0] = 0.0
        if self.default is not None:
            scores[unseen] += np.where(np.arange(len(self._actions)) == self._actions.index(self.default), 0.0, np.inf)
        elif self._on_guess is not None:
            # Raising here would stop a training run that evaluates before it has been everywhere.
            self._on_guess({"guess": _GUESSING})
        else:
            names = Labels.sorted(label_at(i) for i in np.flatnonzero(unseen).tolist())
            raise ValueError(
                f"The agent has no advice for {named('state', names)}: unseen, or left out for lack of data. It knows "
                f"{summarise(self.greedy.states)}. Give the agent a default_action for other states."
            )
