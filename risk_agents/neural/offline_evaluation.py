"""Off-policy evaluation of what a `RiskDQN` has learned from a log.

The estimate is the risk of the TD errors of a critic that was fitted to held-out records. That weighs the critic's
errors by the log's states, so it is checked against the policy's occupancy: where in the log it would spend its time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse, spatial
from stable_baselines3.common.type_aliases import PyTorchObs, ReplayBufferSamples

from risk_agents._types import Bools, Floats
from risk_agents.logs.empirical_model import FEW_RECORDS
from risk_agents.neural.evaluation import Estimate, average_risk_of, check_precision, margin_of_average_risk, tolerance
from risk_agents.neural.off_policy import OffPolicyRisk
from risk_agents.neural.offline_buffer import LEAST_RECORDS, OfflineBuffer
from risk_agents.neural.offline_networks import SUPPORTED, values_at
from risk_agents.sampling.transitions import Transitions

ActionFunction = Callable[[PyTorchObs], torch.Tensor]  # a policy: a column of actions for a batch of observations

_HORIZON = 500  # steps over which the occupancy is summed
_MAX_AXES = 12  # a k-d tree is slow in more dimensions
_SAMPLE = 2000  # states that stand for all
_BETTER_LOG = "Add records: a log of a sensible rule with some random actions serves better than random actions alone."


class NoEstimateError(Exception):
    """The log supports no estimate. The message says why."""


@dataclass(frozen=True)
class FittedCritic:
    """A DQN agent whose Q network holds the values of `policy`."""

    agent: OffPolicyRisk
    policy: ActionFunction

    @torch.no_grad()
    def estimate(self, records: OfflineBuffer) -> tuple[float, Floats]:
        """The policy's risk, and each record's TD error cost + V(x') - Q(x, a) with its premium.

        The average risk is the risk of those errors. Per episode, they correct the value of the start.
        """
        agent, parts = self.agent, []
        for batch in records.batches():
            errors = agent._as_costs(self._targets(batch) - agent._action_values(batch))
            parts.append(errors + agent._premiums(errors, batch.observations, batch.actions))
        td_errors = np.concatenate(parts)
        estimate = _discounted_length(agent, records) * float(agent._pooled_risk(td_errors))
        if agent._per_episode:
            start_values = [self._values(batch.observations) for batch in records.starts().batches()]
            estimate += float(agent.risk(agent._as_costs(torch.cat(start_values))))
        return estimate, td_errors

    @torch.no_grad()
    def behaviour_risk(self, records: OfflineBuffer) -> float:
        """The behaviour policy's average risk: the mean logged cost, with a premium from cost + V(x') - V(x)."""
        parts = [self._targets(batch) - self._values(batch.observations) for batch in records.batches()]
        return average_risk_of(self.agent._pooled_risk, records.steps.cost, self.agent._as_costs(torch.cat(parts)))

    def _values(self, observations: PyTorchObs) -> torch.Tensor:
        return values_at(self.agent.q_net, observations, self.policy(observations))

    def _targets(self, batch: ReplayBufferSamples) -> torch.Tensor:
        rewards: torch.Tensor = batch.rewards / self.agent._unit
        return rewards + self.agent._discounted(self._values(batch.next_observations), batch.dones)


def evaluate(
    held_out_critic: FittedCritic, own_critic: FittedCritic, records: OfflineBuffer, training: OfflineBuffer
) -> tuple[float, dict[str, str]]:
    """The learned policy's risk, and the diagnostics that it fails.

    `own_critic` is the agent itself, which learned on the `training` part of the records.

    Raises:
        NoEstimateError: The log has too few records of the policy, or the estimate is impossible.
    """
    agent = own_critic.agent
    risk, name, length = agent._pooled_risk, agent._estimate_name, _discounted_length(agent, records)
    costs = length * records.steps.cost
    raw_estimate, td_errors = held_out_critic.estimate(records)

    agrees = records.agreeing_with(agent.policy)
    shares = occupancy(records.steps, records.readings, agrees, agent.gamma if agent._per_episode else None)
    effective_size = 1 / float(shares @ shares) if shares.any() else 0
    few_records = f"heads for states in which the log has only about {effective_size:.0f} records of its actions"
    if effective_size < SUPPORTED:
        raise NoEstimateError(f"The policy {few_records}, so the log supports no {name}. {_BETTER_LOG}")
    estimate = _clip_to_possible(agent, raw_estimate, records.steps.cost)
    if abs(raw_estimate - estimate) > tolerance(raw_estimate, costs) + agent._critic_tolerance:
        raise NoEstimateError(
            f"The log supports no {name}: its evaluation gave {raw_estimate:.4g}, which no policy can have with these "
            f"costs. {_BETTER_LOG}"
        )

    # The critic rests on the held-out records alone, so the estimate is no surer than those.
    n_held_out = len(records) - len(training)
    margin = margin_of_average_risk(risk, td_errors, td_errors) * math.sqrt(len(records) / n_held_out)
    in_sample = own_critic.estimate(training)[0]
    result = Estimate(estimate, length * margin, in_sample, costs)
    problems = check_precision(name, result, f"{len(records):,} records", "It needs a longer log.")
    if abs(in_sample - estimate) > tolerance(estimate, costs):
        problems["optimism"] = (
            f"The policy's {name.replace('_', ' ')} is {estimate:.4g} on held-out records, but {in_sample:.4g} "
            "in-sample. The log says too little about this policy to trust either estimate."
        )

    reweighted = estimate + length * (risk(td_errors[agrees], shares) - risk(td_errors))
    if effective_size < LEAST_RECORDS:
        problems["occupancy"] = f"{name} is rough: the policy {few_records}. {_BETTER_LOG}"
    elif abs(reweighted - estimate) > tolerance(estimate, costs[agrees]):  # dear actions that it shuns do not count
        problems["occupancy"] = (
            f"{name} is rough: it is {estimate:.4g} over the log's states, but {reweighted:.4g} over those that the "
            "policy heads for. Try the policy on a small scale first."
        )
    return estimate, problems


def _discounted_length(agent: OffPolicyRisk, records: OfflineBuffer) -> float:
    """Roughly the number of steps over which a TD error adds up in the estimate. It is 1 for the average."""
    if not agent._per_episode:
        return 1.0
    return 1 / (1 - agent.gamma * (1 - float(records.steps.terminated.mean())))


def _clip_to_possible(agent: OffPolicyRisk, estimate: float, costs: Floats) -> float:
    """No policy does better than the least of the costs at every step, or worse than the greatest."""
    low, high = float(costs.min()), float(costs.max())
    if agent._per_episode:  # an episode may have one step or many
        longest = 1 / max(1 - agent.gamma, math.ulp(1))
        low, high = min(low, longest * low), max(high, longest * high)
    return min(max(estimate, low), high)


def occupancy(steps: Transitions, readings: Floats, agrees: Bools, gamma: float | None) -> Floats:
    """The share of its time that a policy would spend in each record that `agrees` with it.

    It follows a chain in which each next state leads to the nearest of those records. With `gamma`, the shares are
    discounted, from the starts of the episodes.
    """
    if not agrees.any():
        return np.zeros(0)
    points, own = _coordinates(readings), steps.take(agrees)
    states, state_of_record, counts = np.unique(own.state, return_inverse=True, return_counts=True)
    tree = spatial.KDTree(points[states])

    def to_neighbours(sources: Floats) -> sparse.csr_array:
        """A column for each source, which shares it among the nearest states that together have a few records."""
        nearest = tree.query(sources, range(1, min(FEW_RECORDS, len(states)) + 1), eps=0.5)[1]
        n_nearer_records = counts[nearest].cumsum(axis=1) - counts[nearest]
        weights = np.where(n_nearer_records < FEW_RECORDS, counts[nearest], 0)
        shares = weights / weights.sum(axis=1, keepdims=True)
        columns = np.repeat(np.arange(len(sources)), nearest.shape[1])
        return sparse.csr_array((shares.ravel(), (nearest.ravel(), columns)), shape=(len(states), len(sources)))

    transitions = to_neighbours(points[own.next_state])
    starts = steps.state[steps.starts] if gamma is not None and steps.starts.any() else steps.state
    by_state = to_neighbours(points[starts[:: len(starts) // _SAMPLE + 1]]).mean(axis=1)
    discounts = 1.0 if gamma is None else np.where(own.terminated, 0.0, gamma)
    total = np.zeros(own.size)
    for _ in range(_HORIZON):
        by_record = (by_state / counts)[state_of_record]
        total += by_record
        by_state = transitions @ (by_record * discounts)
    return np.asarray(total / total.sum())


def _coordinates(readings: Floats) -> Floats:
    """The readings in standard deviations, or if there are many, their first principal components."""
    sample = readings[:: len(readings) // _SAMPLE + 1]
    std = np.where(sample.std(axis=0) > 0, sample.std(axis=0), 1)
    if readings.shape[1] <= _MAX_AXES:
        return np.asarray(readings / std)
    axes = np.linalg.svd((sample - sample.mean(axis=0)) / std, full_matrices=False)[2][:_MAX_AXES]
    return np.asarray(readings @ (axes / std).T)
