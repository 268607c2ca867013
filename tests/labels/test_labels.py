"""Labels of every library work through predict, save and load."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from helpers import outcomes, random_arrays
from risk_agents import MDP, AsyncUBSRQLearning, CVaR, Mean, ModelBasedAgent, TransitionLog, evaluate, load, solve

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
DAYS = pd.to_datetime(["2024-01-01", "2024-01-02"])
COLUMNS = {
    "float32": np.array([0.1, 1 / 3], np.float32),
    "pandas float32": pd.Series([0.1, 0.7], dtype="float32"),
    "polars float32": pl.Series([0.1, 0.7], dtype=pl.Float32),
    "whole decimals": pl.Series([1, 2]).cast(pl.Decimal(38, 0)),
    "decimals": pd.Series([Decimal("0.10"), Decimal("12345678901234567890.5")]),
    "nanoseconds": pd.Series(DAYS.as_unit("ns")),
    "odd nanoseconds": pd.Series(DAYS.as_unit("ns") + pd.Timedelta(1, "ns")),
    "numpy nanoseconds": DAYS.as_unit("ns").to_numpy(),
    "zones": pd.Series(DAYS.tz_localize("Europe/Berlin")),
    "polars zones": pl.Series(DAYS.as_unit("ns").to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
    "dates": pl.Series([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]),
    "durations": pd.Series(pd.to_timedelta([9, 10], "h").as_unit("ns")),
    "periods": pd.Series(DAYS.to_period("D")),
    "intervals": pd.Series(pd.cut([1, 11], [0, 2.5, 20])),
    "date intervals": pd.Series(pd.cut(DAYS, 2)),
}


@pytest.mark.parametrize("agent_class", [ModelBasedAgent, AsyncUBSRQLearning])
@pytest.mark.parametrize("kind", COLUMNS)
def test_labels_survive(tmp_path, kind, agent_class):
    column = COLUMNS[kind]
    pick = column.gather if isinstance(column, pl.Series) else column.take
    here, there = [0, 0, 1, 1] * 10, [1, 1, 0, 0] * 10
    log = TransitionLog(pick(here), ["a", "b"] * 20, [1, 2, 2, 1] * 10, pick(there))
    agent = agent_class(Mean(), seed=0).learn(log, 4000)
    agent.save(tmp_path / "a")
    for each in (agent, load(tmp_path / "a")):
        assert each.states == agent.states
        assert [each.predict(label)[0] for label in column] == ["a", "b"]
        assert each.predict(column)[0].tolist() == ["a", "b"]
    for suffix in (".csv", ".parquet"):
        if suffix == ".csv" or kind not in ("periods", "odd nanoseconds", "decimals"):
            log.write(tmp_path / f"log{suffix}")
            assert len(TransitionLog.read(tmp_path / f"log{suffix}").coverage()) == 4


def test_look_alike_floats_are_one_label():
    path = [0, 0.1, 0.1 + 0.2, 0.1 + 0.2 - 0.3, float(np.float32(0.1)), 0.3] * 20 + [0]
    agent = ModelBasedAgent(Mean()).learn(TransitionLog(path[:-1], ["a"] * 120, [1] * 120, path[1:]))
    assert agent.states == [0, 0.1, 0.3]
    assert agent.predict([np.float32(0.3), 0.7 - 0.4, Decimal("0.1")])[0].tolist() == ["a"] * 3
    mdp = MDP.from_outcomes([0.3, 0.5], [0, 0], [0.5, 0.1 + 0.2], [1, 1], [1, 3])
    assert evaluate(mdp, Mean(), {0.1 + 0.2: 0, 0.5: 0}).average_risk == pytest.approx(2)


def test_labels_that_are_merely_small_or_close_stay_apart():
    labels = [0, 1e-20, 2e-20, 1 / 3 * 1e-15, 1.0000000001, 1, 1700000000.001, 1700000000.002]
    assert len(TransitionLog(labels, [0] * 8, [1] * 8, labels).coverage()) == 8


def masked(values):
    array = np.ma.array(values, mask=False)
    array[(1,) * array.ndim] = np.ma.masked
    return array


P, C = random_arrays(2, 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: CVaR(0.5)(masked([1, 9999])),
        lambda: CVaR(0.5)([1, 2], masked([0.5, 0.5])),
        lambda: MDP.from_arrays(masked(P), C),
        lambda: MDP.from_arrays(P, list(masked(C))),
        lambda: MDP.from_toolbox(P.transpose(1, 0, 2), masked(C)),
        lambda: MDP.from_outcomes([0, 1], [0, 0], masked([1, 0]), [1, 1], [1, 1]),
        lambda: MDP.from_outcomes([0, 1], [0, 0], [1, 0], [1, 1], masked([1, 1])),
        lambda: TransitionLog([0, 1], [0, 0], masked([1, 1]), [1, 0]),
        lambda: TransitionLog(masked([[0, 1], [1, 0]]), [0, 0], [1, 1], [(1, 0), (0, 1)]),
        lambda: evaluate(MDP.from_arrays(P, C), Mean(), masked([0, 1])),
    ],
)
def test_masked_entries_are_missing(call):
    with pytest.raises(ValueError, match=r"(?i)nan|missing|empty"):
        call()


@pytest.mark.parametrize("unit", ["ns", "us"])
def test_durations_are_no_costs(unit):
    hours = np.array([1], "m8[h]").astype(f"m8[{unit}]")
    for call in (lambda: TransitionLog([0], [0], hours, [0]), lambda: MDP.from_outcomes([0], [0], [0], [1], hours)):
        with pytest.raises((ValueError, TypeError), match="number"):
            call()


def test_rounding_dust_below_zero_is_no_probability():
    dust = 1 - 0.8 - 0.2
    mdp = MDP.from_outcomes([0] * 3, [0] * 3, [0, 0, "nowhere"], [0.8, 0.2, dust], [0, 5, 99])
    assert len(outcomes(mdp)) == 2
    assert solve(mdp, Mean()).average_risk == Mean()([0, 5, 99], [0.8, 0.2, dust]) == pytest.approx(1)
    assert evaluate(MDP.from_arrays(P, C), Mean(), [[1, dust]] * 2).policy.tolist() == [0, 0]
