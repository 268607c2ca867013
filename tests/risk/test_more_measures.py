"""The measures without a loss, mixtures and users' own classes: their values, and that every part takes them."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special

import risk_envs
from helpers import random_arrays
from risk_agents import (
    MDP,
    ChiSquared,
    CVaR,
    EVaR,
    Expectile,
    Mean,
    MeanCVaR,
    MeanSemideviation,
    MLMCQLearning,
    ModelBasedAgent,
    RiskMeasure,
    RVIPlanner,
    SyncUBSRQLearning,
    VaR,
    compare,
    evaluate,
    load,
    parse_risk,
    solve,
)
from risk_agents.risk.specs import spec_of

MODEL = MDP.from_arrays(*random_arrays(4, 2))
HALVES = MDP.from_arrays(np.full((2, 2, 2), 0.5), random_arrays(2, 2)[1])


class UpperDeviation(RiskMeasure):
    def __init__(self, kappa):
        self.kappa = kappa

    def compute(self, values, probs):
        return probs @ values + self.kappa * probs @ np.maximum(values - probs @ values, 0)


@pytest.mark.parametrize("seed", range(20))
def test_against_the_definitions(seed):
    rng = np.random.default_rng(seed)
    v, p, level = rng.normal(0, 3, 6), rng.dirichlet(np.ones(6)), rng.uniform(0.02, 0.98)
    assert VaR(level)(v, p) == min(m for m in v if p[v <= m].sum() >= level)
    assert MeanSemideviation(level)(v, p) == pytest.approx(UpperDeviation(level).compute(v, p), abs=1e-12)
    evar = optimize.minimize_scalar(
        lambda t: t * (special.logsumexp(v / t, b=p) - np.log1p(-level)), bounds=(1e-9, 100), options={"xatol": 1e-10}
    )
    assert EVaR(level)(v, p) == pytest.approx(evar.fun, abs=1e-7)
    assert EVaR(level)(1e-9 * v, p) == pytest.approx(1e-9 * evar.fun, abs=1e-16)
    # A feasible q and the dual's value enclose the worst mean.
    risk = ChiSquared(3 * level)
    q = risk.reweight(v, p)
    assert ((q - p) ** 2 / p).sum() <= risk.radius + 1e-9
    dual = optimize.minimize_scalar(
        lambda m: m + np.sqrt((1 + risk.radius) * p @ np.maximum(v - m, 0) ** 2),
        bounds=(-200, v.max()),
        options={"xatol": 1e-10},
    )
    assert (q @ v, dual.fun) == pytest.approx((risk(v, p),) * 2, abs=1e-6)


def test_a_quantile_is_not_moved_by_rounding():
    assert VaR(0.8)([1, 2, 3], [0.1, 0.7, 0.2]) == 2
    assert VaR(1)([1, 2, 3], [1 - 1e-14, 1e-14, 0]) == 2


def test_mixtures():
    v = np.random.default_rng(0).normal(size=9)
    mixed = 0.3 * Mean() + CVaR(0.8) * 0.7
    assert mixed(v) == pytest.approx(MeanCVaR(0.3, 0.8)(v))
    assert solve(MODEL, mixed).average_risk == pytest.approx(solve(MODEL, MeanCVaR(0.3, 0.8)).average_risk, abs=1e-7)
    parts = [Expectile(0.9), VaR(0.5), EVaR(0.2), UpperDeviation(0.5)]
    assert sum(np.float64(0.25) * part for part in parts)(v) == pytest.approx(np.mean([part(v) for part in parts]))
    assert parse_risk(spec_of(mixed)) == mixed == parse_risk("3e-1 * mean + 0.7e+0 * cvar:0.8")
    for bad in (lambda: solve(MODEL, 0.5 * Mean()), lambda: parse_risk("0.5*mean+0.6*cvar:0.9")):
        with pytest.raises(ValueError, match="sum to 1"):
            bad()
    with pytest.raises(ValueError, match="weight"):
        1.5 * Mean() + -0.5 * CVaR(0.5)
    with pytest.raises(ValueError, match="mixture"):
        parse_risk("mean+0.2*cvar:0.9")


def test_a_users_class_plans_like_the_built_in_one():
    own, built_in = UpperDeviation(0.5), MeanSemideviation(0.5)
    for method in ("auto", "policy_iteration", "rvi"):
        assert solve(MODEL, own, method=method).average_risk == pytest.approx(solve(MODEL, built_in).average_risk)
    np.testing.assert_allclose(own.reweight([1, 5, 2]), built_in.reweight([1, 5, 2]), atol=1e-6)
    assert pickle.loads(pickle.dumps(own))([1, 5, 2]) == own([1, 5, 2])
    assert "UpperDeviation(kappa=0.5)" in compare(MODEL, [own, "mean"]).table().columns
    with pytest.raises(ValueError, match="MLMC"):
        SyncUBSRQLearning(own)


@pytest.mark.parametrize(
    ("compute", "message"),
    [
        (lambda _, v, p: p @ v + 3 * np.sqrt(p @ (v - p @ v) ** 2), "not monotone"),
        (lambda _, v, p: 2 * p @ v, "not translation invariant"),
        (lambda _, v, p: p @ v + 1, "sure cost"),
        (lambda _, v, p: np.nan, "gives nan"),
    ],
)
def test_a_class_that_is_no_risk_measure_is_refused(compute, message):
    with pytest.raises(ValueError, match=message):
        solve(MODEL, type("Mine", (RiskMeasure,), {"compute": compute})())


def test_an_error_in_a_users_class_reaches_the_user():
    class Fragile(RiskMeasure):
        def compute(self, values, probs):
            if len(values) > 6:
                raise KeyError("too many")
            return values.max()

    with pytest.raises(KeyError, match="too many"):
        solve(MDP.from_arrays(*random_arrays(8, 2)), Fragile())


@pytest.mark.parametrize(
    "risk",
    [
        VaR(0.75),
        EVaR(0.1),
        ChiSquared(0.2),
        MeanSemideviation(0.5),
        0.8 * Mean() + 0.2 * EVaR(0.9),
        UpperDeviation(0.5),
    ],
    ids=str,
)
@pytest.mark.slow
def test_agents_learn_and_are_saved(risk, tmp_path):
    # A quantile jumps where its level meets a cumulative probability, and MLMC is very noisy near there.
    model = HALVES if isinstance(risk, VaR) else MODEL
    best, env = solve(model, risk).average_risk, risk_envs.TabularEnv(model)
    for agent in (RVIPlanner(risk), MLMCQLearning(risk, seed=0), ModelBasedAgent(risk, seed=0)):
        agent.learn(env) if isinstance(agent, RVIPlanner) else agent.learn(env, 200_000)
        assert agent.average_risk == pytest.approx(best, abs=0.05)
        agent.save(tmp_path / "agent.zip")
        loaded = load(tmp_path / "agent.zip", **({"risk": risk} if spec_of(risk) is None else {}))
        assert loaded.risk == risk
        assert evaluate(model, risk, loaded).average_risk == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("hint", [0.0, 2956920243059713.0, 1e12, 1e18])
def test_evar_with_nearly_tied_tops(hint):
    values, probs = np.array([4.090909090909093, 4.090909090909089, 0.13980273232029106]), np.array([4, 1, 2]) / 7
    kernel, weights = EVaR(0.3)._kernel(), np.empty(3)
    value, hint = type(kernel).risk(kernel, values, probs, weights, np.empty(35), hint)
    assert value == pytest.approx(values[0], abs=1e-12) and hint > 0 and weights[:2].sum() == pytest.approx(1)
