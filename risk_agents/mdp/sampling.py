"""Drawing outcomes in constant time, by Walker's alias method."""

from typing import NamedTuple

import numpy as np

from risk_agents._compile import inlined, kernel
from risk_agents._types import Floats, Ints
from risk_agents.mdp.outcomes import Outcomes

_BITS = 38  # probabilities are sampled to within 2^-38


class Alias(NamedTuple):
    """The alias tables of several distributions, side by side.

    A draw picks a slot uniformly. It returns that slot with the probability `keep`, and otherwise the slot `other`.
    """

    first: Ints  # each distribution's first slot, and one past the end
    keep: Ints  # a probability in fixed point
    other: Ints


@kernel
def _fill_alias(first: Ints, prob: Floats, keep: Floats, other: Ints, stack: Ints) -> None:
    for group in range(len(first) - 1):
        start, size = first[group], first[group + 1] - first[group]
        small, large = 0, size  # two stacks in one array, growing towards each other
        for slot in range(start, start + size):
            keep[slot], other[slot] = prob[slot] * size, slot
            if keep[slot] < 1:
                stack[small] = slot
                small += 1
            else:
                large -= 1
                stack[large] = slot
        while small > 0 and large < size:
            poor, rich = stack[small - 1], stack[large]
            other[poor] = rich
            keep[rich] -= 1 - keep[poor]
            if keep[rich] < 1:
                stack[small - 1] = rich
                large += 1
            else:
                small -= 1


def build_alias(first: Ints, prob: Floats) -> Alias:
    """The tables for the distributions `prob[first[i] : first[i + 1]]`."""
    longest = int(np.diff(first).max())
    if longest >= 2 ** (63 - _BITS):
        raise ValueError(f"Cannot sample among {longest:,} outcomes of one pair.")
    keep, other = np.empty(len(prob)), np.empty(len(prob), np.int32)
    _fill_alias(first, prob, keep, other, np.empty(longest, np.int32))
    return Alias(first, (keep * 2.0**_BITS).astype(np.int64), other)


@inlined
def split_uniform(uniform: float, size: int) -> tuple[int, int]:
    """Split uniform * size into its whole part and a fixed-point rest. Integer arithmetic has the lower latency."""
    scaled = int(uniform * 2.0**_BITS) * int(size)
    return scaled >> _BITS, scaled & (2**_BITS - 1)


@inlined
def draw(alias: Alias, group: int, uniform: float) -> int:
    """Draw from the distribution numbered `group`, and return the index of the outcome's slot."""
    start = alias.first[np.uint32(group)]
    offset, rest = split_uniform(uniform, alias.first[np.uint32(group + 1)] - start)
    slot = np.uint64(start + offset)
    other = alias.other[slot]
    # Arithmetic, since a branch here would be mispredicted half the time.
    return int(other + (rest < alias.keep[slot]) * (start + offset - other))


@inlined
def cost_of(outcomes: Outcomes, pair: int, row: int) -> float:
    """The cost of one outcome of a pair."""
    cost: float = outcomes.row_cost[np.uint64(row)] if len(outcomes.row_cost) else outcomes.pair_cost[np.uint32(pair)]
    return cost
