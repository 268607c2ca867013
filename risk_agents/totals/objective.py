"""An OCE of a total T is the least t + E loss(T - t) over thresholds t (Bäuerle and Ott, 2011).

For a fixed t that is an ordinary expectation, once the state holds the budget b = cost so far - t.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from risk_agents._compile import kernel
from risk_agents._types import Floats
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.learnable import OCETerm, oce_loss, oce_terms
from risk_agents.risk.losses import LINEAR, LossCode
from risk_agents.risk.mean import is_neutral
from risk_agents.risk.specs import as_measure

NO_ENDS = "Pass a period, such as period=12 (--period 12), to aim at the totals of that many steps."
_MAX_LOSS = 1e100  # so that sums and squares of a steep loss stay finite


def require_oce(risk: RiskMeasure | str) -> RiskMeasure:
    """The measure, if it is an OCE with a single threshold."""
    risk = as_measure(risk)
    _terms(risk)
    return risk


def _terms(risk: RiskMeasure) -> tuple[OCETerm, ...]:
    """The terms of the measure: one loss, and perhaps the mean, which needs no threshold of its own."""
    terms = (OCETerm(1.0, LossCode()),) if is_neutral(risk) else oce_terms(risk)
    if terms is None or any(term.loss != LossCode() for term in terms[1:]):
        raise ValueError(
            f"The risk of a total needs an OCE, such as CVaR(0.9) for the worst tenth, MeanCVaR or Entropic; {risk} is "
            "none. The nested risk, as in solve, takes any measure."
        )
    return terms


def is_piecewise_linear(risk: RiskMeasure) -> bool:
    return _terms(risk)[0].loss.kind == LINEAR


@kernel
def _add_losses(term: OCETerm, budgets: Floats, losses: Floats) -> None:
    for i in range(len(budgets)):
        losses[i] += min(term.weight * oce_loss(term, budgets[i]), _MAX_LOSS)


def loss_function(risk: RiskMeasure) -> Callable[[Floats], Floats]:
    """The measure's loss, for an array of budgets of any shape."""
    return partial(_losses, _terms(risk))


def _losses(terms: tuple[OCETerm, ...], budgets: Floats) -> Floats:
    losses = np.zeros(budgets.size)
    for term in terms:
        _add_losses(term, budgets.ravel(), losses)
    return losses.reshape(budgets.shape)


def threshold_range(risk: RiskMeasure, premium: float, widest: float) -> tuple[float, float]:
    """How far below and above the mean total the best threshold can lie, if the risk is `premium` above that mean.

    By Jensen's inequality, t + loss(mean - t) is at most the risk.
    """
    distances, loss = widest * np.geomspace(1e-12, 1, 1000), loss_function(risk)
    below, above = (distances[loss(b) - b <= premium].max(initial=0.0) for b in (distances, -distances))
    return float(below), float(above)
