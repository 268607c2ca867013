"""Baselines, and how sure a choice may be."""

import collections

import joblib
import numpy as np
import pytest

from risk_agents import CVaR, Expectile, Mean, RiskAgentsWarning, Series, System, sweep
from risk_agents._checks import collecting_warnings, warn
from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.backtest import Backtest, PeriodScorer
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.results import Planned, ValidationResults
from risk_agents.applications.systems.validation import warn_of_drift

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
DEMAND = Series(np.random.default_rng(0).gamma(9, 0.5, 96))


def guess(actions=(0, 3, 9)):
    return System(lambda x, a, w: (0, (a - w) ** 2), actions=actions, start=0)


def shop(orders):
    """With a lead time of 2, and a class of states that plain pickle cannot find."""
    Stock = collections.namedtuple("Stock", "shelf arriving")

    def step(stock, order, demand):
        net = stock.shelf - round(demand)
        return Stock(min(max(net, 0) + stock.arriving, max(orders)), order), max(net, -9 * net)

    return System(step, actions=orders, start=Stock(0, 0))


def always(action):
    return lambda state: action


def first_sentence(choice):
    return str(choice).partition(". ")[0]


def test_a_baseline_is_tuned_on_the_training_blocks_alone(tmp_path):
    settings, blocks = np.arange(4, 5.5, 0.05), DEMAND.values.reshape(4, 6, 4)
    rivals = {"zero": always(0), "<tuned>": list(map(always, settings))}
    choice, totals = guess().choose(DEMAND, period=4, regimes=1, weight=0, rivals=rivals), []
    for k, block in enumerate(blocks):
        best = settings[np.abs(settings - np.delete(blocks, k, axis=0).mean()).argmin()]
        totals += ((best - block) ** 2).sum(axis=1).tolist()
    row = choice.table.filter(risk="<tuned>").row(0, named=True)
    assert (row["mean"], row["tail"]) == pytest.approx((np.mean(totals), CVaR(0.9)(totals)))
    assert (row["rival"], row["regimes"], choice.best_rival, choice.beats_rivals) == (True, None, "<tuned>", False)
    assert (
        first_sentence(choice).startswith("Keep to the baseline, <tuned>: it beats every plan") and choice.plan(0) == 3
    )
    choice.write_report(tmp_path / "r.html")
    assert "&lt;tuned&gt; (baseline)" in (tmp_path / "r.html").read_text()


def test_a_win_a_tie_no_baseline_and_bad_baselines():
    def choose(rivals):
        return guess().choose(DEMAND, period=4, regimes=1, risks=["mean"], rivals=rivals)

    win, tie, alone = choose({"zero": always(0)}), choose({"same": always(3)}), choose(None)
    assert win.beats_rivals and "beats the best baseline, zero" in first_sentence(win)
    assert tie.beats_rivals is False and "as well as any plan" in first_sentence(tie)
    assert (alone.best_rival, alone.beats_rivals) == (None, None)
    for rivals, error, named in (
        ([always(0)], TypeError, "rivals.*dict"),
        ({"a": []}, ValueError, "'a'.*empty"),
        ({"a": 3}, TypeError, "baseline 'a'"),
    ):
        with pytest.raises(error, match=named):
            choose(rivals)


def test_a_plans_warning_and_a_baselines_are_both_given_once():
    def noisy(state):
        warn("The rule has a doubt.")
        return 0

    remembers_the_noise = System(lambda x, a, w: (w, w), actions=[0], start=0)  # so held-out states are all new
    with pytest.warns(RiskAgentsWarning) as caught:
        remembers_the_noise.choose(DEMAND, period=4, regimes=1, risks=["mean"], rivals={"noisy": noisy})
    of_the_plan, of_the_baseline = (str(each.message) for each in caught)
    assert "Grid" in of_the_plan and of_the_baseline == "The rule has a doubt."


def test_an_error_in_the_final_tuning_names_the_baseline():
    def fails_late(steps):
        if steps > 150:  # only the whole series, after its warm-up, is that long
            raise ValueError("too late")
        return 0

    clock = System(lambda x, a, w: (min(x + 1, 200), w), actions=[0], start=0)
    with pytest.raises(ValueError, match=r"baseline 'late'.*too late"):
        clock.choose(DEMAND, period=4, regimes=1, risks=["mean"], rivals={"late": [always(0), fails_late]})


def choice_among(totals):
    risks = [Mean(), *(Expectile(0.51 + i / 100) for i in range(len(totals) - 1))]
    candidates = [Planned(risk, 1, Backtest(each, each, [], [])) for risk, each in zip(risks, totals, strict=True)]
    return Choice(None, ValidationResults(PeriodScorer(0.1, 0.5), risks, candidates), list)


@pytest.mark.slow
def test_the_best_of_many_equals_is_no_sure_gain_but_a_real_one_is():
    rng = np.random.default_rng(0)
    equals = [choice_among(rng.normal(10, 1, (20, 16))) for _ in range(30)]
    assert np.mean([each.gain > 0 for each in equals]) > 0.8
    assert sum(each.confidence >= 0.9 for each in equals) <= 3
    assert sum(each.gain_interval[0] <= 0 <= each.gain_interval[1] for each in equals) >= 27
    real = choice_among(rng.normal([[10], [10], [8]], 1, (3, 100)))
    assert real.confidence > 0.99 and real.gain_interval[0] < 2 < real.gain_interval[1]


def test_no_block_pays_for_an_empty_start():
    demand = Series([20] * 140)
    stock = shop(range(0, 50, 10))
    with pytest.warns(RiskAgentsWarning, match="costs nothing"):
        assert stock.choose(demand, period=7, risks=["mean"], regimes=1).table["worst"][0] == 0


def drift_warnings(values):
    with collecting_warnings() as messages:
        warn_of_drift(Series(values, seasons=12), 12)
    return " ".join(messages)


def test_trends_and_shifts_are_told_from_noise_and_droughts():
    rng, steps = np.random.default_rng(0), np.arange(360)
    seasonal = 1 + 0.8 * np.sin(steps * np.pi / 6)
    assert "a trend" in drift_warnings(rng.poisson(seasonal * (10 + steps / 30))) and "a trend" in drift_warnings(steps)
    assert "a shift near step 240" in drift_warnings(rng.poisson(seasonal * np.where(steps < 240, 10, 14)))
    droughts = (np.repeat(np.convolve(rng.gamma(2, 1, 32), np.ones(3), "valid"), 12) for _ in range(100))
    assert sum(bool(drift_warnings(rng.gamma(5, level * seasonal))) for level in droughts) <= 5
    assert not drift_warnings(np.ones(360)) and not drift_warnings(1000 + steps / 100)
    with pytest.warns(RiskAgentsWarning, match="a trend"):
        guess().choose(Series(steps / 40), period=12, regimes=1, risks=["mean"])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
@pytest.mark.slow
def test_every_joblib_backend(backend):
    stock = shop([0, 3, 6])
    settings = {"period": 4, "regimes": 1, "rivals": {"fixed": [always(3), always(6)]}}
    expected = stock.choose(DEMAND, **settings).table
    with joblib.parallel_config(backend=backend):
        assert stock.choose(DEMAND, **settings, n_jobs=2).table.equals(expected)
        swept = sweep(guess().env({1: 1}), "rvi", {"risk": ["mean"]}, seeds=2, n_jobs=2)
    assert swept["average_risk"].to_list() == pytest.approx([1, 1])


def test_numbers_are_rounded_for_people():
    assert [rounded(x) for x in (12345.678, 0.00123456, 2.5, 100.0, -0.0)] == ["12,346", "0.001235", "2.5", "100", "0"]
