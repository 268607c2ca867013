"""The two families of measures that can be learned from one sample at a time, as their losses."""

from typing import NamedTuple

from risk_agents._compile import inlined
from risk_agents.risk.base import Mixture, RiskMeasure
from risk_agents.risk.losses import EXPONENTIAL, LINEAR, LossCode, loss_at
from risk_agents.risk.measures import OCE, CVaR, Entropic, Mean, MeanCVaR

ANY_MEASURE = "MLMCQLearning (mlmc), ModelBasedAgent (model-based) and RVIPlanner (rvi)"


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
    parts = [(weight, each) for weight, each in risk.terms if weight] if isinstance(risk, Mixture) else [(1.0, risk)]
    terms = [_as_term(float(weight), each) for weight, each in parts]
    found = [term for term in terms if term is not None]
    if len(found) < len(terms):
        return None
    risk._kernel()  # checks a mixture's weights
    curved = [term for term in found if not (term.loss.kind == LINEAR and 1 in (term.loss.a, term.loss.b))]
    if not curved:
        return (OCETerm(1.0, LossCode()),)
    if len(curved) == 1 and curved[0].loss.kind == LINEAR:  # the mean folds into a straight-sided loss
        w, loss, _ = curved[0]
        return (OCETerm(1.0, LossCode(LINEAR, 1 - w + w * loss.a, 1 - w + w * loss.b)),)
    mean = 1 - sum(term.weight for term in curved)
    return (*curved, OCETerm(mean, LossCode())) if len(curved) < len(found) else tuple(curved)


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
    """The loss of a shortfall risk."""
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
    """Names the agents that do take the measure."""
    others = ""
    if risk._shortfall_loss() is not None:
        others = "AsyncUBSRQLearning (async-ubsr) and SyncUBSRQLearning (sync-ubsr) take this one, and "
    elif oce_terms(risk) is not None:
        others = "AsyncOCEQLearning (async-oce) and the neural agents take this one, and "
    return ValueError(f"{learner} needs {needs}, not {risk}. {others}{ANY_MEASURE} take any measure.")
