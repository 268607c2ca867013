"""Asynchronous, off-policy Q-learning for CVaR and the other optimised certainty equivalents."""

import math
from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined
from risk_agents._types import Floats
from risk_agents.agents.qtable.asynchronous import AsyncLearner
from risk_agents.agents.qtable.steps import Counting
from risk_agents.agents.qtable.table import QTable, add_to_entry, step_size
from risk_agents.risk.learnable import OCETerm, oce_loss, oce_slope, oce_terms, refusal
from risk_agents.risk.losses import LINEAR


class OCERule(NamedTuple):
    """The update that `AsyncOCEQLearning` states. It follows the dual form if it `reweights`."""

    terms: tuple[OCETerm, ...]
    steps: Floats
    counting: Counting
    reweights: bool
    steepest: float  # the loss's greatest slope, which divides the steps

    @inlined
    def update(self, table: QTable, state: int, action: int, target: float) -> None:
        kept = table.thresholds[np.uint32(state), np.uint32(action)]  # the scale, then t - Q for each term
        td_error, step = target - table.q[state, action], step_size(table, self.steps, state, action)
        earlier_scale = kept[0]
        kept[0] += step * (abs(td_error) - kept[0])
        # The slope's standard deviation is about the root of the steepest.
        threshold_step = step / math.sqrt(self.steepest)
        step = step / self.steepest
        change = 0.0
        for k in range(len(self.terms)):
            term, offset = self.terms[k], kept[k + 1]
            excess = td_error - offset  # Z - t
            slope = oce_slope(term, excess, kept[0])
            if self.reweights:
                change += term.weight * step * slope * td_error
                # A scale that held this sample would keep the slopes from averaging 1.
                kept[k + 1] += threshold_step * earlier_scale * (slope - 1)
            else:
                # A steep loss must not carry either past the sample. These caps stop acting as the steps shrink.
                most = max(excess, 0.0)
                change += term.weight * (step * offset + min(step * oce_loss(term, excess), most))
                kept[k + 1] += min(step * kept[0] * (slope - 1), most)
        if self.reweights:  # they are stored as t - Q, and t must not move with Q
            for k in range(len(self.terms)):
                kept[k + 1] -= change
        add_to_entry(table, state, action, change, self.counting)


class AsyncOCEQLearning(AsyncLearner):
    """Off-policy Q-learning for CVaR, mean-CVaR and every other optimised certainty equivalent (OCE).

    An OCE is the least value of t + E[loss(Z - t)]. So each entry keeps a threshold t beside Q, and after each
    transition both descend that expression, with Z = cost + min Q(x', .) - f(Q):

        Q(x, a) += step * (t + loss(Z - t) - Q(x, a))
        t(x, a) += step * scale * (loss'(Z - t) - 1)

    The scale is a running mean of |Z - Q|. Noise in t biases that Q upwards. So under a piecewise linear loss, as for
    CVaR, the default step follows the dual form instead, a weighted mean, and is divided by the steepest slope:

        Q(x, a) += step * loss'(Z - t) * (Z - Q(x, a))

    This goes beyond the paper, and its convergence is observed, not proved.

    `risk` is `CVaR`, `MeanCVaR`, `OCE`, a risk-averse `Entropic`, `Mean`, or a mixture of them. The other arguments,
    the default step and the attributes are those of `AsyncUBSRQLearning`.
    """

    _name = "async-oce"

    @property
    def _n_thresholds(self) -> int:
        return 1 + len(self._rule().terms)

    def _rule(self) -> OCERule:
        if (terms := oce_terms(self.risk)) is None:
            raise refusal(self.risk, type(self).__name__, "an OCE (CVaR, MeanCVaR, OCE, or a mixture with the mean)")
        reweights = self._has_default_steps and all(term.loss.kind == LINEAR for term in terms)
        steepest = sum(term.weight * term.loss.a for term in terms) if reweights else 1.0
        return OCERule(terms, self._steps, self._counting, reweights, float(steepest))
