"""The networks for offline RL: Q for many rare actions, a model of the behaviour policy, and a barrier."""

import math
from collections.abc import Callable
from typing import Any

import torch
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import PyTorchObs, ReplayBufferSamples, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.dqn.policies import QNetwork
from torch.nn import functional

from risk_agents.neural.losses import descend
from risk_agents.neural.offline_buffer import OfflineBuffer
from risk_agents.neural.steps import first_part, take_rows

SUPPORTED = 30  # records that a state and its neighbours need for their values to be trusted
_NOISE_RATE = 0.05
_RULED_OUT = 1e6  # a penalty that is finite, so that the barrier's infinite one overrules it
_USUAL_RECORDS = 20_000.0  # for a file that does not say how many there were
_PAIRS_AT_ONCE = 4096  # of a state and an action, so that memory does not grow with the actions
_RIDGE = 3.0  # the network smooths over states, so a state with few records of its own is not so unsure
_RANGE_QUANTILE, _RANGE_SAMPLE = 0.01, 4000  # the share beyond either end of a reading's range, among so many records
_ROUNDING = 1e-3  # of a logit, which differs a little with the size of its batch


def in_chunks(function: Callable[[PyTorchObs], torch.Tensor], batch: PyTorchObs, size: int) -> torch.Tensor:
    """`function(batch)`, for `size` rows at a time. An exported graph must take any batch, so it takes them all."""
    if torch.jit.is_tracing() or torch.compiler.is_compiling():  # type: ignore[attr-defined,no-untyped-call]
        return function(batch)
    n_rows = len(first_part(batch))
    first = function(take_rows(batch, slice(size)))
    if n_rows <= size:
        return first
    whole = first.new_empty(n_rows, *first.shape[1:])  # a list of small results would fragment the heap
    whole[:size] = first
    for start in range(size, n_rows, size):
        whole[start : start + size] = function(take_rows(batch, slice(start, start + size)))
    return whole


class ActionInputNetwork(QNetwork):
    """Q with the action as an input, one-hot and by rank, so that a rare action borrows from its neighbours."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        n = int(self.action_space.n)
        ranks = math.sqrt(3) * torch.linspace(-1, 1, n)  # with a standard deviation of about 1, like the readings
        self.register_buffer("codes", torch.column_stack([torch.eye(n), ranks]))
        self.q_net = torch.nn.Sequential(*create_mlp(self.features_dim + n + 1, 1, self.net_arch, self.activation_fn))

    def forward(self, obs: PyTorchObs) -> torch.Tensor:
        states, actions = self._first_layer(obs)
        size = max(_PAIRS_AT_ONCE // int(self.action_space.n), 1)
        return in_chunks(lambda part: self._later_layers(part[:, None] + actions)[..., 0], states, size)

    def at(self, observations: PyTorchObs, chosen: torch.Tensor) -> torch.Tensor:
        """Q for a column of `chosen` actions, without the work for the others."""
        states, actions = self._first_layer(observations)
        return self._later_layers(states + actions[chosen[:, 0]])

    def _later_layers(self, hidden: torch.Tensor) -> torch.Tensor:
        for layer in list(self.q_net)[1:]:
            hidden = layer(hidden)
        return hidden

    def _first_layer(self, observations: PyTorchObs) -> tuple[torch.Tensor, torch.Tensor]:
        """The two terms of the first layer's output: a row for each state, and a row for each action."""
        features, layer = self.extract_features(observations, self.features_extractor), self.q_net[0]
        of_state, of_action = torch.tensor_split(layer.get_parameter("weight"), [self.features_dim], dim=1)
        return features @ of_state.T + layer.bias, self.get_buffer("codes") @ of_action.T


def values_at(network: QNetwork, observations: PyTorchObs, actions: torch.Tensor) -> torch.Tensor:
    """Q for a column of `actions`."""
    if isinstance(network, ActionInputNetwork):
        return network.at(observations, actions)
    values: torch.Tensor = network(observations).gather(1, actions)
    return values


class BehaviourModel(QNetwork):
    """A model of the behaviour policy, which also knows how far a state lies from the logged ones."""

    caution: torch.Tensor  # the noise of the targets: a running root mean loss
    span: torch.Tensor  # of the log's costs
    n_records: torch.Tensor
    low: torch.Tensor  # with `high`, the range of each reading in the log
    high: torch.Tensor
    weight: torch.Tensor  # of the penalties; it fades when the agent goes on in an environment
    whitening: torch.Tensor  # of the features, so that their squared norm is a state's leverage

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name, start in {"caution": 0.0, "span": 0.0, "n_records": _USUAL_RECORDS, "weight": 1.0}.items():
            self.register_buffer(name, torch.tensor(start))
        self.register_buffer("low", torch.full((self.features_dim,), -torch.inf))
        self.register_buffer("high", torch.full((self.features_dim,), torch.inf))
        self.register_buffer("whitening", torch.eye(self.q_net[-1].in_features + 1))

    def _readings(self, observations: PyTorchObs) -> torch.Tensor:
        readings: torch.Tensor = self.extract_features(observations, self.features_extractor)
        return readings

    def _features(self, readings: torch.Tensor) -> torch.Tensor:
        """The last hidden layer, and a constant."""
        for layer in list(self.q_net)[:-1]:
            readings = layer(readings)
        return functional.pad(readings, (0, 1), value=1.0)

    def fit(self, records: OfflineBuffer, n_steps: int, batch_size: int, rate: Schedule) -> None:
        """Clone the behaviour policy, and then measure where the log's states lie."""

        def loss() -> torch.Tensor:
            batch = records.sample(batch_size)
            return functional.cross_entropy(self(batch.observations), batch.actions.ravel())

        _minimise(self, loss, n_steps, rate)
        with torch.no_grad():
            gram = _RIDGE * torch.eye(len(self.whitening), device=self.device)
            for batch in records.batches():
                features = self._features(self._readings(batch.observations)).double()
                gram = gram + features.T @ features
            self.whitening.copy_(torch.linalg.inv(torch.linalg.cholesky(gram)).T)

            sample = records.batch(slice(None, None, len(records) // _RANGE_SAMPLE + 1))
            readings = self._readings(sample.observations)
            low, high = readings.quantile(_RANGE_QUANTILE, dim=0), readings.quantile(1 - _RANGE_QUANTILE, dim=0)
            # A rare flag or name has equal quantiles. It gets no range, or its every occurrence would lie beyond.
            self.low, self.high = low.where(low < high, -torch.inf), high.where(low < high, torch.inf)
        self.n_records.fill_(len(records))

    def penalties(self, observations: PyTorchObs) -> torch.Tensor:
        """For each action, about one standard error. A state with few records is also charged the span of the costs.

        A state's leverage is about 1 / its number of records, which the behaviour's probability shares among actions.
        Beyond the log's range no value can be trusted, so such a state takes the behaviour's median action at the edge.
        """
        readings = self._readings(observations)
        leverage = (self._features(readings) @ self.whitening).square().sum(1, keepdim=True)
        is_rare = leverage > 1 / SUPPORTED
        nearest = torch.where(is_rare, torch.minimum(torch.maximum(readings, self.low), self.high), readings)
        log_probs = self.q_net(nearest).log_softmax(1).clamp(min=-60)
        standard_errors = self.caution.clamp(min=1e-3) * leverage.sqrt() * torch.exp(-log_probs / 2)

        probs = log_probs.exp()
        cumulative = probs.cumsum(1)
        is_median = (cumulative >= 0.5) & (cumulative - probs < 0.5)
        is_beyond = (nearest != readings).any(1, keepdim=True)
        penalties: torch.Tensor = standard_errors + self.span * is_rare + _RULED_OUT * (is_beyond & ~is_median)
        return self.weight * penalties

    def update_noise(self, loss: float) -> None:
        """Add the loss of a gradient step on Q to the running noise of the targets."""
        self.caution.lerp_(self.caution.new_tensor(math.sqrt(max(loss, 0))), _NOISE_RATE)

    @property
    def margin(self) -> torch.Tensor:
        """The gain for which an agent in an environment leaves the log's policy."""
        return self.weight * self.caution

    def fade(self, steps: int) -> float:
        """Lower the weight for these steps in an environment, and return it. It lasts as many as there were records."""
        return float(self.weight.sub_(steps / self.n_records).clamp_(min=0))

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *arguments: Any) -> None:
        for name in ("span", "n_records", "weight", "low", "high"):  # which files of 0.4 and before lack
            state.setdefault(prefix + name, self.get_buffer(name))
        super()._load_from_state_dict(state, prefix, *arguments)


class Barrier(QNetwork):
    """A classifier of where an action has an infinite cost. It gives a logit for each action."""

    limits: torch.Tensor  # by action: the least logit of a record that forbids it

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.register_buffer("limits", torch.full((int(self.action_space.n),), torch.inf))

    def fit(
        self, allowed: OfflineBuffer, forbidden: OfflineBuffer, n_steps: int, batch_size: int, rate: Schedule
    ) -> None:
        """Train on equally many records of each kind, and then set the limits so that they bar every forbidden one."""

        def logits(batch: ReplayBufferSamples) -> torch.Tensor:
            return values_at(self, batch.observations, batch.actions)

        def loss() -> torch.Tensor:
            of_allowed, of_forbidden = logits(allowed.sample(batch_size)), logits(forbidden.sample(batch_size))
            return (functional.softplus(of_allowed) + functional.softplus(-of_forbidden)).mean()

        _minimise(self, loss, n_steps, rate)
        with torch.no_grad():
            for batch in forbidden.batches():
                self.limits.scatter_reduce_(0, batch.actions[:, 0], logits(batch)[:, 0] - _ROUNDING, "amin")

    def forbidden(self, observations: PyTorchObs) -> torch.Tensor:
        """Whether each action is barred. If all would be, the one that is least likely to be forbidden stays."""
        excess = self(observations) - self.limits
        forbidden: torch.Tensor = (excess >= 0) & (excess > excess.amin(1, keepdim=True))
        return forbidden


def _minimise(model: torch.nn.Module, loss: Callable[[], torch.Tensor], n_steps: int, rate: Schedule) -> None:
    optimizer = torch.optim.Adam(model.parameters())
    for step in range(n_steps):
        update_learning_rate(optimizer, rate(1 - step / n_steps))
        descend(optimizer, loss())
