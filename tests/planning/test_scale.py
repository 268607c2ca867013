"""The answer depends neither on the unit of cost nor on what cannot win."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from helpers import outcomes, random_arrays
from risk_agents import (
    MDP,
    ConvergenceError,
    Entropic,
    Expectile,
    Mean,
    RiskAgentsWarning,
    RVIPlanner,
    compare,
    evaluate,
    parse_risk,
    solve,
)
from risk_envs import InventoryEnv

pytestmark = pytest.mark.filterwarnings("error")
METHODS = ["auto", "policy_iteration", "rvi", "rqi", "value_iteration"]
HOMOGENEOUS = ["mean", "expectile:0.2", "expectile:0.9", "cvar:0.3", "mean-cvar:0.3,0.8", "polynomial:0.6,0.4,1,1"]
PUMP = [
    ("ok", "run", "ok", 0.5, 0),
    ("ok", "run", "worn", 0.5, 0),
    ("worn", "run", "worn", 1, 2),
    ("worn", "fix", "ok", 1, 3),
]


def model(rows, scale=1, shift=0):
    return MDP.from_outcomes(*zip(*((*row[:4], row[4] * scale + shift) for row in rows), strict=True))


def advice(mdp, solution):
    return {state: mdp.actions[a] for state, a in zip(mdp.states, solution.policy, strict=True)}


def random_rows(seed):
    rng = np.random.default_rng(seed)
    n, by_outcome = int(rng.integers(2, 7)), rng.random() < 0.5
    p, c = random_arrays(n, 3, seed)
    noise = rng.normal(size=p.shape) * by_outcome
    return [(s, a, y, 0.8 * p[s, a, y] + 0.2 / n, c[s, a] + noise[s, a, y]) for s, a, y in np.ndindex(p.shape)]


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.sampled_from([*HOMOGENEOUS, "entropic"]),
    st.sampled_from(METHODS),
    st.sampled_from([1e-30, 1e-12, 1e-9, 1e-3, 1, 1e6, 1e15]),
    st.sampled_from([0, -7, 1e4]),
    st.sampled_from([1e3, 1e9, 1e15, 1e100, np.inf]),
)
def test_scaling_shifting_relabelling_and_a_dominated_action(seed, spec, method, scale, shift, penalty):
    rows = random_rows(seed)
    risks = (Entropic(0.5), Entropic(0.5 / scale)) if spec == "entropic" else (parse_risk(spec),) * 2
    plain = solve(model(rows), risks[0])
    renamed = [(f"s{9 - s}", -a, f"s{9 - y}", p, c) for s, a, y, p, c in reversed(rows)]
    dominated = [("s9", 7, "s9", 0.5, penalty), ("s9", 7, "s8", 0.5, penalty if seed % 2 else 2 * penalty)]
    mdp = model(renamed + dominated, scale, shift * scale)
    solution = solve(mdp, risks[1], method=method)
    assert advice(mdp, solution) == {f"s{9 - s}": -a for s, a in enumerate(plain.policy)}
    assert solution.q_values.argmin(axis=1).tolist() == solution.policy.tolist()
    for found in (solution, evaluate(mdp, risks[1], solution)):
        assert found.average_risk / scale - shift == pytest.approx(plain.average_risk, abs=1e-7)
        assert np.ptp(found.bounds) / scale < 1e-7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("penalty", [1e9, 1e15, sys.maxsize, 1e40])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_state_with_nothing_but_penalties(method, penalty, scale):
    mdp = model([*PUMP, ("worn", "gamble", "broke", 1, -5), ("broke", "run", "ok", 1, penalty)], scale)
    planner = RVIPlanner(Mean(), method=method).learn(mdp)
    assert planner.predict("worn")[0] == "fix"
    assert np.array(planner.bounds) / scale == pytest.approx([1, 1], abs=1e-6)
    assert evaluate(mdp, Mean(), planner).average_risk / scale == pytest.approx(1, abs=1e-6)


def test_rare_costs_keep_their_digits():
    rows = [(0, "cheap", 0, 1 - 3e-9, 0), (0, "cheap", 1, 3e-9, 0), (0, "safe", 0, 1, 2e-9), (1, "safe", 0, 1, 1)]
    assert solve(model(rows), Mean()).average_risk == pytest.approx(2e-9, rel=1e-3)


def test_small_classes_with_different_averages_are_not_merged():
    with pytest.raises(ConvergenceError, match="starting state"):
        solve(model([(0, 0, 0, 1, 1), (1, 0, 1, 1, 2)], 1e-9), Mean())


def test_a_given_tol_stays_absolute_and_proves_nothing_when_wide():
    solution = solve(model(PUMP, 1e-9), Mean(), tol=1e-8)
    assert solution.iterations == 1 and not solution.proved


def test_bounds_that_rounding_leaves_wide_are_pointed_out():
    rows = [(0, 0, 0, 0.5, 1), (0, 0, 1, 0.5, 2), (0, 0, 1, 1e-15, 1e15), (1, 0, 0, 1, 1)]
    with pytest.warns(RiskAgentsWarning, match="unproved"):
        low, high = solve(model(rows), Mean()).bounds
    assert low <= 2 <= high


@pytest.mark.parametrize(("scale", "penalty"), [(1e-9, 1e3), (1, 1e15), (1e9, np.inf)])
def test_compare(scale, penalty):
    rows = outcomes(InventoryEnv(4).mdp)
    plain, other = (
        compare(mdp, ["mean", "expectile:0.9", "cvar:0.99"], taus=np.linspace(0.5, 0.95, 4))
        for mdp in (model(rows), model([*rows, (0, 99, 0, 1, penalty)], scale))
    )
    np.testing.assert_allclose(other.average_risks / scale, plain.average_risks, rtol=1e-7)
    assert [(p.tau, p.policy.tolist()) for p in other.frontier] == [(p.tau, p.policy.tolist()) for p in plain.frontier]
    assert len(other.notes) == len(plain.notes) == 1


def test_an_infinite_cost_or_a_mask_forbids(tmp_path):
    p, c = random_arrays(3, 2)
    mask = np.array([[True, False], [True, True], [False, True]])
    expected, infinite = outcomes(MDP.from_arrays(p, c, mask)), np.where(mask, c, np.inf)
    emptied, by_outcome = p * mask[:, :, None], np.repeat(infinite[:, :, None], 3, axis=2)
    for mdp in (
        MDP.from_arrays(p, infinite),
        MDP.from_arrays(emptied, np.nan_to_num(infinite)),
        MDP.from_arrays(emptied, by_outcome),
        MDP.from_toolbox(p.transpose(1, 0, 2), -infinite),
        MDP.from_toolbox(emptied.transpose(1, 0, 2), -by_outcome.transpose(1, 0, 2)),
        MDP.from_toolbox(emptied.transpose(1, 0, 2), sparse.csr_matrix(-c).todense(), mask=mask),
    ):
        assert outcomes(mdp) == expected
    (path := tmp_path / "m.csv").write_text("state,action,next_state,prob,reward\n0,a,0,1,-2\n0,b,gone,1,-inf\n")
    assert outcomes(MDP.read(path)) == [(0, "a", 0, 1, 2)]


def test_an_infinite_cost_that_cannot_happen_forbids_nothing():
    assert solve(model([(0, 0, 0, 1, 3), (0, 0, 0, 0, np.inf)]), Expectile(0.9)).average_risk == pytest.approx(3)


@pytest.mark.parametrize(("cost", "message"), [(np.inf, r"cost.*state 0"), (-np.inf, "-inf")])
def test_costs_that_leave_no_answer(cost, message):
    with pytest.raises(ValueError, match=message):
        model([(0, 0, 0, 1, cost)])
