"""Transitions out of Minari datasets and Stable-Baselines3 replay buffers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Ints
from risk_agents.experience.linking import restarts
from risk_agents.experience.transitions import Transitions
from risk_agents.interop.spaces import FiniteSpace, table_spaces

Recorded = tuple[FiniteSpace, FiniteSpace, Transitions]


def _spaces(holder: Any, expected: str, *attributes: str) -> tuple[FiniteSpace, FiniteSpace]:
    if not all(hasattr(holder, name) for name in attributes):
        raise TypeError(f"Expected {expected}, got {type(holder).__name__}.")
    return table_spaces(holder.observation_space, holder.action_space)


def _restarted(steps: Transitions, terminated: Bools, is_start: Bools) -> Transitions:
    if terminated.any():
        if not is_start.any():
            raise ValueError("An episode ends in this data, but none starts, so what follows it is unknown.")
        steps.next_state[terminated] = restarts(
            np.flatnonzero(terminated), np.flatnonzero(is_start), steps.state[is_start]
        )
    return steps


def from_minari(dataset: Any) -> Recorded:
    observations, actions = _spaces(dataset, "a dataset from minari.load_dataset", "iterate_episodes")
    parts, terminated, is_start = [], [np.zeros(0, bool)], [np.zeros(0, bool)]
    for episode in dataset.iterate_episodes():
        path = observations.positions(episode.observations).ravel()
        parts.append(
            Transitions.of(
                path[:-1], actions.positions(episode.actions).ravel(), 0.0 - episode.rewards, path[1:].copy()
            )
        )
        terminated.append(np.asarray(episode.terminations, bool))
        is_start.append(np.arange(len(path) - 1) == 0)
    return (
        observations,
        actions,
        _restarted(Transitions.joined(parts), np.concatenate(terminated), np.concatenate(is_start)),
    )


def from_replay_buffer(buffer: Any) -> Recorded:
    observations, actions = _spaces(buffer, "a replay buffer such as model.replay_buffer", "dones", "timeouts", "pos")
    slots = np.roll(np.arange(buffer.buffer_size), -buffer.pos) if buffer.full else np.arange(buffer.pos)
    if buffer.optimize_memory_usage and buffer.full:
        slots = slots[1:]  # the newest successor has overwritten the oldest observation

    def in_order(space: FiniteSpace, stored: Any, slots: Ints) -> Ints:
        """One copy of the environment after the other."""

        def shaped(part: FiniteSpace, array: Any) -> Any:
            if isinstance(array, Mapping):
                return {key: shaped(each, array[key]) for key, each in zip(part.keys, part.parts, strict=True)}
            return array[slots].reshape(len(slots), buffer.n_envs, *part.shape)

        return space.positions(shaped(space, stored)).T.ravel()

    if buffer.optimize_memory_usage:
        following = in_order(observations, buffer.observations, (slots + 1) % buffer.buffer_size)
    else:
        following = in_order(observations, buffer.next_observations, slots)
    done = buffer.dones[slots].T > 0
    if done.any() and not buffer.handle_timeout_termination:
        warn("This buffer does not record time-outs, so the end of every episode counts as a termination.")
    is_start = np.roll(done, 1, axis=1)
    is_start[:, :1] = not buffer.full
    state, action = (in_order(observations, buffer.observations, slots), in_order(actions, buffer.actions, slots))
    steps = Transitions.of(state, action, 0.0 - buffer.rewards[slots].T.ravel(), following)
    return (
        observations,
        actions,
        _restarted(steps, (done & (buffer.timeouts[slots].T == 0)).ravel(), is_start.ravel()),
    )
