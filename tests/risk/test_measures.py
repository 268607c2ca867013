import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from helpers import SPECS
from risk_agents import (
    OCE,
    UBSR,
    CVaR,
    Entropic,
    Expectile,
    Mean,
    MeanCVaR,
    RiskAgentsWarning,
    Spectral,
    losses,
    parse_risk,
)
from risk_agents.risk.specs import spec_of


def exponential(x):
    return 2 * math.expm1(x / 2)


def rising(u):
    return 2 * u


OWN = [UBSR(exponential), OCE(exponential), Spectral(rising)]
ALL = [*map(parse_risk, SPECS), Expectile(0), Expectile(1), *OWN]
CONVEX = [
    Mean(),
    Expectile(0.9),
    Expectile(1),
    Entropic(0.5),
    CVaR(0.7),
    MeanCVaR(0.3, 0.8),
    *map(parse_risk, ["oce:2,0.5", "evar:0.3", "chi-squared:2", "mean-semideviation:1", "0.5*mean+0.5*cvar:0.9"]),
    *OWN,
]

value = st.one_of(st.floats(-50, 50), st.integers(-2, 2).map(float))  # the integers make ties
rows = st.lists(st.tuples(value, value, st.integers(1, 20)), min_size=1, max_size=30)


def unpack(drawn):
    v, w, weight = np.array(drawn).T
    return v, w, weight / weight.sum()


@pytest.mark.parametrize("risk", ALL, ids=str)
@given(rows, value)
def test_monetary_axioms(risk, drawn, shift):
    v, w, p = unpack(drawn)
    assert risk(np.zeros(len(v)), p) == pytest.approx(0, abs=1e-12)
    assert risk(v + shift, p) == pytest.approx(risk(v, p) + shift, abs=1e-8)
    assert risk(v, p) <= risk(np.maximum(v, w), p) + 1e-9


@pytest.mark.parametrize("risk", ALL, ids=str)
@given(rows)
def test_ties_order_and_impossible_outcomes_change_nothing(risk, drawn):
    v, _, p = unpack(drawn)
    rearranged = risk([1e9, *v[::-1], *v, -1e9], [0, *p[::-1] / 2, *p / 2, 0])
    assert rearranged == pytest.approx(risk(v, p), abs=1e-8)


@pytest.mark.parametrize("risk", CONVEX, ids=str)
@given(rows, st.floats(0, 1))
def test_convexity(risk, drawn, mix):
    v, w, p = unpack(drawn)
    assert risk(mix * v + (1 - mix) * w, p) <= mix * risk(v, p) + (1 - mix) * risk(w, p) + 1e-8


@pytest.mark.parametrize("risk", ALL, ids=str)
def test_reweighted_probabilities_are_the_gradient(risk):
    rng = np.random.default_rng(0)
    v, p = rng.normal(0, 3, 7), rng.dirichlet(np.ones(7))
    slopes = [(risk(v + h, p) - risk(v - h, p)) / 2e-5 for h in 1e-5 * np.eye(7)]
    np.testing.assert_allclose(risk.reweight(v, p), slopes, atol=1e-5)


@given(rows, st.floats(0.01, 0.99))
def test_against_scipy_and_the_definitions(drawn, level):
    v, _, p = unpack(drawn)
    v = v.round(6)
    cvar = min(m + p @ np.maximum(v - m, 0) / (1 - level) for m in v)
    assert Expectile(level)(v, p) == pytest.approx(
        stats.expectile(v, level, weights=p) if np.ptp(v) else v[0], abs=1e-7
    )
    assert Entropic(level)(v, p) == pytest.approx(special.logsumexp(level * v, b=p) / level, abs=1e-9)
    assert CVaR(level)(v, p) == pytest.approx(cvar, abs=1e-9)
    assert MeanCVaR(0.3, level)(v, p) == pytest.approx(0.3 * p @ v + 0.7 * cvar, abs=1e-9)
    oce = min(m + p @ np.where(v > m, 3 * (v - m), level * (v - m)) for m in v)
    assert OCE(losses.PiecewiseLinear(3, level))(v, p) == pytest.approx(oce, abs=1e-9)
    assert MeanCVaR(level, 2 / (3 - level))(v, p) == pytest.approx(oce, abs=1e-9)


def soft_quantile(x, alpha=0.2, kappa=2):
    if x < -kappa:
        return (1 - alpha) * (kappa * x + kappa**2 - 1)
    if x < kappa:
        return (1 - alpha if x < 0 else alpha) / kappa * x
    return alpha * (kappa * x - kappa**2 + 1)


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        (losses.SoftQuantile(0.2, 2), soft_quantile),
        (losses.PolynomialMixed(0.3, 0.7, 0.5, 1.5), lambda x: 0.3 * x**0.5 if x >= 0 else -0.7 * (-x) ** 1.5),
    ],
)
def test_shortfall_is_the_root_of_the_papers_loss(loss, formula):
    v = np.random.default_rng(1).normal(0, 4, 9)
    np.testing.assert_allclose(loss(v), [formula(x) for x in v])
    assert UBSR(loss)(v) == pytest.approx(optimize.brentq(lambda m: sum(map(formula, v - m)), -20, 20), abs=1e-10)


def test_own_functions_match_the_built_in_measures():
    v = np.random.default_rng(2).normal(0, 3, 200)
    assert UBSR(exponential)(v) == pytest.approx(Entropic(0.5)(v), abs=1e-12)
    assert OCE(exponential)(v) == pytest.approx(Entropic(0.5)(v), abs=1e-12)
    assert OCE(lambda x: x + 0.1 * max(x, 0) ** 2)(v) == pytest.approx(np.mean(v), abs=1e-12)
    assert OCE(lambda x: 10 * max(x, 0))(v) == pytest.approx(CVaR(0.9)(v), abs=1e-12)
    for alpha in (0.3, 0.9371, 0.9999):
        assert Spectral(lambda u, a=alpha: (u >= a) / (1 - a))(v) == pytest.approx(CVaR(alpha)(v), abs=1e-9)


@pytest.mark.parametrize("spectrum", [lambda u: 5 * math.exp(5 * u) / math.expm1(5), lambda u: 0.75 * (1 - u) ** -0.25])
def test_spectral_against_quadrature(spectrum):
    expected = sum(x * integrate.quad(spectrum, a, b)[0] for x, a, b in [(1, 0, 0.3), (2, 0.3, 0.8), (7, 0.8, 1)])
    assert Spectral(spectrum)([7, 1, 2], [0.2, 0.3, 0.5]) == pytest.approx(expected, abs=1e-8)


def test_a_loss_that_numba_cannot_compile_warns_once_and_works():
    risk = UBSR(lambda x: float(special.exprel(x / 2)) * x)
    with pytest.warns(RiskAgentsWarning, match="cannot compile") as caught:
        results = [risk([1, 4, 6]) for _ in range(3)]
    assert len(caught) == 1
    assert results[0] == pytest.approx(Entropic(0.5)([1, 4, 6]))


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
def test_an_error_inside_a_loss_reaches_the_caller():
    def compiled(x):
        if x > 1000:
            raise KeyError("too large")
        return x

    with pytest.raises(ValueError, match="not finite"):
        UBSR(compiled)([0, 5000])
    with pytest.raises(KeyError, match="too large"):
        UBSR(lambda x: compiled(x))([0, 5000])


def test_extremes():
    assert Entropic(50)([0, 1e6]) == pytest.approx(1e6 - math.log(2) / 50, abs=1e-9)
    assert Entropic(1e-13)([0, 2]) == pytest.approx(1, abs=1e-12)
    assert (Expectile(0)([3, 1, 9]), Expectile(1)([3, 1, 9]), Entropic(0)([3, 1, 8])) == (1, 9, 4)


@pytest.mark.parametrize("risk", ALL, ids=str)
def test_immutable_printable_and_picklable(risk):
    copy = pickle.loads(pickle.dumps(risk))
    assert (copy, hash(copy), copy([1, 5])) == (risk, hash(risk), risk([1, 5]))
    assert repr(risk).startswith("0.8 * Mean() + 0.2 * EVaR(" if hasattr(risk, "terms") else type(risk).__name__)
    assert risk in OWN or parse_risk(spec_of(risk)) == risk
    with pytest.raises(dataclasses.FrozenInstanceError):
        risk.tau = 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Expectile(1.1), r"tau.*\[0, 1\]"),
        (lambda: Expectile("0.9"), r"tau.*number"),
        (lambda: CVaR(1), "alpha"),
        (lambda: MeanCVaR(-0.1, 0.5), "eta"),
        (lambda: Entropic(math.nan), "finite"),
        (lambda: OCE(losses.PiecewiseLinear(0.5, 0.2)), "gamma1"),
        (lambda: OCE(math.tanh), "convex"),
        (lambda: OCE(lambda x: x / 2), "slope 1"),
        (lambda: UBSR(math.exp), "0 at 0"),
        (lambda: UBSR(abs), "non-decreasing"),
        (lambda: Spectral(lambda u: u), "integrate to 1"),
        (lambda: Spectral(lambda u: 4 * u - 1), "non-negative"),
        (lambda: parse_risk("expectil:0.9"), "Did you mean 'expectile'"),
        (lambda: parse_risk("expectile:0,9"), "expectile:TAU"),
        (lambda: Mean()([]), "non-empty"),
        (lambda: Mean()([1, math.nan]), r"values\[1\]"),
        (lambda: Mean()([1, 2], [0.5, 0.6]), "sum"),
        (lambda: Mean()([1, 2], [1.5, -0.5]), "negative"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
