"""Transitions from Minari datasets and Stable-Baselines3 replay buffers. Neither package is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from risk_agents._checks import warn
from risk_agents._types import Bools, Ints
from risk_agents.interop.readings import Numbered, SeenValues, numbered_spaces
from risk_agents.sampling.transitions import Transitions, flags_of, restarted

Recorded = tuple[Numbered, Numbered, Transitions]


def _spaces(holder: Any, expected: str, *attributes: str) -> tuple[Numbered, Numbered]:
    """The holder's spaces, after checking by its `attributes` that it is the `expected` kind of object."""
    if not all(hasattr(holder, name) for name in attributes):
        raise TypeError(f"Expected {expected}, got {type(holder).__name__}.")
    return numbered_spaces(holder.observation_space, holder.action_space)


def _with_restarts(steps: Transitions, terminated: Bools, is_start: Bools) -> Transitions:
    return restarted(Transitions.of(*steps[:4], flags_of(is_start, terminated)))


def from_minari(dataset: Any) -> Recorded:
    """The dataset's spaces and transitions, episode by episode."""
    observations, actions = _spaces(dataset, "a dataset from minari.load_dataset", "iterate_episodes")
    parts, terminated, is_start = [], [np.zeros(0, bool)], [np.zeros(0, bool)]
    unfinished = 0
    for episode in dataset.iterate_episodes():
        path, moves = observations.positions(episode.observations).ravel(), actions.positions(episode.actions).ravel()
        costs, ends = 0.0 - np.ravel(episode.rewards), np.ravel(episode.terminations).astype(bool)
        n = len(moves)
        if not (len(costs) == len(ends) == n and len(path) in (n, n + 1)):
            raise ValueError(
                f"Episode {episode.id} has {len(path)} observations, {n} actions, {len(costs)} rewards and "
                f"{len(ends)} termination flags. It needs one of each for every step, and one more observation."
            )
        if len(path) == n > 0 and ends[-1]:
            path = np.append(path, 0)  # a placeholder: the next start replaces it
        elif len(path) == n > 0:
            n, unfinished = n - 1, unfinished + 1
        parts.append(Transitions.of(path[:n], moves[:n], costs[:n], path[1 : n + 1].copy()))
        terminated.append(ends[:n])
        is_start.append(np.arange(n) == 0)
    if unfinished:
        warn(f"The last observation is missing from {unfinished:,} of the episodes, so their last step is left out.")
    steps = _with_restarts(Transitions.joined(parts), np.concatenate(terminated), np.concatenate(is_start))
    return observations, actions, steps


def from_replay_buffer(buffer: Any) -> Recorded:
    """The buffer's spaces and transitions, oldest first within each sub-environment."""
    observations, actions = _spaces(buffer, "a replay buffer such as model.replay_buffer", "dones", "timeouts", "pos")
    if isinstance(actions, SeenValues) and isinstance(actions.space, Box):
        raise TypeError(
            f"Learning from a log needs a finite set of actions, not {actions.space}. Put the records in a table, and "
            "read it with TransitionLog.from_frame(table, bins={'action': 10})."
        )
    slots = np.roll(np.arange(buffer.buffer_size), -buffer.pos) if buffer.full else np.arange(buffer.pos)
    if buffer.optimize_memory_usage and buffer.full:
        slots = slots[1:]  # the newest successor has overwritten the oldest observation

    def positions(space: Numbered, stored: Any, slots: Ints) -> Ints:
        """The values in these slots, numbered, for one sub-environment after the other."""

        def shaped(part: Any, array: Any) -> Any:
            if isinstance(array, Mapping):
                return {key: shaped(each, array[key]) for key, each in part.items()}
            return array[slots].reshape(len(slots), buffer.n_envs, *part.shape)

        return space.positions(shaped(space.to_gymnasium(), stored)).reshape(len(slots), buffer.n_envs).T.ravel()

    if buffer.optimize_memory_usage:
        following = positions(observations, buffer.observations, (slots + 1) % buffer.buffer_size)
    else:
        following = positions(observations, buffer.next_observations, slots)
    done = buffer.dones[slots].T > 0
    if done.any() and not buffer.handle_timeout_termination:
        warn("This buffer does not record time-outs, so the end of every episode counts as a termination.")
    is_start = np.roll(done, 1, axis=1)
    # A full buffer begins in mid-episode. Without episodes, its first row is the only start that there is.
    is_start[:, :1] = not (buffer.full and done.any())
    state, action = positions(observations, buffer.observations, slots), positions(actions, buffer.actions, slots)
    steps = Transitions.of(state, action, 0.0 - buffer.rewards[slots].T.ravel(), following)
    terminated = done & (buffer.timeouts[slots].T == 0)
    return observations, actions, _with_restarts(steps, terminated.ravel(), is_start.ravel())
