"""Models with no single average, discounting, and the sweeps that use a model's structure."""

import warnings

import numpy as np
import polars as pl
import pytest
from mdptoolbox.mdp import PolicyIteration
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_info

from helpers import SPECS, random_arrays, shared
from risk_agents import (
    MDP,
    ConvergenceError,
    CVaR,
    Expectile,
    Mean,
    ModelBasedAgent,
    RiskAgentsWarning,
    RVIPlanner,
    TransitionLog,
    compare,
    evaluate,
    load,
    parse_risk,
    solve,
)
from risk_agents.mdp.model import outcomes_of
from risk_agents.planning.bellman import Bellman
from risk_agents.planning.gauss_seidel import components_of
from risk_agents.planning.linear import one_blas_thread

STORM = ["rabin", "resource_gathering", "csma", "zeroconf", "wlan", "consensus", "cs_nfail", "investor", "pacman"]
FORK = MDP.from_outcomes(
    *zip(
        ("start", "gamble", "good", 0.75, 0),
        ("start", "gamble", "bad", 0.25, 0),
        ("start", "settle", "fair", 1.0, 50),
        ("good", "stay", "good", 1.0, 0),
        ("fair", "stay", "fair", 1.0, 3),
        ("bad", "stay", "bad", 1.0, 8),
        strict=True,
    )
)


def several_classes(seed):
    """Three closed pairs of states, and five more that lead anywhere."""
    rng = np.random.default_rng(seed)
    transitions = np.zeros((11, 2, 11))
    for state, action in np.ndindex(11, 2):
        targets = state // 2 * 2 + np.arange(2) if state < 6 else np.arange(11)
        targets = rng.choice(targets, min(rng.integers(1, 4), len(targets)), replace=False)
        weights = rng.integers(1, 5, len(targets))
        transitions[state, action, targets] = weights / weights.sum()
    return transitions, rng.integers(0, 10, (11, 2)).astype(float)


def linear_programme(transitions, costs):
    """Puterman's for multichain models: the greatest g with g <= P g and g + h <= c + P h."""
    n, k = costs.shape
    own = np.repeat(np.eye(n), k, axis=0)
    drift = own - transitions.reshape(-1, n)
    matrix, limits = np.block([[drift, 0 * own], [own, drift]]), np.r_[np.zeros(n * k), costs.ravel()]
    return optimize.linprog(np.repeat([-1, 0], n), matrix, limits, bounds=(None, None)).x[:n]


@pytest.mark.parametrize("seed", range(25))
def test_means_agree_with_the_linear_programme(seed):
    arrays = several_classes(seed)
    mdp, expected = MDP.from_arrays(*arrays), linear_programme(*arrays)
    solution = solve(mdp, Mean(), per_state=True)
    low, high = solution.state_bounds.T
    assert solution.proved
    assert ((low - 1e-9 <= expected) & (expected <= high + 1e-9) & (high - low < 1e-6)).all()
    np.testing.assert_allclose(evaluate(mdp, Mean(), solution, per_state=True).average_risks, expected, atol=1e-6)


@pytest.mark.parametrize("spec", SPECS[1:])
@pytest.mark.slow
def test_other_measures_agree_with_long_value_iteration(spec):
    risk = parse_risk(spec)
    for seed in range(4):
        mdp = MDP.from_arrays(*several_classes(seed))
        bellman, v = Bellman(mdp, risk), np.zeros(11)
        for _ in range(2):
            halfway = v
            for _ in range(6000):
                v = v + bellman.advantages(v).reshape(11, 2).min(axis=1)
        expected = (v - halfway) / 6000
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = solve(mdp, risk, per_state=True)
        assert solution.proved == (not caught)
        assert solution.proved or risk._curvature is None
        with warnings.catch_warnings(action="ignore"):
            attained = evaluate(mdp, risk, solution, per_state=True)
        np.testing.assert_allclose(solution.average_risks, expected, atol=2e-3)
        np.testing.assert_allclose(attained.average_risks, expected, atol=2e-3)
        assert (solution.state_bounds[:, 0] - 2e-3 <= expected).all()
        assert (solution.state_bounds[:, 1] + 2e-3 >= expected).all()


def test_caution_changes_which_class_to_end_in():
    with pytest.raises(ConvergenceError, match="per_state"):
        solve(FORK, Mean())
    for risk, action, average in [(Mean(), "gamble", 2), (CVaR(0.5), "settle", 3)]:
        solution = solve(FORK, risk, per_state=True)
        assert FORK.actions[solution.policy[FORK.states.index("start")]] == action
        by_state = dict(zip(FORK.states, solution.average_risks, strict=True))
        assert by_state == pytest.approx({"start": average, "good": 0, "fair": 3, "bad": 8}, abs=1e-7)
        assert solution.depends_on_start
        assert solution.average_risk == pytest.approx(8)


def test_the_flag_changes_nothing_where_there_is_one_average():
    mdp = MDP.from_arrays(*random_arrays(5, 2))
    plain, flagged = solve(mdp, Expectile(0.7)), solve(mdp, Expectile(0.7), per_state=True)
    assert flagged.average_risks.tolist() == [plain.average_risk] * 5
    assert not flagged.depends_on_start


def test_callers_carry_on_with_one_warning():
    log = TransitionLog([0, 0, 1, 2] * 40, [0, 1, 0, 0] * 40, [0, 0, 1, 5] * 40, [1, 2, 1, 2] * 40)
    with pytest.warns(RiskAgentsWarning) as caught:
        agent = ModelBasedAgent(Expectile(0.7)).learn(log)
    assert sum("starting state" in str(each.message) for each in caught) == 1
    assert (agent.predict(0)[0], agent.average_risk) == (0, pytest.approx(5))
    with pytest.warns(RiskAgentsWarning, match="start") as caught:
        comparison = compare(FORK, ["mean", "cvar:0.5"])
    assert len(caught) == 1
    assert comparison.table()["mean"].to_list() == pytest.approx([8, 8])


def test_the_frontier_keeps_to_optimal_policies_from_every_start():
    mdp = MDP.read(shared("models/ruin.csv"))
    with pytest.warns(RiskAgentsWarning, match="start"):
        points = compare(mdp, ["mean"], taus=[0.6, 0.7, 0.75, 0.9]).frontier
    assert len(points) >= 4
    for point in points:
        risk = Expectile(point.tau)
        attained, best = evaluate(mdp, risk, point.policy, per_state=True), solve(mdp, risk, per_state=True)
        np.testing.assert_allclose(attained.average_risks, best.average_risks, atol=1e-6)
        assert point.average_risk == 0


@pytest.mark.parametrize("name", STORM)
@pytest.mark.slow
def test_storms_benchmarks(name):
    mdp, answers = MDP.read(shared(f"storm/{name}.parquet")), pl.read_parquet(shared("storm/answers.parquet"))
    by_state = dict(answers.filter(model=name).select("state", "average_cost").iter_rows())
    expected = [by_state[state] for state in mdp.states]
    solution = solve(mdp, Mean(), per_state=True)
    np.testing.assert_allclose(solution.average_risks, expected, atol=1e-5, rtol=0)
    assert solution.proved


@pytest.mark.filterwarnings("ignore:.*unproved")
@pytest.mark.parametrize("name", ["cliff", "inventory1", "inventory2", "machine", "population", "riverswim", "ruin"])
def test_every_public_model_gets_an_answer_under_every_measure(name):
    mdp = MDP.read(shared(f"models/{name}.csv"))
    for spec in [*SPECS, "cvar:0.95", "expectile:1", "entropic:5"]:
        solution = solve(mdp, parse_risk(spec), per_state=True)
        low, high = solution.state_bounds.T
        assert ((low <= solution.average_risks) & (solution.average_risks <= high)).all(), spec
        # The population's states draw together too slowly for rounding to allow a proof.
        assert solution.proved or parse_risk(spec)._curvature is None or name == "population", spec


@pytest.mark.parametrize("discount", [0.01, 0.9, 0.9999])
@pytest.mark.parametrize("arrays", [random_arrays(8, 3), several_classes(0)])
def test_discounting_agrees_with_pymdptoolbox(arrays, discount):
    transitions, costs = arrays
    theirs = PolicyIteration(transitions.transpose(1, 0, 2), -costs, discount)
    theirs.run()
    mdp, expected = MDP.from_arrays(*arrays), -np.array(theirs.V)
    solution = solve(mdp, Mean(), discount=discount)
    np.testing.assert_allclose(solution.values, expected, atol=1e-8 / (1 - discount))
    np.testing.assert_allclose(solution.q_values, costs + discount * transitions @ expected, atol=2e-8 / (1 - discount))
    np.testing.assert_allclose(solution.average_risks, (1 - discount) * expected, atol=1e-8)
    assert ((solution.state_bounds - expected[:, None]) * [-1, 1] >= -1e-10 / (1 - discount)).all()
    values = evaluate(mdp, Mean(), list(theirs.policy), discount=discount).values
    np.testing.assert_allclose(values, expected, atol=1e-8 / (1 - discount))


@pytest.mark.parametrize("method", ["auto", "policy_iteration", "rvi", "rqi", "value_iteration"])
@pytest.mark.parametrize("spec", ["entropic:0.5", "cvar:0.7", "var:0.6"])
def test_discounted_values_solve_the_nested_equation(spec, method):
    (transitions, costs), risk = random_arrays(6, 2), parse_risk(spec)
    v = solve(MDP.from_arrays(transitions, costs), risk, discount=0.8, method=method).values
    backed_up = [min(risk(costs[s, a] + 0.8 * v, transitions[s, a]) for a in range(2)) for s in range(6)]
    np.testing.assert_allclose(v, backed_up, atol=1e-7)


@pytest.mark.parametrize("discount", [1, -0.1, np.nan, "0.9"])
def test_a_discount_must_be_below_one(discount):
    with pytest.raises((ValueError, TypeError), match="discount"):
        solve(FORK, Mean(), discount=discount)


def test_a_saved_planner_keeps_its_criterion(tmp_path):
    RVIPlanner(Mean(), discount=0.5).learn(FORK).save(tmp_path / "planner.zip")
    planner = load(tmp_path / "planner.zip")
    assert (planner.discount, planner.predict("start")[0]) == (0.5, "gamble")


@pytest.mark.parametrize("seed", range(10))
def test_components_agree_with_scipy_and_come_after_their_successors(seed):
    rng = np.random.default_rng(seed)
    sources, targets = np.repeat(np.arange(60), 2), rng.integers(-6, 3, 120)
    targets = np.clip(sources + targets, 0, 59)
    mdp = MDP.from_outcomes(sources, np.tile([0, 1], 60), targets, np.ones(120), np.ones(120))
    labels = connected_components(sparse.coo_array((np.ones(120), (sources, targets)), (60, 60)), connection="strong")[
        1
    ]
    core, others, first = components_of(outcomes_of(mdp))
    assert set(others) == set(np.flatnonzero(np.isin(labels, labels[sources[labels[sources] != labels[targets]]])))
    rank = np.zeros(60)
    for number, group in enumerate(np.split(others, first[1:-1]), 1):
        assert set(group) == set(np.flatnonzero(labels == labels[group[0]]))
        rank[group] = number
    assert (rank[targets] <= rank[sources]).all()
    assert sorted([*core, *others]) == list(range(60))


def test_blas_runs_on_one_thread_and_is_put_back():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with one_blas_thread():
        pass  # which loads SciPy's own BLAS
    before = threads()
    with one_blas_thread():
        assert set(threads()) <= {1}
    assert threads() == before


@pytest.mark.parametrize("risk", [Mean(), Expectile(0.6)])
def test_a_slippery_grid_agrees_with_plain_sweeps(risk):
    n = 60
    x, y, action, move = np.indices((n, n, 4, 4))
    following = np.clip(x + (move == 0) - (move == 1), 0, n - 1) * n + np.clip(y + (move == 2) - (move == 3), 0, n - 1)
    goal = (x == n - 1) & (y == n - 1)
    costs = np.where(goal, -10.0 * n, 1 + np.random.default_rng(0).random((n, n, 1, 1)))
    columns = (x * n + y, action, np.where(goal, 0, following), np.where(action == move, 0.7, 0.1), costs)
    mdp = MDP.from_outcomes(*(column.ravel() for column in columns))
    expected = solve(mdp, risk, method="rvi", tol=1e-6).average_risk
    for method in ("auto", "policy_iteration"):
        assert solve(mdp, risk, method=method).average_risk == pytest.approx(expected, abs=1e-6)
