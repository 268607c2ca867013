"""The measures that can be learned from one sample at a time, shortfall risks and OCEs, written as their losses."""

from typing import NamedTuple

from risk_agents._compile import inlined
from risk_agents.risk.base import Mixture, RiskMeasure
from risk_agents.risk.losses import EXPONENTIAL, LINEAR, LossCode, loss_at
from risk_agents.risk.measures import OCE, CVaR, Entropic, Mean, MeanCVaR

_AGENTS_FOR_ANY_MEASURE = "MLMCQLearning (mlmc), ModelBasedAgent (model-based) and RVIPlanner (rvi)"


class OCETerm(NamedTuple):
    """weight * (the least value of t + E[scale * loss(Z - t)])."""

    weight: float
    loss: LossCode
    scale: float = 1.0


@inlined
def oce_loss(term: OCETerm, x: float) -> float:
    return term.scale * loss_at(term.loss, x)


@inlined
def oce_slope(term: OCETerm, x: float, unit: float) -> float:
    """The loss's slope at x. `unit` is a typical size of x, for a difference quotient."""
    if term.loss.kind == LINEAR:
        return term.loss.a if x > 0 else term.loss.b
    h = 1e-6 * (abs(x) + unit) + 1e-300
    return (oce_loss(term, x + h) - oce_loss(term, x - h)) / (2 * h)


def oce_terms(risk: RiskMeasure) -> tuple[OCETerm, ...] | None:
    """The measure as a weighted sum of OCEs, each with its own threshold; None if it is no such sum."""
    parts = risk.terms if isinstance(risk, Mixture) else ((1.0, risk),)
    terms = []
    for weight, part in parts:
        if not weight:
            continue
        if (term := _as_term(float(weight), part)) is None:
            return None
        terms.append(term)
    risk._kernel()  # checks a mixture's weights

    averse = [term for term in terms if not _is_mean(term.loss)]
    if not averse:
        return (OCETerm(1.0, LossCode()),)
    if len(averse) == 1 and averse[0].loss.kind == LINEAR:  # the mean folds into a piecewise linear loss
        w, loss, _ = averse[0]
        return (OCETerm(1.0, LossCode(LINEAR, 1 - w + w * loss.a, 1 - w + w * loss.b)),)
    if len(averse) == len(terms):
        return tuple(averse)
    mean_weight = 1 - sum(term.weight for term in averse)
    return (*averse, OCETerm(mean_weight, LossCode()))


def _is_mean(loss: LossCode) -> bool:
    """Whether the OCE of this loss is the mean, as it is when one side has slope 1."""
    return loss.kind == LINEAR and 1 in (loss.a, loss.b)


def _as_term(weight: float, risk: RiskMeasure) -> OCETerm | None:
    match risk:
        case Mean():
            return OCETerm(weight, LossCode())
        case CVaR():
            return OCETerm(weight, LossCode(LINEAR, 1 / (1 - risk.alpha), 0.0))
        case MeanCVaR():
            return OCETerm(weight, LossCode(LINEAR, risk.eta + (1 - risk.eta) / (1 - risk.alpha), float(risk.eta)))
        case Entropic() if risk.beta > 0:
            return OCETerm(weight, LossCode(EXPONENTIAL, float(risk.beta)), 1 / risk.beta)
        case OCE():
            return OCETerm(weight, risk.loss._code())
    return None


def learnable_loss(risk: RiskMeasure, learner: str) -> LossCode:
    """The loss of a shortfall risk. It raises, in the name of `learner`, for a measure that cannot be learned so."""
    loss = risk._shortfall_loss()
    if loss is None:
        raise refusal(risk, learner, "a shortfall risk (Mean, Expectile, Entropic or UBSR)")
    if loss.kind == LINEAR and 0 in (loss.a, loss.b):
        raise ValueError(
            f"{learner} cannot learn the best or worst case, {risk}: its loss is flat on one side. "
            "Take 0 < tau < 1, or plan with RVIPlanner or ModelBasedAgent."
        )
    return loss


def refusal(risk: RiskMeasure, learner: str, needs: str) -> ValueError:
    """The error for a measure that `learner` cannot take. It names the agents that can."""
    others = ""
    if risk._shortfall_loss() is not None:
        others = "AsyncUBSRQLearning (async-ubsr) and SyncUBSRQLearning (sync-ubsr) take this one, and "
    elif oce_terms(risk) is not None:
        others = "AsyncOCEQLearning (async-oce) and the neural agents take this one, and "
    return ValueError(f"{learner} needs {needs}, not {risk}. {others}{_AGENTS_FOR_ANY_MEASURE} take any measure.")
