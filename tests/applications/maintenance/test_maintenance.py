"""Replays against hand arithmetic and SciPy, and plans against known optima."""

import math
import pickle
import zipfile

import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, stats
from typer.testing import CliRunner

from benchmarks.fleets import KINDS, UPKEEP, _judge, fleet_of, simulate
from helpers import ROOT, advise, shared
from risk_agents import Choice, Fleet, Maintenance, MaintenancePlan, Mean, Plan, RiskAgentsWarning
from risk_agents.applications.maintenance import validation
from risk_agents.applications.maintenance.health import HealthIndex
from risk_agents.applications.maintenance.lifetimes import fit_lifetimes, fit_weibull
from risk_agents.applications.maintenance.replay import ProductLimit, ends_at_age
from risk_agents.applications.maintenance.rules import Rule, learn
from risk_agents.cli import app

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")


def lifetimes(ages, failed=True, entry=0):
    columns = dict(zip(("age", "failed", "entry"), np.broadcast_arrays(ages, failed, entry), strict=True))
    return Fleet.from_frame(columns, age="age", failed="failed", entry="entry")


def weibull(n, shape=3.0, seed=0):
    return 100 * np.random.default_rng(seed).weibull(shape, n)


def age_cost(age, shape, scale, planned=100, failure=1000):
    life = stats.weibull_min(shape, scale=scale)
    return (planned + (failure - planned) * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0]


def test_an_age_is_replayed_by_the_product_limit():
    """A fifth fails at 2, one is censored at 3, and a third of the rest fails at 4."""
    result = UPKEEP.backtest(5, lifetimes([2, 3, 4, 5, 9], [True, False, True, False, True]))
    failures, life = 1 - 0.8 * 2 / 3, 2 + 2 * 0.8 + 0.8 * 2 / 3
    expected = 100 * failures, life, (100 + 900 * failures) / life
    assert (result.failures, result.life, result.mean) == pytest.approx(expected)


def test_a_threshold_acts_before_a_failure_and_skips_a_late_entrant_that_is_past_it():
    rows = [("a", 1, 0, 0, 0), ("a", 2, 5, 0, 0), ("a", 3, 6, 1, 0), ("b", 1, 0, 0, 0), ("b", 4, 9, 1, 0)]
    frame = pl.DataFrame([*rows, ("c", 3, 7, 0, 2.5)], ["unit", "age", "x", "failed", "entry"], orient="row")
    fleet = Fleet.from_frame(frame, by="unit", age="age", readings="x", failed="failed", entry="entry")
    as_read = HealthIndex(10, np.array([[0.0], [9.0]]), np.zeros(5), np.eye(5)[1])
    result = UPKEEP.backtest(MaintenancePlan(Rule(5, 0, 1, None, as_read), "", ["x"]), fleet)
    assert (result.failures, result.life, result.mean) == pytest.approx((50, 3, 1100 / 6))


def test_censored_fits_match_scipy():
    lives, windows = weibull(300), weibull(300, 2, 1)
    end, failed = np.minimum(lives, windows), lives < windows
    data = stats.CensoredData.right_censored(end, ~failed)
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    assert np.ravel(fit_weibull(0 * end, end, failed)[:2]) == pytest.approx([shape, scale], rel=1e-4)
    estimator = ProductLimit(ends_at_age(lifetimes(end, failed)._lives, math.inf))
    assert estimator.survival(np.ones(300))[1:] == pytest.approx(stats.ecdf(data).sf.evaluate(estimator.ages))


def test_late_entry_does_not_make_lives_look_long():
    lives, entry = weibull(20_000), np.random.default_rng(1).uniform(-20, 120, 20_000).clip(0)
    fleet = lifetimes(
        np.minimum(lives, entry + 30)[lives > entry], *(x[lives > entry] for x in (lives < entry + 30, entry))
    )
    assert UPKEEP.backtest(60, fleet).mean == pytest.approx(age_cost(60, 3, 100), rel=0.03)
    assert UPKEEP.plan(fleet).replacement_age == pytest.approx(38.2, rel=0.03)


@pytest.mark.parametrize(("shape", "failure", "unit"), [(3, 1000, 1), (1.6, 500, 1e9), (8, 300, 1e-6), (2, 1e8, 1)])
def test_the_age_is_the_optimum_of_the_fitted_weibull(shape, failure, unit):
    ages = weibull(500, shape)
    fit = np.ravel(fit_weibull(0 * ages, ages, ages > 0)[:2])
    best = optimize.minimize_scalar(age_cost, bounds=(1e-3, 300), args=(*fit, 100, failure), method="bounded")
    plan = Maintenance(100, failure).plan(lifetimes(ages * unit))
    assert age_cost(plan.replacement_age / unit, *fit, 100, failure) == pytest.approx(best.fun, rel=1e-3)
    assert plan.average_risk * unit == pytest.approx(best.fun, rel=0.01)
    assert plan.due(lifetimes(plan.replacement_age * np.array([0.99, 1.01]), False)).tolist() == [False, True]
    chance = 1 - stats.weibull_min(fit[0], scale=fit[1]).sf(60) / stats.weibull_min(fit[0], scale=fit[1]).sf(50)
    assert plan.failure_chances(lifetimes([50 * unit], False), 10 * unit) == pytest.approx(chance, rel=1e-3)


@pytest.mark.parametrize(("shape", "failure"), [(1, 1000), (0.5, 1000), (3, 100)])
def test_running_to_failure_is_best_without_wear_or_without_a_saving(shape, failure):
    plan = Maintenance(100, failure).plan(fleet := lifetimes(weibull(400, shape)))
    assert (plan.replacement_age, str(plan), plan.due(fleet).any()) == (math.inf, "run to failure", False)
    assert ((result := UPKEEP.backtest(plan, fleet)).failures, *result.failures_interval) == (100, 100, 100)


def test_a_bathtub_gets_two_modes():
    ages = np.minimum(weibull(3000, 6), 10 * weibull(3000, 0.6, 1))
    assert sorted(fit_lifetimes(0 * ages, ages, ages > 0).shapes) == pytest.approx([0.6, 6], rel=0.1)


def test_caution_replaces_younger_and_a_measure_that_ignores_rare_failures_gets_a_warning():
    fleet = lifetimes(weibull(200))
    ages = [UPKEEP.plan(fleet, risk).replacement_age for risk in ("mean", "expectile:0.7", "cvar:0.9")]
    assert ages == sorted(set(ages), reverse=True)
    with pytest.warns(RiskAgentsWarning, match=r"var:0.9.*failure"):
        UPKEEP.plan(fleet, "var:0.9")


def test_a_single_reading_is_the_index_in_its_own_units():
    frame, keywords = simulate("one exact reading", 100, 0, 0)
    fleet = Fleet.from_frame(frame := frame.with_columns(s0=100 - 100 * pl.col("s0")), **keywords)
    plan = UPKEEP.plan(fleet)
    words, _, limit = str(plan).rpartition(" ")
    assert (words, plan.replacement_age) == ("replace once s0 falls to", None) and 5 < float(limit) < 35
    flags, health = np.concatenate(plan.due(fleet, every_row=True)), frame["s0"].to_numpy()
    assert flags[health < float(limit) - 0.01].all() and not flags[health > float(limit) + 0.01].any()


def test_chances_are_calibrated_on_fresh_units():
    plan, (frame, keywords) = UPKEEP.plan(fleet_of(KINDS[1], 300, 0, 0)), simulate(KINDS[1], 3000, 0, 1)
    frame = frame.with_columns(row=pl.int_range(pl.len()).over("unit"), next=pl.col("failed").shift(-1).over("unit"))
    expected = seen = 0
    for row in range(5, 50, 3):
        kept = frame.filter(pl.col("row") <= row, pl.len().over("unit") > row + 1)
        expected += plan.failure_chances(Fleet.from_frame(kept, **keywords)).sum()
        seen += kept.filter(row=row)["next"].sum()
    assert expected == pytest.approx(seen, rel=0.1)


@pytest.mark.parametrize("kind", KINDS[1:3])
def test_no_decision_depends_on_later_rows_or_on_other_units(kind):
    frame, keywords = simulate(kind, 40, 0.3, 0)
    frame = frame.filter(pl.len().over("unit") > 1)
    plan = UPKEEP.plan(fleet := Fleet.from_frame(frame, **keywords))
    whole = dict(zip(fleet.units, plan.due(fleet, every_row=True), strict=True))
    assert 0 < np.concatenate(list(whole.values())).mean() < 1
    for rows in (3, 12, 25, 32):
        early = frame.filter(pl.int_range(pl.len()).over("unit") < rows, pl.col("unit") % 3 != rows % 3)
        part = Fleet.from_frame(early, **keywords | {"failed": False, "readings": keywords["readings"][::-1]})
        for unit, flags, now in zip(part.units, plan.due(part, every_row=True), plan.due(part), strict=True):
            assert flags.tolist() == whole[unit][:rows].tolist() and now == flags[-1]


def test_no_held_out_estimate_comes_from_a_rule_that_saw_the_unit(monkeypatch):
    """Each unit is replayed once, and the rules of its fold stay as they are whatever becomes of its records."""
    frame, keywords = simulate(KINDS[0], 30, 0.3, 0)
    lives, costs = Fleet.from_frame(frame, **keywords)._lives, UPKEEP._costs
    assert (np.sum(lives.folds(), axis=0) == 1).all()
    held_out = lives.folds()[0]
    is_changed = pl.col("unit") == np.flatnonzero(held_out)[0]
    wild = frame.with_columns(pl.col("age", "s0", "s1") * pl.when(is_changed).then(7).otherwise(1))
    one, other = (
        np.array([candidate.held_out for candidate in validation.replay_fold(each, costs, [Mean()], held_out)])
        for each in (lives, Fleet.from_frame(wild, **keywords)._lives)
    )
    assert len(one) == 4 and (one[..., 1:] == other[..., 1:]).all() and (one[..., 0] != other[..., 0]).any()
    sizes = []
    monkeypatch.setattr(validation, "learn", lambda train, *rest: sizes.append(len(train)) or learn(train, *rest))
    UPKEEP.choose(Fleet.from_frame(frame, **keywords), risks="mean")
    assert sizes == [24] * 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_plan_matches_the_best_baseline_and_its_intervals_hold(kind):
    fresh = fleet_of(kind, 1500, 0, 1)
    holds, _, _, ours, _, *baselines = np.array(
        [_judge(fleet_of(kind, 120, 0.5, 10 + i, 0.3), fresh) for i in range(5)]
    ).T
    assert holds.sum() >= 4 and ours.mean() < 1.02 * np.mean(baselines, axis=1).min()


def test_a_replay_without_a_failure_still_allows_for_one():
    result = UPKEEP.backtest(10, lifetimes(np.linspace(20, 30, 30)))
    assert result.failures_interval == (0, pytest.approx(100 * stats.beta(1, 30).ppf(0.95), rel=0.2))
    assert result.mean_interval == pytest.approx((10, 10 + 0.9 * result.failures_interval[1]))


def test_what_the_records_cannot_show_is_said():
    lives = weibull(400)
    with pytest.warns(RiskAgentsWarning, match="extrapolated"):
        result = UPKEEP.backtest(math.inf, lifetimes(lives.clip(0, 60), lives < 60))
    assert result.mean_interval[0] < 1000 / 89.3 < result.mean_interval[1]
    with pytest.raises(ValueError, match=r"held-out.*`plan`"):
        UPKEEP.choose(late := lifetimes(lives[lives > 70], entry=70))
    assert UPKEEP.plan(late).replacement_age < 70
    frame, keywords = simulate(KINDS[0], 30, 0, 0)
    plan = UPKEEP.plan(Fleet.from_frame(frame, **keywords))
    for change, sign in ((pl.col("s0") * 100, "reading s0.*units"), (pl.col("age") * 24, "the age.*units")):
        with pytest.warns(RiskAgentsWarning, match=sign):
            plan.due(Fleet.from_frame(frame.with_columns(change), **keywords))
    with pytest.raises(ValueError, match=r"s1, s2, s3.*readings="):
        plan.due(Fleet.from_frame(frame, **keywords | {"readings": "s0"}))


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[2], "bathtub lifetimes"])
def test_a_plan_saves_without_pickle(kind, tmp_path):
    plan = UPKEEP.plan(fleet := fleet_of(kind, 60, 0, 0), "expectile:0.7")
    plan.save(tmp_path / "plan")
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(tmp_path / "plan.zip").namelist())
    for copy in (MaintenancePlan.load(tmp_path / "plan"), pickle.loads(pickle.dumps(plan))):
        assert (repr(copy), copy.risk) == (repr(plan), plan.risk)
        assert (copy.due(fleet) == plan.due(fleet)).all()
        assert (copy.failure_chances(fleet) == plan.failure_chances(fleet)).all()
    with pytest.raises(ValueError, match=r"MaintenancePlan\.load"):
        Plan.load(tmp_path / "plan")


@pytest.mark.slow
def test_the_circuit_breakers():
    """The shape and the scale are those of lifelines 0.30."""
    fleet = Fleet.read(shared("maintenance/circuit_breaker.csv"), age="time", failed="event", entry="entry")
    choice = UPKEEP.choose(fleet)
    assert isinstance(choice, Choice) and choice.risk == Mean() and choice.gain == 0
    assert np.ravel(choice.plan._rule.hazard[:2]) == pytest.approx([3.72675, 81.1473], rel=1e-5)
    assert age_cost(choice.plan.replacement_age, 3.72675, 81.1473) == pytest.approx(3.986, rel=1e-3)
    assert "Stay risk-neutral" in choice.summary and "expectile" not in choice.summary


@pytest.mark.slow
def test_the_engines():
    columns = ["--by", 1, "--age", 2, "--readings", "3-26", "--failed", "all"]
    costs = ["-k", "planned_cost=100", "-k", "failure_cost=1000", "--risk", "mean"]
    result = advise("maintenance", shared("maintenance/train_FD001.txt"), *columns, *costs)
    found = {row["risk"]: row["mean"] for row in result["table"]}
    assert 0.487 < found["mean"] <= 0.53 and found["run to failure"] == pytest.approx(1000 / 206.31)
    assert (result["units"], result["warnings"]) == ([], [])


@pytest.mark.slow
def test_advise_lists_the_units_in_service(tmp_path):
    records = pl.read_csv(ROOT / "examples" / "simulated_fleet.csv")
    records.with_columns(pl.col("unit").replace({"C-14": "<b>x</b>", "C-41": "007"})).write_csv(tmp_path / "f.csv")
    command = ["maintenance", str(tmp_path / "f.csv"), "--by=unit", "--age=days", "--failed=failed"]
    command += ["--readings=vibration,temperature", "-k", "planned_cost=4000", "-k", "failure_cost=30000"]
    result = advise(*command, "--out", tmp_path / "u.csv", "--report", tmp_path / "r.html", "--save", tmp_path / "p")
    units, page = pl.read_csv(tmp_path / "u.csv"), (tmp_path / "r.html").read_text()
    assert len(units) == 60 - records["failed"].sum() and units["failure_chance"].is_sorted(descending=True)
    assert set(units["unit"][:2]) == {"<b>x</b>", "007"} and 0 < units["due"].sum() == result["due"] < 10
    assert page.count("<img") == 2 and "<b>x" not in page and "&lt;b&gt;x" in page
    assert [row["risk"] for row in result["table"] if row["rival"]] == ["run to failure", "best age", "tuned threshold"]
    assert str(MaintenancePlan.load(tmp_path / "p")) == result["rule"]
    for wrong, sign in (([*command, "--every=week"], "do not apply"), (command[:-2], "-k failure_cost=COST")):
        ran = CliRunner().invoke(app, ["advise", *wrong])
        assert sign in ran.output + str(ran.exception)


def test_fit_suggests_advise_maintenance(tmp_path):
    ages = np.tile(np.arange(5), 20)
    pl.DataFrame({"state": ages, "action": "run", "cost": ages == 4, "terminated": ages == 4}).cast(
        {"cost": int}
    ).write_csv(tmp_path / "log.csv")
    for records in (tmp_path / "log.csv", ROOT / "examples" / "simulated_fleet.csv"):
        ran = CliRunner().invoke(app, ["fit", str(records), "--risk=mean"])
        assert "advise maintenance" in ran.output + str(ran.exception)
