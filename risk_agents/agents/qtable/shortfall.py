"""The step that both UBSR learners take: step size times loss of the temporal difference."""

import math
from typing import NamedTuple

from risk_agents._compile import inlined
from risk_agents._types import Floats
from risk_agents.agents.qtable.steps import BY_TURNS, BY_VISITS, Ageing
from risk_agents.agents.qtable.table import QTable, move, step_size
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.losses import EXPONENTIAL, LINEAR, POLYNOMIAL, USER, LossCode, loss_at
from risk_agents.risk.shortfall import learnable_loss


class ShortfallRule(NamedTuple):
    loss: LossCode
    scale: float
    capped: bool
    steps: Floats
    ageing: Ageing

    @classmethod
    def of(cls, risk: RiskMeasure, learner: str, steps: Floats, tuned: bool) -> "ShortfallRule":
        loss = learnable_loss(risk, learner)
        steep = loss.kind in (EXPONENTIAL, USER) or (loss.kind == POLYNOMIAL and max(loss.c, loss.d) > 1)
        # Under a steep loss an entry rarely turns, so its step would stay long and the cap would bias it.
        ageing = BY_TURNS if tuned and not steep else BY_VISITS
        return cls(loss, 1 / _slope(loss) if tuned else 1.0, tuned or steep, steps, ageing)


def _slope(loss: LossCode) -> float:
    """Scaling a loss leaves its risk as it is, so the tuned step divides by a typical slope."""
    if loss.kind == LINEAR:
        return max(loss.a, loss.b)
    if loss.kind == EXPONENTIAL:
        return abs(loss.a)
    slopes = [max(loss_at(loss, x), -loss_at(loss, -x)) / x for x in (1e-3, 1.0, 100.0)]
    return min((slope for slope in slopes if 0 < slope < math.inf), default=1.0)


@inlined
def shortfall_step(table: QTable, rule: ShortfallRule, state: int, action: int, target: float) -> None:
    """Q(x, a) += step * loss(target - Q(x, a))."""
    difference = target - table.q[state, action]
    change = step_size(table, rule.steps, state, action) * rule.scale * loss_at(rule.loss, difference)
    # A steep loss must not carry an entry past its target. The cap stops acting as the steps shrink.
    if rule.capped and abs(change) > abs(difference):
        change = difference
    move(table, state, action, change, rule.ageing)
