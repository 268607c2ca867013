"""The critic's loss. With d = cost + V(x') - f - Q(x, a), the paper's update

    Q(x, a) += step * l(d)

is a gradient step on the integral of l. Networks hold values as rewards, in units of the costs' spread.
"""

import math

import numpy as np
import torch

from risk_agents._compile import kernel
from risk_agents._types import Floats
from risk_agents.risk.losses import EXPONENTIAL, LossCode, loss_at

# One error of many spreads under a steep loss would otherwise stall Adam for thousands of steps.
MOST_PULL = 1000.0


@kernel
def _pulls(loss: LossCode, differences: Floats, spread: float, out: Floats) -> None:
    """l(d) in the user's units, divided by a typical l, which leaves the risk as it is."""
    if loss.kind == EXPONENTIAL:
        typical = min(abs(loss.a) * spread, 1.0)
    else:
        typical = max(loss_at(loss, spread), -loss_at(loss, -spread))
    if not 0 < typical < math.inf:
        typical = spread
    for i in range(len(out)):
        out[i] = min(max(loss_at(loss, differences[i] * spread) / typical, -MOST_PULL), MOST_PULL)


def pulls_at(loss: LossCode, differences: Floats, spread: float) -> Floats:
    """For differences as costs, in spreads."""
    pulls = np.empty(len(differences))
    _pulls(loss, differences, spread, pulls)
    return pulls


def shortfall_loss(
    loss: LossCode, values: torch.Tensor, targets: torch.Tensor, spread: float
) -> tuple[torch.Tensor, bool]:
    """The mean of d l(d), with l(d) held fixed so that it is the gradient; and whether any l(d) was capped."""
    differences = (values - targets).reshape(-1)  # as costs
    pulls = pulls_at(loss, differences.detach().cpu().numpy().astype(float), spread)
    weights = torch.as_tensor(pulls / len(pulls), dtype=differences.dtype, device=differences.device)
    return differences @ weights, bool(np.abs(pulls).max() == MOST_PULL)
