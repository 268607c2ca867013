import runpy
import warnings

import numpy as np
import polars as pl
import pytest

from helpers import ROOT, advise, shared
from risk_agents import (
    CVaR,
    Expectile,
    Grid,
    Mean,
    ModelBasedAgent,
    RiskAgentsWarning,
    RVIPlanner,
    Series,
    System,
    load,
)
from risk_agents.applications.systems import system
from risk_agents.tables.writing import as_records

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")]


def pond():
    def step(storage, release, inflow, season):
        met = min(release, storage + inflow)
        return min(storage + inflow - met, 10), (3 + season - met) ** 2

    return System(step, actions=[2, 3, 4], start=5, grid=Grid(0, 10, 1))


def history(seed=0, n=160):
    return Series(np.random.default_rng(seed).gamma(2, 2, n), seasons=2)


def test_a_backtest_keeps_the_true_state_and_shows_only_the_past():
    series, seen = Series([0.5, 0, 9, 1.25, 7], seasons=2, first_season=1), []
    result = pond().backtest(lambda state, season, last: seen.append((season, last)) or 3, series)
    assert seen == [(1, None), (0, 0.5), (1, 0), (0, 9), (1, 1.25)]
    assert (result.states, result.costs.tolist()) == ([5, 2.5, 0, 6, 4.25], [1, 0.25, 1, 0, 1])
    assert (result.totals.tolist(), result.mean, result.worst) == ([1.25, 1], 1.125, 1.25)
    assert result.tail(0.7) == pytest.approx(CVaR(0.3)(result.totals))
    with pytest.raises(ValueError, match="period="):
        pond().backtest(lambda state: 3, Series([1, 2]))


def test_agents_are_backtested_like_the_plan(tmp_path):
    own, risk, future = pond(), Expectile(0.7), history(1)
    expected = own.backtest(own.plan(history(), risk, regimes=2), future)
    RVIPlanner(risk).learn(own.env(history(), regimes=2)).save(tmp_path / "a")
    for agent in (load(tmp_path / "a"), RVIPlanner(risk).learn(own.model(history(), regimes=2))):
        assert own.backtest(agent, future).actions == expected.actions
    learner = ModelBasedAgent(risk, seed=0).learn(own.env(history(), regimes=2), 3_000_000)
    assert pond().backtest(learner, future).mean == pytest.approx(expected.mean, rel=0.05)
    with pytest.raises(ValueError, match="set_env"):
        pond().backtest(load(tmp_path / "a"), future)


def test_the_choice_is_the_cross_validation_done_by_hand():
    own, series = pond(), history()
    choice = own.choose(series, regimes=1, tail=0.2, weight=0.7)
    for row in choice.table.iter_rows(named=True):
        totals = []
        for start in range(0, 160, 40):
            rest = Series(np.delete(series.values, range(start, start + 40)), seasons=2)
            warm_up = series.values[max(start - 100, 0) : start] if start else series.values[60:]
            replayed = Series([*warm_up, *series[start : start + 40]], seasons=2)
            totals += own.backtest(own.plan(rest, row["risk"]), replayed).totals[-20:].tolist()
        assert row["score"] == pytest.approx(0.7 * CVaR(0.8)(totals) + 0.3 * np.mean(totals))
    assert choice.table.filter("chosen")["score"][0] == choice.table["score"].min()
    assert own.choose(series, regimes=1, tail=0.2, weight=0.7, n_jobs=2).table.equals(choice.table)


def test_no_plan_depends_on_the_block_that_it_is_tested_on(monkeypatch):
    monkeypatch.setattr(system, "mismatch_of", lambda *_: None)  # the pond's grid is coarse for the changed blocks
    warnings.filterwarnings("ignore", ".*(trend|shift)")  # the module's mark would override one on this test

    def plans(series):
        made.clear()
        pond().choose(series, risks=["mean"], regimes=3)
        return [(each._state_map.conditions.edges.tolist(), each._q.tolist()) for each in made[:4]]

    made, plan_of = [], system.System._plan
    monkeypatch.setattr(system.System, "_plan", lambda *given: made.append(plan_of(*given)) or made[-1])
    before = plans(history())
    for block in range(4):
        values = history().values.copy()
        values[40 * block : 40 * (block + 1)] = 3 * history(7, 40).values
        after = plans(Series(values, seasons=2))
        assert [a == b for a, b in zip(before, after, strict=True)] == [each == block for each in range(4)]


def test_no_transition_spans_two_stretches():
    noise = system.history_noise([Series([1, 9, 1]), Series([2, 9, 9])], 2).by_condition
    assert (noise.values, noise.probs.tolist()) == ([9, 1, 9], [1, 0.5, 0.5])


def test_a_choice_depends_only_on_its_slice_and_an_action_only_on_the_past():
    values = history().values.copy()
    values[100:] *= 3
    one, other = history(), Series(values, seasons=2)
    first, second = (pond().choose(series[:100], risks=["expectile:0.8"]) for series in (one, other))
    assert first.table.equals(second.table) and as_records(first.plan._columns()) == as_records(second.plan._columns())
    assert pond().backtest(first.plan, one).actions[:101] == pond().backtest(first.plan, other).actions[:101]


def test_staying_neutral_and_too_few_periods():
    choice = System(lambda x, a, w: (0, a + w), actions=[0, 1], start=0).choose(history())
    assert (choice.risk, choice.regimes, choice.gain) == (Mean(), 1, 0) and "Stay risk-neutral" in str(choice)
    with pytest.raises(ValueError, match=r"\b7 .*periods.* 8\b"):
        pond().choose(history(n=15), period=2)
    with pytest.warns(RiskAgentsWarning, match=r"8 cycles.* 1\b.*period="):
        short = pond().choose(history(n=15), regimes=1)
    assert short.table.equals(pond().choose(history(n=15), regimes=1, period=1).table)


def test_labels_in_the_report_stay_text(tmp_path):
    own = System(lambda x, a, w: (x, w * (1 + (a == "$x$"))), actions=["<script>", "$x$"], start="<b>")
    own.choose(history()).write_report(path := tmp_path / "r.html", title="<i>")
    page = path.read_text()
    assert page.count("<img") == 4 and not any(markup in page for markup in ("<script", "<b>", "<i>"))


def test_folsom():
    """Chosen on either half, the worst tenth of years on the other is at least 30% below the neutral plan's."""
    inflow = Series.read(shared("history/folsom-daily.csv"), "inflow", every="month", cycle="year")
    reservoir = runpy.run_path(ROOT / "examples" / "folsom.py")["reservoir"]
    for past, future in ((inflow[:672], inflow[672:]), (inflow[672:], inflow[:672])):
        choice = reservoir.choose(past)
        neutral = reservoir.plan(past, Mean(), regimes=choice.regimes)
        assert reservoir.backtest(choice.plan, future).tail() <= 0.7 * reservoir.backtest(neutral, future).tail()


def test_advise_for_a_reservoir_or_a_file_of_ones_own(tmp_path):
    pl.DataFrame({"water": history().values}).write_csv(path := tmp_path / "h.csv")
    source = "from risk_agents import System\n"
    source += "def make(price=1): return System(lambda x, a, w: (0, price), actions=[0], start=0)"
    (tmp_path / "own.py").write_text(source)
    result = advise(f"{tmp_path}/own.py:make", path, "--values", "water", "--period", 4, "-k", "price=2")
    assert result["table"][0]["mean"] == 8
    (tmp_path / "rules.py").write_text("def timid(storage): return 0.5")
    rival = f"{tmp_path}/rules.py:timid"
    options = ["--values", "water", "--cycle", 2, "-k", "demand=[3,4]", "--rival", rival]
    result = advise("reservoir", path, *options)
    assert result["settings"]["demand"] == [3, 4] and result["best_rival"] in result["summary"].partition(". ")[0]
    assert [row["risk"] for row in result["table"] if row["rival"]] == ["full release", "hedging", "timid"]


def test_advise_picks_rows_and_mends_gaps(tmp_path):
    days = np.datetime64("2024-01-01") + np.arange(63)
    rows = [f"{day},{store},{-999 if i == 9 else store}" for i, day in enumerate(days) for store in (3, 4) if i != 20]
    (path := tmp_path / "h.csv").write_text("\n".join(["sold_on,store,sold", *rows]))
    (tmp_path / "own.py").write_text(
        "from risk_agents import System\nown = System(lambda x, a, w: (0, w), actions=[0], start=0)"
    )
    options = ["--values", "sold", "--cycle", "week", "--risk", "mean"]
    options += ["--where", "store=4", "--missing", "-999", "--fill", "previous"]
    result = advise(f"{tmp_path}/own.py:own", path, *options)
    assert (result["table"][0]["worst"], result["policy"][1]["season_name"], result["warnings"]) == (28, "Tue", [])
