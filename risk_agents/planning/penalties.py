"""Big-M costs (penalties), which only forbid something, must not round away the costs that matter.

The Bellman operator already ignores the size of a pair that cannot win. But a state with nothing but huge costs has
a huge value, whose rounding widens the bounds. Such states are left out for a second, more accurate solve.
"""

import numpy as np

from risk_agents._types import Bools
from risk_agents.mdp.model import cost_sizes_of, from_rows, rows_of
from risk_agents.mdp.structure import drop_dead_ends, restricted
from risk_agents.planning.bellman import Bellman

PENALTY = 1e6  # times the typical cost


def typical_cost(bellman: Bellman) -> float:
    """The median size of the nonzero costs that the latest policy keeps paying; else the model's least."""
    model, share = bellman.model, bellman.current_share()
    recurrent = bellman.chain(share, model.prob).closed_classes() >= 0
    is_taken = (share > 0) & recurrent[model.state]
    paid = np.abs(model.costs()[is_taken[model.pair_of_rows()]])
    if paid.any():
        return float(np.quantile(paid[paid > 0], 0.5, method="lower"))
    sizes = cost_sizes_of(bellman.mdp)
    return float(sizes[sizes > 0].min(initial=sizes.max()))


def without_penalties(bellman: Bellman, typical: float) -> tuple[Bools, Bellman] | None:
    """The states that can avoid every penalty for ever, and the operator on them; None if there is no such part."""
    mdp, model = bellman.mdp, bellman.model
    cheap = cost_sizes_of(mdp) <= PENALTY * typical
    if cheap.all():
        return None
    if bellman.share is not None:
        pays_penalty = np.bincount(model.state, (bellman.share > 0) & ~cheap) > 0
        cheap = (bellman.share > 0) & ~pays_penalty[model.state]
    pairs = drop_dead_ends(model, cheap, needs_all=bellman.share is not None)
    states = np.bincount(model.state, pairs) > 0
    if not states.any():
        return None
    rows = restricted(rows_of(mdp).take(pairs[model.pair_of_rows()]), states)
    part = from_rows(mdp.states.take(np.flatnonzero(states)), mdp.actions, rows)
    return states, Bellman(part, bellman.risk, None if bellman.share is None else bellman.share[pairs])
