"""CVaR and the other optimised certainty equivalents (OCEs): the least value of t + E[loss(Z - t)].

A small network holds the threshold t, as an offset from the critic's value. Then t + loss(d - t) takes the place of
the TD error d, and the critic learns its mean. An error in t costs only second order.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.utils import update_learning_rate

from risk_agents._compile import kernel
from risk_agents._types import Floats
from risk_agents.neural.shortfall import MOST_GRADIENT
from risk_agents.risk.learnable import OCETerm, oce_loss, oce_slope


@kernel
def _add_term(term: OCETerm, errors: Floats, offsets: Floats, spread: float, sums: Floats, gradients: Floats) -> None:
    """The loss is applied in the user's units. Where it overflows, the critic's own cap takes over."""
    for i in range(len(errors)):
        excess = (errors[i] - offsets[i]) * spread
        sums[i] += min(term.weight * (offsets[i] + oce_loss(term, excess) / spread), 2 * MOST_GRADIENT)
        slope = oce_slope(term, excess, spread)
        gradients[i] = 1 - (slope if slope < MOST_GRADIENT else MOST_GRADIENT)


class Thresholds(torch.nn.Module):
    """One output for each term of a mixture. TD errors are costs, in spreads."""

    def __init__(self, terms: tuple[OCETerm, ...], n_inputs: int, device: Any) -> None:
        super().__init__()
        self.terms = terms
        self.net = torch.nn.Sequential(*create_mlp(n_inputs, len(terms), [64, 64], torch.nn.SiLU)).to(device)
        for each in self.net[-1].parameters():
            torch.nn.init.zeros_(each)
        self.optimizer = torch.optim.Adam(self.parameters(), fused=True)

    def adjusted(self, inputs: torch.Tensor, errors: Floats, spread: float, rate: float = 0.0) -> Floats:
        """t + loss(d - t) for each TD error. With a learning `rate`, the thresholds also descend its mean."""
        with torch.set_grad_enabled(bool(rate)):
            offsets = self.net(inputs).T
        sums, gradients = np.zeros(len(errors)), np.empty(offsets.shape)
        for term, row, out in zip(self.terms, offsets.detach().cpu().numpy(), gradients, strict=True):
            _add_term(term, errors, row.astype(float), spread, sums, out)
        if rate:
            update_learning_rate(self.optimizer, rate)
            self.optimizer.zero_grad()
            offsets.backward(torch.as_tensor(gradients / len(errors)).to(offsets))
            self.optimizer.step()
        return sums
