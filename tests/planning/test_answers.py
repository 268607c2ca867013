"""The planner against independent answers."""

import csv
import itertools

import gymnasium as gym
import mdptoolbox.mdp
import numpy as np
import pytest

from helpers import SPECS, plain_expectile, random_arrays, shared
from risk_agents import MDP, ConvergenceError, Entropic, Expectile, Mean, evaluate, parse_risk, solve

METHODS = ["auto", "policy_iteration", "rvi", "rqi", "value_iteration"]


@pytest.mark.parametrize("method", ["auto", "policy_iteration", "rvi"])
def test_reference_answers(method):
    rows = list(csv.DictReader(shared("reference.csv").read_text().splitlines()))
    assert len(rows) == 28
    for row in rows:
        name = row["model"]
        mdp = MDP.read(shared(f"models/{name}")) if name.endswith(".csv") else MDP.from_env(gym.make(name))
        solution = solve(mdp, parse_risk(row["risk"]), method=method, gamma="average")
        assert solution.average_risk == pytest.approx(float(row["average_risk"]), abs=1e-6), row


@pytest.mark.parametrize("method", METHODS)
def test_mean_against_pymdptoolbox(method):
    p, c = random_arrays(12, 4)
    peer = mdptoolbox.mdp.RelativeValueIteration(p.transpose(1, 0, 2), -c, epsilon=1e-12)
    peer.run()
    solution = solve(MDP.from_arrays(p, c), Mean(), method=method)
    assert solution.bounds[0] - 1e-11 <= -peer.average_reward <= solution.bounds[1] + 1e-11
    assert solution.bounds[1] - solution.bounds[0] <= 1e-8
    assert solution.policy.tolist() == list(peer.policy)


@pytest.mark.parametrize("beta", [0.7, -0.7])
def test_entropic_against_the_perron_root_of_every_policy(beta):
    p, _ = random_arrays(3, 2)
    c = np.random.default_rng(1).normal(size=p.shape)
    mdp, roots = MDP.from_arrays(p, c), []
    for policy in itertools.product(range(2), repeat=3):
        roots.append(np.log(np.abs(np.linalg.eigvals((p * np.exp(beta * c))[range(3), policy])).max()) / beta)
        assert evaluate(mdp, Entropic(beta), policy).average_risk == pytest.approx(roots[-1], abs=1e-8)
    assert solve(mdp, Entropic(beta)).average_risk == pytest.approx(min(roots), abs=1e-8)


def plain_average_risk(p, c, risk, shares):
    v = np.zeros(len(p))
    for _ in range(150):
        following = (shares * (c + [[risk(v, row) for row in rows] for rows in p])).sum(axis=1)
        gain, v = following[0] - v[0], (v + following) / 2  # half steps, since a quantile can make a chain periodic
    return gain


@pytest.mark.parametrize("spec", SPECS)
def test_against_all_policies_enumerated(spec):
    (p, c), risk = random_arrays(3, 2, seed=3), parse_risk(spec)
    mdp = MDP.from_arrays(p, c)
    gains = [plain_average_risk(p, c, risk, np.eye(2)[list(each)]) for each in itertools.product(range(2), repeat=3)]
    assert solve(mdp, risk).average_risk == pytest.approx(min(gains), abs=1e-7)
    mixed = np.array([[0.3, 0.7], [1, 0], [0.5, 0.5]])
    assert evaluate(mdp, risk, mixed).average_risk == pytest.approx(plain_average_risk(p, c, risk, mixed), abs=1e-7)


@pytest.mark.parametrize(
    ("method", "reference", "f"),
    [
        ("rvi", None, np.mean),
        ("rvi", 2, lambda v: v[2]),
        ("rqi", "mean", np.mean),
        ("rqi", (2, 1), lambda q: q[2, 1]),
        ("rqi", 2, lambda q: q[2].min()),
        ("value_iteration", None, np.mean),
    ],
)
def test_the_papers_methods_step_for_step(method, reference, f):
    p, c = random_arrays(5, 3)
    solution = solve(MDP.from_arrays(p, c), Expectile(0.8), method=method, reference=reference)
    x = np.zeros((5, 3) if method == "rqi" else 5)
    for n, estimate in enumerate(solution.history, 1):
        v = x.min(axis=1) if method == "rqi" else x
        q = c + [[plain_expectile(v, 0.8, row) for row in rows] for rows in p]
        x = q - f(x) if method == "rqi" else q.min(axis=1) - f(x) * (method == "rvi")
        assert estimate == pytest.approx(f(x) / (n if method == "value_iteration" else 1), abs=1e-10)
    assert f(solution.q_values if method == "rqi" else solution.values) == pytest.approx(solution.average_risk)
    np.testing.assert_allclose(solution.q_values.min(axis=1), solution.values, atol=1e-8)


@pytest.mark.parametrize("name", ["cliff", "inventory1", "inventory2", "machine", "riverswim"])
def test_real_models_solve_under_every_kind_of_measure(name):
    mdp = MDP.read(shared(f"models/{name}.csv"))
    for spec in ["mean", "expectile:0.9", "entropic:0.01", "cvar:0.5", *SPECS[6:10]]:
        solution = solve(mdp, parse_risk(spec))
        assert solution.bounds[1] - solution.bounds[0] <= 1e-8
        assert evaluate(mdp, parse_risk(spec), solution).average_risk == pytest.approx(solution.average_risk, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "cause"), [("ruin", "closed classes"), ("population", "weakly linked")])
def test_real_models_without_one_average_say_why(name, cause, method):
    with pytest.raises(ConvergenceError, match=f"depends on the starting state.*{cause}"):
        solve(MDP.read(shared(f"models/{name}.csv")), Mean(), method=method)
