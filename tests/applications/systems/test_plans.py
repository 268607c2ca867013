import collections
import enum
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from helpers import ROOT, pond_releases, pond_step
from risk_agents import UBSR, Expectile, Grid, Plan, Series, System, load
from risk_agents.tables.writing import as_records

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")


def answers(plan):
    return [plan(storage, quarter, last) for storage in range(11) for quarter in range(4) for last in (1, 6)]


def pond_plan():
    quarters = pd.date_range("1990-04-01", periods=80, freq="QS")
    series = Series(pd.Series(np.arange(80) * 7 % 9 / 1.3, quarters), seasons=4, first_season=1)
    system = System(pond_step, actions=pond_releases, start=5, grid=Grid(0, 10, 10 / 9))
    return system, series, system.plan(series, Expectile(0.7), regimes=2)


def test_a_saved_plan_is_the_same_plan(tmp_path):
    system, series, plan = pond_plan()
    plan.save(tmp_path / "plan")
    with pytest.raises(ValueError, match="actions="):
        Plan.load(tmp_path / "plan")
    loaded = pickle.loads(pickle.dumps(Plan.load(tmp_path / "plan.zip", pond_releases)))
    assert (repr(loaded), as_records(loaded._columns())) == (repr(plan), as_records(plan._columns()))
    assert system.backtest(loaded, series).actions == system.backtest(plan, series).actions


Pump = collections.namedtuple("Pump", "condition running")


@pytest.mark.parametrize(
    ("states", "actions"),
    [
        (["new", "worn"], ["wait", None]),
        ([Pump("new", True), Pump(None, False)], [Pump("a", False), Pump("b", True)]),
        ([{"z": 0.1, "a": ("x", 1)}, {"z": 0.25, "a": ("y", 2)}], [{"b": 1, "a": 2}, {"b": 3, "a": 0}]),
        ([np.array([0, 1]), np.array([2, 3])], np.eye(2)),
    ],
)
def test_every_kind_of_state_and_action_is_saved(tmp_path, states, actions):
    def step(state, action, noise):
        return states[noise], (repr(state) == repr(states[0])) != (repr(action) == repr(actions[0]))

    plan = System(step, actions=actions, start=states[0]).plan({0: 0.5, 1: 0.5}, UBSR(lambda x: x + 0.1 * max(x, 0)))
    plan.save(tmp_path / "plan")
    loaded = Plan.load(tmp_path / "plan")
    assert [repr(loaded(state)) for state in states] == [repr(plan(state)) for state in states]
    assert plan(states[0]) != plan(states[1]) and "UBSR" in loaded.risk


def test_damaged_and_foreign_files_are_refused(tmp_path):
    pond_plan()[2].save(path := tmp_path / "plan.zip")
    whole = path.read_bytes()
    with pytest.raises(TypeError, match="Cannot save"):
        System(lambda x, a, w: (0, 0), actions=list(enum.Enum("Act", "GO")), start=0).plan({0: 1}, "mean").save(path)
    assert path.read_bytes() == whole
    with pytest.raises(ValueError, match=r"Plan\.load"):
        load(path)
    with pytest.raises(ValueError, match="not a plan"):
        Plan.load(ROOT / "tests" / "stored" / "0.2.0" / "rvi.zip")
    for change, message in (({"format": 2}, "Upgrade"), ({"regimes": 3}, "damaged"), ({"grids": 3}, "damaged")):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "changed.zip", "w") as new:
            for name in old.namelist():
                new.writestr(
                    name, json.dumps(json.loads(old.read(name)) | change) if "json" in name else old.read(name)
                )
        with pytest.raises(ValueError, match=message):
            Plan.load(tmp_path / "changed.zip", pond_releases)
    path.write_bytes(whole[:-50])
    with pytest.raises(ValueError, match="cut off"):
        Plan.load(path)


def test_the_table_names_seasons_and_rounds(tmp_path):
    plan = pond_plan()[2]
    plan.write(tmp_path / "plan.csv")
    table = pl.read_csv(tmp_path / "plan.csv")
    assert table["state"][:3].to_list() == [0, 1.111, 2.222] and table.filter(season=2)["season_name"][0] == "Q3"
    for row in table.filter(regime=0).iter_rows(named=True):
        assert len(str(row["last_up_to"])) <= 6
        assert plan._condition(row["season"], row["last_up_to"]) < plan._condition(
            row["season"], row["last_up_to"] + 1e-9
        )
