"""A log's records as a fixed replay buffer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, ReplayBufferSamples
from stable_baselines3.common.utils import obs_as_tensor

from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.normalisers import first_observation_normaliser, scaled
from risk_agents.interop.readings import from_readings
from risk_agents.logs.episodes import require_episodes
from risk_agents.mdp.outcomes import FORBIDDING
from risk_agents.neural.critic import RiskCritic
from risk_agents.neural.steps import TimeAwareness, require_finite
from risk_agents.sampling.transitions import TERMINATED, Transitions, flags_of

LEAST_RECORDS = 100
_BATCH_SIZE = 8192  # for a pass over all records
_HELD_OUT = 5  # one record in so many


@dataclass(frozen=True)
class OfflineBuffer:
    """Records whose states are row numbers of `readings`, and whose actions are the network's outputs."""

    readings: Floats
    steps: Transitions
    space: spaces.Space[Any]
    device: torch.device
    normaliser: object  # the wrapper that scales the observations of the agent's environment, or None

    @classmethod
    def of(cls, steps: Transitions, readings: Floats, actions: Ints, agent: RiskCritic) -> tuple[Self, Self]:
        """The records with a finite cost, and those whose infinite cost forbids their action.

        `readings` and `actions` encode the log's states and actions, by position.
        """
        with np.errstate(over="ignore"):
            require_finite("observation", readings.astype(np.float32))
        steps = _apply_truncation(steps, readings, agent.truncation)._replace(action=actions[steps.action])
        steps, forbidden = steps.take(steps.cost < FORBIDDING), steps.take(steps.cost >= FORBIDDING)
        if agent._per_episode:
            require_episodes(steps, agent.gamma)
        if steps.size < LEAST_RECORDS:
            raise ValueError(
                f"A neural agent needs at least {LEAST_RECORDS} records, and the log has {steps.size}. Read it with "
                "a few bins, as in TransitionLog.read(path, bins={'state': 3}), for ModelBasedAgent."
            )
        allowed = cls(readings, steps, agent.observation_space, agent.device, first_observation_normaliser(agent.env))
        return allowed, replace(allowed, steps=forbidden)

    def __len__(self) -> int:
        return self.steps.size

    def split(self) -> tuple[Self, Self]:
        """The training and the held-out set, each in order. The split is the same every time, so they never mix."""
        held_out = np.random.default_rng(0).permutation(len(self)) % _HELD_OUT == 0
        return replace(self, steps=self.steps.take(~held_out)), replace(self, steps=self.steps.take(held_out))

    def starts(self) -> Self:
        """The first record of each episode."""
        return replace(self, steps=self.steps.take(self.steps.starts))

    def without_actions(self) -> Self:
        """The records as a task with one action, which is to do as the behaviour policy did."""
        return replace(self, steps=self.steps._replace(action=np.zeros_like(self.steps.action)))

    def agreeing_with(self, policy: BasePolicy) -> Bools:
        """For each record, whether the policy takes its action."""
        with torch.no_grad():
            parts = [policy._predict(each.observations) == each.actions[:, 0] for each in self.batches()]
        return torch.cat(parts).cpu().numpy() if parts else np.zeros(0, bool)

    def sample(self, size: int) -> ReplayBufferSamples:
        return self.batch(np.random.randint(len(self), size=size))  # noqa: NPY002  (the generator that `seed` sets)

    def batches(self) -> Iterator[ReplayBufferSamples]:
        """All records, in order."""
        return (self.batch(slice(start, start + _BATCH_SIZE)) for start in range(0, len(self), _BATCH_SIZE))

    def batch(self, rows: slice | Ints) -> ReplayBufferSamples:
        state, action, cost, next_state, flags = self.steps.take(rows)
        return ReplayBufferSamples(
            observations=self._observations(state),
            actions=torch.as_tensor(action[:, None], device=self.device).long(),
            rewards=torch.as_tensor(-cost[:, None], device=self.device).float(),
            next_observations=self._observations(next_state),
            dones=torch.as_tensor(flags[:, None] & TERMINATED > 0, device=self.device),
        )

    def _observations(self, states: Ints) -> PyTorchObs:
        values = from_readings(self.space, self.readings[states])
        return obs_as_tensor(scaled(self.normaliser, values), self.device)


def _apply_truncation(steps: Transitions, readings: Floats, truncation: str) -> Transitions:
    """If time limits end the task, mark the last record of each episode as terminated, leading to the next start."""
    following = np.roll(steps.state, -1)
    is_last = steps.next_state != following
    if truncation == "end" and is_last.mean() > 0.5:
        raise ValueError("truncation='end' needs a log in which each episode's records stand together, in order.")
    time_awareness = TimeAwareness(readings.shape[1])
    time_awareness.add_visited(readings[steps.state])
    time_awareness.add_final(readings[steps.next_state[:-1][is_last[:-1]]])
    if not time_awareness.ends_task(truncation):
        return steps
    ends = steps.terminated | np.roll(steps.starts, -1)
    return steps._replace(next_state=following, flags=flags_of(steps.starts, ends))
