"""The advice is the rule that won, and it is robust to odd records."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, stats

from benchmarks.fleets import KINDS, UPKEEP, fleet_of, simulate
from helpers import advise
from risk_agents import Fleet, MaintenancePlan

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")


def lifetimes(ages, failed=True):
    return Fleet.from_frame({"age": ages, "failed": np.broadcast_to(failed, len(ages))}, age="age", failed="failed")


def excess(age, life):
    """Over the cost of the best age."""

    def cost(age):
        return (100 + 900 * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0]

    return cost(age) / optimize.minimize_scalar(cost, bounds=(1, 200), method="bounded").fun - 1


@pytest.mark.parametrize("wild", [[400], [99_999], [9999, 9999]])
def test_an_outlying_lifetime_costs_next_to_nothing(wild):
    life = stats.weibull_min(3, scale=100)
    fleet = lifetimes(np.append(life.rvs(60, random_state=0), wild))
    for plan in (UPKEEP.plan(fleet), UPKEEP.choose(fleet, risks="mean").plan):
        assert excess(plan.replacement_age, life) < 0.05


@pytest.mark.parametrize("shape", [0.8, 1, 1.5])
def test_a_failure_free_period_is_used_to_its_end(shape, tmp_path):
    life = stats.weibull_min(shape, loc=60, scale=50)
    UPKEEP.plan(lifetimes(life.rvs(150, random_state=0))).save(tmp_path / "plan")
    plan = MaintenancePlan.load(tmp_path / "plan")
    assert excess(plan.replacement_age, life) < 0.08
    chances = plan.failure_chances(lifetimes([20, 90], False), 10)
    assert chances == pytest.approx([0, 1 - life.sf(100) / life.sf(90)], rel=0.2)


def test_a_baseline_that_wins_is_the_plan(tmp_path):
    """This measure replaces far too young."""
    life = stats.weibull_min(3, scale=100)
    choice = UPKEEP.choose(lifetimes(life.rvs(400, random_state=0)), risks="expectile:0.99")
    (row,) = choice.table.filter("chosen").rows(named=True)
    assert (row["risk"], row["mean"]) == ("best age", choice.plan.average_risk)
    assert "Use the baseline, best age" in choice.summary and "expectile" not in choice.summary
    choice.plan.save(tmp_path / "plan")
    assert excess(MaintenancePlan.load(tmp_path / "plan").replacement_age, life) < 0.1
    choice.write_report(tmp_path / "report.html")


def test_the_best_age_does_not_hide_in_the_rounding_of_the_records():
    life = stats.expon(3, 3)
    plan = UPKEEP.choose(lifetimes(np.ceil(life.rvs(100, random_state=0))), risks="mean").plan
    assert plan.replacement_age == pytest.approx(3, abs=0.15)


def test_a_few_lives_without_a_failure_do_not_show_that_replacing_later_wins():
    choice = UPKEEP.choose(lifetimes(np.linspace(99, 101, 10).repeat(2).round()), risks="expectile:0.9")
    scores = dict(choice.table.select("risk", "score").rows())
    assert scores["best age"] < scores["expectile:0.9"]
    assert choice.table.filter("chosen")["risk"].item() == "expectile:0.9"


def test_no_claim_for_an_age_that_no_unit_reached():
    rng = np.random.default_rng(0)
    life, seen = 220 * rng.weibull(2, 4000), rng.uniform(1, 35, 4000)
    choice = UPKEEP.choose(lifetimes(np.minimum(life, seen), life < seen))
    assert choice.plan.replacement_age > 35 and "cannot test" in choice.summary and "resamples" not in choice.summary


def test_running_to_failure_has_a_failure_in_every_life():
    for seed in range(8):
        choice = UPKEEP.choose(lifetimes(np.random.default_rng(seed).exponential(100, 30)), risks="mean")
        if choice.plan.replacement_age == math.inf:
            assert choice.table.filter("chosen")["failures"].item() == 100
            break
    else:
        pytest.fail("No plan ran to failure.")


def test_a_unit_with_no_readings_goes_by_its_age(tmp_path):
    UPKEEP.plan(fleet_of(KINDS[0], 100, 0, 0)).save(tmp_path / "plan")
    plan, readings = MaintenancePlan.load(tmp_path / "plan"), ["s0", "s1", "s2", "s3"]
    today = {"unit": ["young", "old", "sound"], "age": [10, 110, 110]} | {each: [None, None, 0] for each in readings}
    fleet = Fleet.from_frame(pl.DataFrame(today), by="unit", age="age", failed=False, readings=readings)
    assert plan.replacement_age is None and plan.due(fleet).tolist() == [False, True, False]
    young, old, sound = plan.failure_chances(fleet)
    assert old > 0.05 > max(young, sound)


@pytest.mark.parametrize(
    ("column", "marks"),
    [
        ("Removed", ("x", "")),
        ("in service", ("no", "yes")),
        ("status", ("Scrapped", "ok")),
        ("failed", ("retired", "0")),
    ],
)
def test_removed_units_are_off_the_list(column, marks, tmp_path):
    ages = [*100 * np.random.default_rng(0).weibull(3, 40), 90, 95]
    table = {"unit": range(42), "age": ages, "failed": ["1"] * 40 + ["0"] * 2}
    table[column] = [*table.get(column, [marks[1]] * 40)[:40], *marks]
    pl.DataFrame(table).write_csv(path := tmp_path / "fleet.csv")
    costs = ["-k", "planned_cost=100", "-k", "failure_cost=1000", "--risk=mean"]
    result = advise("maintenance", path, "--by=unit", "--age=age", "--failed=failed", *costs)
    assert [(str(row["unit"]), row["due"]) for row in result["units"]] == [("41", True)]


def test_a_reading_needs_an_earlier_row():
    frame, keywords = simulate(KINDS[0], 30, 0, 0)
    with pytest.raises(ValueError, match="one row"):
        UPKEEP.plan(Fleet.from_frame(frame.group_by("unit").last(), **keywords))
