import pickle

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import SPECS, random_arrays
from risk_agents import MDP, ConvergenceError, CVaR, Expectile, Mean, Spectral, evaluate, parse_risk, solve
from risk_agents.planning import bellman, linear
from risk_envs import RandomMDPEnv


def awkward_model(seed, period):
    """Sparse, masked, and full of ties. Each step moves to the next of `period` groups, and may hit its first state."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 5))
    rows = [
        (s, a, (s // size + 1) % period * size + offset, prob, float(rng.integers(3)))
        for s in range(size * period)
        for a in rng.choice(3, rng.integers(1, 4), replace=False).tolist()
        for offset, prob in zip([0, *rng.integers(size, size=2).tolist()], [0.8, 0.1, 0.1], strict=True)
    ]
    return MDP.from_outcomes(*zip(*rows, strict=True))


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([*SPECS[:5], "cvar:0.5", *SPECS[6:]]))
def test_all_methods_agree(seed, period, spec):
    mdp, risk = awkward_model(seed, period), parse_risk(spec)
    best = solve(mdp, risk)
    assert mdp.mask[range(len(mdp.states)), best.policy].all()
    assert evaluate(mdp, risk, best.policy).average_risk == pytest.approx(best.average_risk, abs=1e-7)
    for method in ("policy_iteration", "rvi", "rqi", "value_iteration"):
        try:
            assert solve(mdp, risk, method=method).average_risk == pytest.approx(best.average_risk, abs=1e-8)
        except ConvergenceError as error:
            assert period > 1 and method != "policy_iteration" and "periodic" in str(error)
            assert error.bounds[0] - 1e-8 <= best.average_risk <= error.bounds[1] + 1e-8


def test_auto_settles_a_cycle_that_rvi_cannot():
    cycle = MDP.from_outcomes("abc", "ggg", "bca", [1, 1, 1], [0, 0, 3])
    assert solve(cycle, CVaR(0.9)).average_risk == pytest.approx(1)
    with pytest.raises(ConvergenceError, match="periodic"):
        solve(cycle, Mean(), method="rvi")


def test_policy_iteration_passes_through_several_closed_classes():
    mdp = MDP.from_outcomes([0, 0, 1, 1], ["stay", "move"] * 2, [0, 1, 1, 0], [1] * 4, [1, 500, 2, 500])
    solution = solve(mdp, Expectile(0.9), method="policy_iteration")
    assert solution.average_risk == pytest.approx(1)
    assert [mdp.actions[a] for a in solution.policy] == ["stay", "move"]


def test_absorbing_states_are_named():
    mdp = MDP.from_outcomes(["won", "lost"], [0, 0], ["won", "lost"], [1, 1], [1, 4])
    with pytest.raises(ConvergenceError, match=r"\b1 .*state won.* 4 .*state lost") as caught:
        solve(mdp, Mean())
    assert pickle.loads(pickle.dumps(caught.value)).bounds == pytest.approx((1, 4), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "policy_iteration", "rvi"])
def test_max_iter_raises_with_true_bounds(method):
    mdp = MDP.from_arrays(*random_arrays(6, 2))
    with pytest.raises(ConvergenceError, match="2 iterations") as caught:
        solve(mdp, Mean(), method=method, max_iter=2)
    assert caught.value.bounds[0] < solve(mdp, Mean()).average_risk < caught.value.bounds[1]


def test_a_long_queue_stops_at_the_rounding_floor_with_the_closed_form_inside():
    n = 5000
    s, move = np.indices((n, 2)).reshape(2, -1)
    queue = MDP.from_outcomes(s, 0 * s, np.clip(s + 2 * move - 1, 0, n - 1), np.where(move, 0.49, 0.51), s)
    solution = solve(queue, Mean())
    assert solution.bounds[0] <= 0.49 / 0.02 <= solution.bounds[1] < solution.bounds[0] + 1e-5
    assert solution.iterations <= 60


@pytest.mark.parametrize("risk", [Mean(), Expectile(0.9), CVaR(0.8), Spectral(lambda u: 2 * u)], ids=str)
def test_threads_and_krylov_steps_change_nothing(risk, monkeypatch):
    mdp = RandomMDPEnv(800, 3, branching=12).mdp
    alone = solve(mdp, risk)
    monkeypatch.setattr(bellman, "_ROWS_PER_THREAD", 100)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    np.testing.assert_array_equal(solve(mdp, risk).q_values, alone.q_values)
    assert solve(mdp, risk, method="policy_iteration").average_risk == pytest.approx(alone.average_risk, abs=1e-8)


def test_a_grid_needs_the_direct_solver_and_still_agrees_with_sweeps(monkeypatch):
    monkeypatch.setattr(linear, "_KRYLOV_STEPS", 2)
    n = 70
    x, y, action, move = np.indices((n, n, 4, 4))
    following = np.clip(x + (move == 0) - (move == 1), 0, n - 1) * n + np.clip(y + (move == 2) - (move == 3), 0, n - 1)
    columns = (x * n + y, action, following, np.where(action == move, 0.7, 0.1), (x + y) / n)
    mdp = MDP.from_outcomes(*(column.ravel() for column in columns))
    answers = [solve(mdp, Expectile(0.6), method=method).average_risk for method in ("auto", "policy_iteration", "rvi")]
    assert np.ptp(answers) <= 1e-8


class Always:
    def predict(self, observation):
        return "fix", None


LABELLED = MDP.from_outcomes([1, 1, 2], ["fix", "run", "fix"], [1, 2, 1], [1, 1, 1], [3, 0, 4])


@pytest.mark.parametrize("policy", [[0, 0], {1: "fix", 2: "fix"}, [[1, 0], [1, 0]], Always(), lambda state: "fix"])
def test_every_form_of_policy(policy):
    assert evaluate(LABELLED, Mean(), policy).average_risk == pytest.approx(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(LABELLED, Mean(), [0, 1]), r"'run'.*state 2.*allowed"),
        (lambda: evaluate(LABELLED, Mean(), [0, -1]), r"positions.* 0 .* 1\b"),
        (lambda: evaluate(LABELLED, Mean(), {2: "fix"}), r"action.*state 1"),
        (lambda: evaluate(LABELLED, Mean(), [[0.5, 0.2], [1, 0]]), "sum to 1"),
        (lambda: evaluate(LABELLED, Mean(), [0]), "2 action positions"),
        (lambda: solve(LABELLED, "mean"), "parse_risk"),
        (lambda: solve("model.csv", Mean()), "MDP.read"),
        (lambda: solve(LABELLED, Mean(), method="rvii"), "Did you mean"),
        (lambda: solve(LABELLED, Mean(), tol=0), "tol"),
        (lambda: solve(LABELLED, Mean(), reference=(2, "run")), "allowed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
