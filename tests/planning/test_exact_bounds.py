"""`state_bounds` against exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from risk_agents import MDP, Expectile, Mean, evaluate, solve

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
NEARLY_ONE = 1 - Fraction(1, 2**300)  # as a discount, it moves no average by as much as 1e-20 of the costs


def exact_averages(rows, policy):
    """(1 - d) times the discounted totals, by Gauss-Jordan."""
    n = len(policy)
    system = [[Fraction(i == j) for j in range(n + 1)] for i in range(n)]
    for state, action in enumerate(policy):
        own = [(y, Fraction(p), Fraction(c)) for x, a, y, p, c in rows if (x, a) == (state, action)]
        total = sum(p for _, p, _ in own)
        for y, p, cost in own:
            system[state][y] -= NEARLY_ONE * p / total
            system[state][n] += (1 - NEARLY_ONE) * cost * p / total
    for i in range(n):
        system[i] = [entry / system[i][i] for entry in system[i]]
        for k in set(range(n)) - {i}:
            system[k] = [a - system[k][i] * b for a, b in zip(system[k], system[i], strict=True)]
    return [row[n] for row in system]


def leaky_rows(seed, leak, scale, shift):
    """Two absorbing states, and three with two actions, of whose outcomes some are as rare as the `leak`."""
    rng = np.random.default_rng(seed)
    rows = [(0, 0, 0, 1.0, 1), (1, 0, 1, 1.0, 4)]
    for state, action in itertools.product(range(2, 5), range(2)):
        weights = rng.integers(1, 6, 3) * np.where([False, *(rng.random(2) < 0.6)], leak, 1.0)
        targets = [rng.integers(2, 5), *rng.integers(5, size=2)]
        rows += [
            (state, action, int(y), w / weights.sum(), rng.integers(10)) for y, w in zip(targets, weights, strict=True)
        ]
    return [(*row[:4], float((row[4] + shift) * scale)) for row in rows]


def holds(solution, truths):
    pairs = zip(solution.state_bounds.tolist(), truths, strict=True)
    return all(Fraction(low) <= truth <= Fraction(high) for (low, high), truth in pairs)


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 1e-3, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-18]),
    st.sampled_from([1e-9, 0.1, 1, 1e7]),
    st.sampled_from([0, -4, 1e5, -1e9]),
)
def test_bounds_hold_under_leaks_scales_and_shifts(seed, leak, scale, shift):
    rows = leaky_rows(seed, leak, scale, shift)
    mdp = MDP.from_outcomes(*zip(*rows, strict=True))
    by_policy = {(0, 0, *rest): exact_averages(rows, (0, 0, *rest)) for rest in itertools.product(range(2), repeat=3)}
    solution = solve(mdp, Mean(), per_state=True)
    assert holds(solution, map(min, zip(*by_policy.values(), strict=True)))
    assert not solution.proved or holds(solution, by_policy[tuple(solution.policy)])
    assert holds(evaluate(mdp, Mean(), [0, 0, 1, 0, 1], per_state=True), by_policy[0, 0, 1, 0, 1])


@pytest.mark.parametrize("risk", [Mean(), Expectile(0.3), Expectile(0.9)])
@pytest.mark.parametrize("leak", [1e-4, 1e-10, 1e-13, 1e-20])
def test_a_state_that_leaks_ends_with_the_other_average(risk, leak):
    rows = [(0, 0, 0, 1, 1), (1, 0, 1, 1 - leak, 7), (1, 0, 2, leak, 7), (2, 0, 2, 1, 8)]
    assert holds(solve(MDP.from_outcomes(*zip(*rows, strict=True)), risk, per_state=True), [1, 8, 8])


@pytest.mark.parametrize("shift", [0, 1e5])
def test_a_fixed_charge_keeps_the_proof(shift):
    for seed in range(20):
        assert solve(
            MDP.from_outcomes(*zip(*leaky_rows(seed, 1, 1, shift), strict=True)), Mean(), per_state=True
        ).proved


@pytest.mark.parametrize("up", [0.5, 0.55])
def test_a_long_gamble_beside_states_that_circle_is_proved(up):
    """Gambler's ruin, entered from a slippery ring in which one may also stay for ever."""
    n, ring = 300, range(301, 341)
    rows = [(0, 0, 0, 1, 1), (n, 0, n, 1, 0), (ring[0], 1, 10, 1, 0)]
    rows += [(x, 0, x + step, p, 2) for x in range(1, n) for step, p in ((1, up), (-1, 1 - up))]
    rows += [(x, 0, ring[(i + step) % 40], p, 2) for i, x in enumerate(ring) for step, p in ((1, 0.7), (-1, 0.3))]
    solution, odds = solve(MDP.from_outcomes(*zip(*rows, strict=True)), Mean(), per_state=True), (1 - up) / up
    ruin = 1 - 10 / n if up == 0.5 else (odds**10 - odds**n) / (1 - odds**n)
    assert solution.proved and solution.average_risks[-1] == pytest.approx(ruin, abs=1e-7)
