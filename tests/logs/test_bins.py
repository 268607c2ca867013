import numpy as np
import pandas as pd
import pytest

from helpers import records
from risk_agents import AsyncUBSRQLearning, Mean, ModelBasedAgent, RiskAgentsWarning, TransitionLog, load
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
    with pytest.warns(RiskAgentsWarning, match="beyond its edges"):
        agent.learn(TransitionLog.from_frame(later, columns=COLUMNS, bins=edges))
    assert agent.bins == edges


@pytest.mark.parametrize(
    ("bins", "message"),
    [({"cost": 3}, "no state or action column"), ({"level": [5, 1]}, "rising edges"), ({"level": 0}, "at least 1"),
     ({"action": 2}, "'fill' is no number"), ({"level": 2, "then": 3}, "share their bins")],
)  # fmt: skip
def test_bad_bins(bins, message):
    with pytest.raises(ValueError, match=message):
        TransitionLog.from_frame(readings(), columns=COLUMNS, bins=bins)
