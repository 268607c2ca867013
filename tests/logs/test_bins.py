import numpy as np
import pandas as pd
import pytest

from helpers import records
from risk_agents import AsyncUBSRQLearning, Mean, ModelBasedAgent, RiskAgentsWarning, TransitionLog, load
from risk_agents.logs import binning
from risk_agents.logs.files import count_file
from risk_agents.tables import text

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
COLUMNS = {"state": "level", "next_state": "then"}


def readings(seed=0, top=100):
    """Filling is free below 50, and waiting above."""
    rng = np.random.default_rng(seed)
    level, action = rng.uniform(0, top, 2000), rng.choice(["fill", "wait"], 2000)
    cost = ((level < 50) != (action == "fill")) * 1.0
    return pd.DataFrame({"level": level, "action": action, "cost": cost, "then": np.roll(level, -1)})


@pytest.mark.parametrize("agent_class", [ModelBasedAgent, AsyncUBSRQLearning])
def test_predict_takes_raw_readings_also_after_loading(tmp_path, agent_class):
    log = TransitionLog.from_frame(readings(), columns=COLUMNS, bins={"level": [0, 20, 50, 100]})
    agent_class(Mean(), seed=0).learn(log).save(tmp_path / "a")
    agent = load(tmp_path / "a")
    assert (agent.states, agent.bins) == ([10, 35, 75], {"level": [0, 20, 50, 100]})
    assert agent.predict([-3, 49.99, 50, np.float32(1e4)])[0].tolist() == ["fill", "fill", "wait", "wait"]
    with pytest.raises(ValueError, match="finite number"):
        agent.predict(np.nan)


def test_equal_bins_span_both_columns_in_any_batches(tmp_path, monkeypatch):
    frame = pd.DataFrame({"site": "n", "level": [1, 4.5, 7], "action": 0, "cost": 1, "to": "n", "then": [4.5, 7, 9]})
    frame.to_csv(path := tmp_path / "log.csv", sep=";", decimal=",")
    monkeypatch.setattr(text, "_BLOCK_SIZE", 45)
    columns = {"state": ["site", "level"], "next_state": ["to", "then"]}
    log = TransitionLog.read(path, columns=columns, bins={"then": 2})
    assert [(s, y) for s, _, _, y in records(log)] == [(("n", 3), ("n", 3)), (("n", 3), ("n", 7)), (("n", 7), ("n", 7))]
    assert count_file(path, columns, None, {"level": 2}).coverage() == log.coverage()


def test_a_later_log_never_moves_the_edges():
    agent = ModelBasedAgent(Mean()).learn(TransitionLog.from_frame(readings(), columns=COLUMNS, bins={"level": 4}))
    edges, later = agent.bins, readings(1, top=200)
    for bins in ({"level": 4}, None):
        with pytest.raises(ValueError, match=r"bins=agent\.bins"):
            agent.learn(TransitionLog.from_frame(later, columns=COLUMNS, bins=bins))
    agent.learn(TransitionLog.from_frame(later, columns=COLUMNS, bins=edges))
    assert agent.bins == edges


@pytest.mark.parametrize(
    ("bins", "message"),
    [({"cost": 3}, r"'cost'.*column"), ({"level": [5, 1]}, "rising edges"), ({"level": 0}, "at least 1"),
     ({"action": 2}, r"'fill'.*number"), ({"level": 2, "then": 3}, r"next state.*bins"),
     ({"level": "equal"}, "quantiles:10"), ({"level": "quantiles:0"}, "at least 1")],
)  # fmt: skip
def test_bad_bins(bins, message):
    with pytest.raises(ValueError, match=message):
        TransitionLog.from_frame(readings(), columns=COLUMNS, bins=bins)


@pytest.mark.parametrize("spec", [4, "quantiles:4"])
@pytest.mark.parametrize("code", [-999, 9999, -999.9])
def test_a_code_for_a_missing_reading_gets_no_bin(spec, code):
    frame = readings()
    agent = ModelBasedAgent(Mean()).learn(TransitionLog.from_frame(frame, columns=COLUMNS, bins={"level": spec}))
    with pytest.raises(ValueError, match="missing value"):
        agent.predict(code)
    frame.loc[5, "level"] = code
    for bins in ({"level": spec}, agent.bins):
        with pytest.raises(ValueError, match=r"row 5.*missing value"):
            TransitionLog.from_frame(frame, columns=COLUMNS, bins=bins)
    assert len(TransitionLog.from_frame(frame, columns=COLUMNS, bins={"level": [-1000, 50, 10_000]})) == len(frame)


@pytest.mark.parametrize("spec", [4, "quantiles:4"])
@pytest.mark.parametrize(("codes", "named"), [([-912], "-912"), ([9123, -912.5] * 300, "-912.5, 9123")])
def test_stray_readings_are_named_and_leave_the_range_alone(spec, codes, named):
    frame = readings()
    frame.loc[: len(codes) - 1, "level"] = codes
    with pytest.warns(RiskAgentsWarning, match=rf"stray readings \({named}\)") as caught:
        log = TransitionLog.from_frame(frame, columns=COLUMNS, bins={"level": spec})
    assert log.bins["level"] == pytest.approx([0, 25, 50, 75, 100], abs=3)
    assert ("--bins level=quantiles:4" in str(caught[0].message)) == (spec == 4)


def test_a_long_tail_is_no_stray_but_is_offered_equal_counts():
    frame = readings().assign(level=lambda rows: np.exp(rows.level**3 / 1e5), then=lambda rows: np.roll(rows.level, -1))
    with pytest.warns(RiskAgentsWarning, match="quantiles:4"):
        assert (
            TransitionLog.from_frame(frame, columns=COLUMNS, bins={"level": 4}).bins["level"][-1] == frame.level.max()
        )
    log = TransitionLog.from_frame(frame, columns=COLUMNS, bins={"level": "quantiles:4"})
    assert np.unique(log.states, return_counts=True)[1].tolist() == [500] * 4


@pytest.mark.parametrize(("levels", "edges"), [([3], [2.5, 3.5]), ([0, 0, 0, 0, 0, 0, 1, 2], [0, 0.25, 2])])
def test_equal_counts_cannot_part_equal_readings(levels, edges):
    frame = {"state": levels * 10, "action": 0, "cost": 1, "next_state": levels * 10}
    assert TransitionLog.from_frame(pd.DataFrame(frame), bins={"state": "quantiles:4"}).bins == {"state": edges}


def test_a_sample_settles_equal_counts_whatever_the_batches(tmp_path, monkeypatch):
    readings().sort_values("level").to_csv(path := tmp_path / "log.csv")
    monkeypatch.setattr(binning, "_SAMPLE_SIZE", 1000)
    whole = TransitionLog.read(path, columns=COLUMNS, bins={"level": "quantiles:4"}).bins
    monkeypatch.setattr(text, "_BLOCK_SIZE", 5000)
    assert count_file(path, COLUMNS, None, {"level": "quantiles:4"}).binning.edges == whole
    assert whole["level"] == pytest.approx([0, 25, 50, 75, 100], abs=5)
