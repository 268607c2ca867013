"""Drawing outcomes in constant time, by Walker's alias method."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints
from risk_agents.mdp.outcomes import Outcomes


class Alias(NamedTuple):
    """Several distributions side by side. A uniform slot keeps itself with `keep`, or yields `other`."""

    first: Ints
    keep: Floats
    other: Ints


@kernel
def _fill_alias(alias: Alias, prob: Floats, stack: Ints) -> None:
    for group in range(len(alias.first) - 1):
        start, size = alias.first[group], alias.first[group + 1] - alias.first[group]
        small, large = 0, size  # two stacks in one array, growing towards each other
        for slot in range(start, start + size):
            alias.keep[slot], alias.other[slot] = prob[slot] * size, slot
            if alias.keep[slot] < 1:
                stack[small] = slot
                small += 1
            else:
                large -= 1
                stack[large] = slot
        while small > 0 and large < size:
            poor, rich = stack[small - 1], stack[large]
            alias.other[poor] = rich
            alias.keep[rich] -= 1 - alias.keep[poor]
            if alias.keep[rich] < 1:
                stack[small - 1] = rich
                large += 1
            else:
                small -= 1


def build_alias(first: Ints, prob: Floats) -> Alias:
    alias = Alias(first, np.empty(len(prob)), np.empty(len(prob), np.int32))
    _fill_alias(alias, prob, np.empty(int(np.diff(first).max()), np.int32))
    return alias


@inlined
def draw(alias: Alias, group: int, uniform: float) -> int:
    """An index into the group's part of the arrays."""
    start = alias.first[np.uint32(group)]
    scaled = uniform * (alias.first[np.uint32(group + 1)] - start)
    slot = start + int(scaled)
    other = alias.other[np.uint64(slot)]
    return int(slot if scaled - int(scaled) < alias.keep[np.uint64(slot)] else other)


@inlined
def cost_of(outcomes: Outcomes, pair: int, row: int) -> float:
    cost: float = (
        outcomes.row_cost[np.uint64(row)] if len(outcomes.row_cost) else outcomes.pair_cost[np.uint32(pair)]
    )
    return cost
