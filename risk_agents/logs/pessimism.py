"""Caution where records are few. While planning, each pair costs more by

    strength * spread * (1 / sqrt(its records) - 1 / sqrt(the most records of any action in its state)).

So a state's usual action pays nothing, evenly logged ones pay next to nothing, and all charges fade as records grow.
"""

import numpy as np

from risk_agents._types import Floats
from risk_agents.logs.estimated_model import DEFAULT_MIN_COUNT
from risk_agents.mdp.model import MDP
from risk_agents.planning.bellman import Bellman
from risk_agents.risk.base import RiskMeasure

# What "auto" picks from. None is weaker, since a pair whose few records were all lucky looks good in every fold.
STRENGTHS = (2.0, 4.0, 8.0)


def unit_charges(mdp: MDP, risk: RiskMeasure, values: Floats, counts: Floats) -> Floats:
    """By pair, at strength 1. `counts` has each pair's records.

    The spread is that of cost + values(next): its standard deviation plus its risk premium, since few records hide
    the tail that a cautious measure looks at. A pair that was lucky also looks steady, so an action's spread is
    pooled over all states, and starts from a few records' worth of the whole log's.
    """
    model = mdp._outcomes
    surprises = model.surprises(values)
    deviations = np.sqrt(np.add.reduceat(model.prob * surprises**2, model.first_row[:-1]))
    centred = MDP(mdp.states, mdp.actions, model._replace(pair_cost=np.zeros(len(counts)), row_cost=surprises))
    premiums = np.abs(Bellman(centred, risk).advantages(np.zeros(len(values))))
    spreads = deviations + premiums
    totals = np.bincount(model.action, counts * spreads) + DEFAULT_MIN_COUNT * np.average(spreads, weights=counts)
    by_action = totals / (np.bincount(model.action, counts) + DEFAULT_MIN_COUNT)
    most = np.maximum.reduceat(counts, model.first_pair[:-1])[model.state]
    return np.asarray(by_action[model.action] * (counts**-0.5 - most**-0.5))


def charged(mdp: MDP, charges: Floats) -> MDP:
    return MDP(mdp.states, mdp.actions, mdp._outcomes.with_charges(charges))


def pick_strength(scores: Floats) -> int:
    """The middle one, unless another beats it by two standard errors. `scores` go by fold and strength."""
    middle = scores.shape[1] // 2
    gains = scores[:, [middle]] - scores
    sure = gains.mean(axis=0) - 2 * gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    return int(sure.argmax()) if sure.max() > 0 else middle
