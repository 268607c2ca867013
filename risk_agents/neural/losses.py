"""The critic's loss under a risk measure. TD errors are costs, in units of the costs' standard deviation `std`.

With the TD error d = cost + V(x') - f - Q(x, a) and the loss l of a shortfall risk, the paper's Algorithm 4,

    Q(x, a) += step * l(d)

is a gradient step on the integral of l. That is `shortfall_loss`.

An optimised certainty equivalent (OCE), such as CVaR, is the least value of t + E[l(Z - t)]. So t + l(d - t) takes the
place of d, and the critic learns its mean. `Thresholds` learns t. It also serves a shortfall risk, which is the t with
E[l(Z - t)] = 0.
"""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.utils import update_learning_rate

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats
from risk_agents.neural.layers import LayerNormSiLU, PlainSiLU
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.learnable import OCETerm, oce_loss, oce_slope, oce_terms
from risk_agents.risk.losses import EXPONENTIAL, LINEAR, LossCode, loss_at

# Without a cap, one large error under a steep loss would stall Adam for thousands of steps.
_MAX_GRADIENT = 1000.0
_BISECTIONS = 20
_WIDEST_KINK = 4.0  # in mean distances of the TD errors from their thresholds


def descend(optimizer: torch.optim.Optimizer, loss: torch.Tensor, max_grad_norm: float | None = None) -> float:
    """Take one gradient step on the optimizer's own parameters, and return the loss."""
    parameters = [each for group in optimizer.param_groups for each in group["params"] if each.requires_grad]
    optimizer.zero_grad()
    torch.autograd.backward(loss, inputs=parameters)
    if max_grad_norm is not None:
        torch.nn.utils.clip_grad_norm_(parameters, max_grad_norm)
    optimizer.step()
    return loss.item()


def shortfall_loss(loss: LossCode, td_errors: torch.Tensor, std: float) -> tuple[torch.Tensor, bool]:
    """The mean of d l(d), with l(d) held fixed so that it is the gradient; and whether any l(d) was capped."""
    gradients, was_capped = _shortfall_gradients(loss, _as_array(td_errors), std)
    weights = torch.as_tensor(gradients / len(gradients), dtype=td_errors.dtype, device=td_errors.device)
    return td_errors @ weights, was_capped


def _shortfall_gradients(loss: LossCode, td_errors: Floats, std: float) -> tuple[Floats, bool]:
    """l(d) for each TD error, and whether any was capped."""
    gradients = np.empty(len(td_errors))
    _fill_gradients(loss, td_errors, std, gradients)
    return gradients, bool(np.abs(gradients).max() == _MAX_GRADIENT)


@inlined
def _typical_size(loss: LossCode, std: float) -> float:
    if loss.kind == EXPONENTIAL:
        return min(abs(loss.a) * std, 1.0)
    return max(loss_at(loss, std), -loss_at(loss, -std))  # its size at one standard deviation


@kernel
def _fill_gradients(loss: LossCode, td_errors: Floats, std: float, out: Floats) -> None:
    """The loss is applied in the user's units, and divided by its typical size, which leaves the risk as it is."""
    typical = _typical_size(loss, std)
    if not 0 < typical < math.inf:
        typical = std
    for i in range(len(out)):
        out[i] = min(max(loss_at(loss, td_errors[i] * std) / typical, -_MAX_GRADIENT), _MAX_GRADIENT)


class Thresholds(torch.nn.Module):
    """A small network that gives the threshold t for a state and an action, as an offset from the critic's value.

    It has one output for each term of a mixture. An adjusted TD error is a number whose mean is the errors' risk.
    """

    def __init__(self, risk: RiskMeasure, n_inputs: int, device: torch.device | str) -> None:
        super().__init__()
        self.risk, self.shortfall = risk, risk._shortfall_loss()
        self.terms = () if self.shortfall else oce_terms(risk) or ()
        layers = create_mlp(n_inputs, len(self.terms) or 1, [64, 64], LayerNormSiLU)
        self.net = torch.nn.Sequential(*layers).to(device)
        for each in self.net[-1].parameters():
            torch.nn.init.zeros_(each)
        self.optimizer = torch.optim.Adam(self.parameters(), fused=True)
        self.was_capped = False  # in the latest batch

    def fit(self, inputs: torch.Tensor, errors: Floats, std: float, share_left: float, rate: float) -> Floats:
        """Take a gradient step at the learning `rate`, and return the adjusted errors.

        `share_left` is the share of the learning that remains. At 0 the loss is exact, and before that it is smoothed.
        """
        outputs = self.net(inputs).T
        adjusted, gradients = self._adjust(_as_array(outputs), errors, std, share_left)
        update_learning_rate(self.optimizer, rate)
        self.optimizer.zero_grad()
        outputs.backward(torch.as_tensor(gradients / len(errors)).to(outputs))
        self.optimizer.step()
        return adjusted

    def adjusted(self, inputs: torch.Tensor, errors: Floats, std: float, share_left: float = 0.0) -> Floats:
        """The adjusted errors of a large batch, with all thresholds shifted by the amount that suits it best."""
        with torch.no_grad():
            thresholds = _as_array(self.net(inputs).T)
        excess = errors - thresholds
        low, high = excess.min(axis=1, keepdims=True), excess.max(axis=1, keepdims=True)
        for _ in range(_BISECTIONS):
            shift = (low + high) / 2
            adjusted, gradients = self._adjust(thresholds + shift, errors, std, share_left)
            is_too_high = gradients.mean(axis=1, keepdims=True) > 0
            low, high = np.where(is_too_high, low, shift), np.where(is_too_high, shift, high)
        return adjusted

    def _adjust(self, thresholds: Floats, errors: Floats, std: float, share_left: float) -> tuple[Floats, Floats]:
        """The adjusted errors, and the gradients for the thresholds, which have a row for each term."""
        if self.shortfall:
            # One step of iteratively reweighted least squares from t, so that an error in t mostly cancels.
            excess = errors - thresholds[0]
            losses, self.was_capped = _shortfall_gradients(self.shortfall, excess, std)
            weights = np.divide(losses, excess, out=np.zeros(len(errors)), where=excess != 0)
            steps = losses / (weights.mean() or 1.0)
            return thresholds[0] + steps, -steps[None]

        adjusted, losses, slopes = np.zeros(len(errors)), np.empty(len(errors)), np.empty(thresholds.shape)
        width = _WIDEST_KINK * math.sqrt(share_left)  # the noise in t falls likewise, with the learning rate
        for term, threshold, slope in zip(self.terms, thresholds, slopes, strict=True):
            excess = errors - threshold
            _fill_oce_losses(term, excess, std, width * float(np.abs(excess).mean()), losses, slope)
            adjusted += np.minimum(term.weight * (threshold + losses), 2 * _MAX_GRADIENT)
        self.was_capped = bool(adjusted.max() >= _MAX_GRADIENT)
        return adjusted, 1 - slopes

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *arguments: Any) -> None:
        for place, layer in enumerate(self.net):
            if isinstance(layer, LayerNormSiLU):  # files of 0.4 lack this buffer, and had no layer norm
                state.setdefault(f"{prefix}net.{place}.smooth", PlainSiLU().get_buffer("smooth"))
        super()._load_from_state_dict(state, prefix, *arguments)


@kernel
def _fill_oce_losses(term: OCETerm, excess: Floats, std: float, kink: float, losses: Floats, slopes: Floats) -> None:
    """The loss is applied in the user's units. Where it overflows, the critic's own cap takes over.

    If a step has few outcomes, the kink of a piecewise linear loss lies at the best t, and noise in t counts as risk.
    So the slope changes gradually, over the width `kink`.
    """
    for i, x in enumerate(excess):
        if kink and term.loss.kind == LINEAR:
            low, high = min(term.loss.a, term.loss.b), max(term.loss.a, term.loss.b)
            slopes[i] = min(max(1 + (term.loss.a - term.loss.b) * x / kink, low), high)
            losses[i] = slopes[i] * x
        else:
            slope = oce_slope(term, x * std, std)
            slopes[i] = slope if slope < _MAX_GRADIENT else _MAX_GRADIENT
            losses[i] = oce_loss(term, x * std) / std


def _as_array(values: torch.Tensor) -> Floats:
    return np.ascontiguousarray(values.detach().cpu().numpy(), float)
