import numpy as np
import pandas as pd
import polars as pl
import pytest

from helpers import CORRIDOR_RECORDS, corridor, records
from risk_agents import MDP, Mean, RiskAgentsWarning, TransitionLog, simulate, solve
from risk_agents.logs import counts, parser
from risk_agents.logs.files import count_file
from risk_agents.tables import text


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_frames_with_renamed_and_joined_columns(frame):
    data = {"Site": ["n", "s"], "age": [1, 9000000017], "move": ["a", "b"], "to": ["s", "n"], "then": [9000000017, 1]}
    columns = {"state": ["site", "age"], "action": "move", "next_state": ["to", "then"]}
    log = TransitionLog.from_frame(frame(data | {"reward": [1.0, -2.0]}), columns=columns)
    assert records(log) == [(("n", 1), "a", -1.0, ("s", 9000000017)), (("s", 9000000017), "b", 2.0, ("n", 1))]
    costed = TransitionLog.from_frame(frame(data), columns=columns, cost=lambda state, action: state[1])
    assert costed.costs.tolist() == [1, 9000000017]
    assert log.coverage() == {(("n", 1), "a"): 1, (("s", 9000000017), "b"): 1}


def test_arrays_with_rows_as_states():
    log = TransitionLog(np.array([[0, 1], [2, 3]]), np.array([0.0, 1.0]), [1, 2], [(2, 3), (0, 1)])
    assert records(log) == [((0, 1), 0, 1.0, (2, 3)), ((2, 3), 1, 2.0, (0, 1))]


INTERLEAVED = """episode,state,action,cost,terminated,truncated
a,0,go,1,0,0
b,10,go,2,0,0
a,1,go,3,1,0
b,11,go,4,0,1
c,20,go,5,0,0
b,12,go,6,0,0
c,21,go,7,0,0
b,13,go,8,1,0
"""


@pytest.mark.parametrize("block_size", [1 << 20, 1])
def test_the_next_row_of_the_episode_supplies_the_next_state(tmp_path, monkeypatch, block_size):
    monkeypatch.setattr(text, "_BLOCK_SIZE", block_size)
    (path := tmp_path / "log.csv").write_text(INTERLEAVED)
    log, counted = TransitionLog.read(path), count_file(path, None, None)
    assert "last rows with nothing after them: 2" in str(log)
    assert [(s, y) for s, _, _, y in records(log)] == [(0, 1), (10, 11), (1, 20), (20, 21), (12, 13), (13, 0)]
    assert counted.fingerprint() == log._count().fingerprint()


def test_termination_restarts_and_truncation_does_not():
    frame = {"state": [0, 1, 5, 6], "action": [0] * 4, "cost": [0] * 4, "next_state": [1, None, 7, 9]}
    log = TransitionLog.from_frame(frame | {"terminated": [0, 1, 0, 1], "truncated": [0, 0, 1, 0]})
    assert log.next_states.tolist() == [1, 5, 7, 0]
    assert 9 not in log._state_labels


def test_a_shuffled_log_cannot_say_where_episodes_start():
    frame = {"state": [0, 5, 2, 7], "action": [0] * 4, "cost": [0] * 4, "next_state": [1, 6, 3, 8]}
    with pytest.raises(ValueError, match="Sort the rows"):
        TransitionLog.from_frame(frame | {"terminated": [0, 0, 0, 1]})


def test_labels_that_look_alike_are_pointed_out():
    with pytest.warns(RiskAgentsWarning, match="'keep' and 'Keep'"):
        TransitionLog([0, 0], ["keep", "Keep"], [1, 1], [0, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TransitionLog([0], [0, 1], [1], [0]), "same length"),
        (lambda: TransitionLog([0, 1], [0, 0], [1, np.nan], [1, 0]), "row 1, column 'cost'"),
        (lambda: TransitionLog([0, np.nan], [0, 0], [1, 1], [1, 0]), "row 1, column 'state'"),
        (lambda: TransitionLog([], [], [], []), "empty"),
        (lambda: TransitionLog(range(5000), range(5000), range(5000), range(5000)).coverage(), "too large"),
        (lambda: TransitionLog.from_frame({"state": [0], "action": [0]}), r"cost.*reward.*column"),
        (lambda: TransitionLog.from_frame({"state": [0], "action": [0]}, cost=lambda s, a: None), "not a finite"),
        (lambda: TransitionLog.from_frame({"state": [0]}, columns={"stat": "x"}), "Did you mean 'state'"),
    ],
)
def test_bad_logs(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_limits_are_enforced(monkeypatch):
    monkeypatch.setattr(counts, "MOST_DISTINCT_RECORDS", 2)
    monkeypatch.setattr(parser, "MOST_EPISODES", 2)
    with pytest.raises(ValueError, match=r"\b2 distinct"):
        TransitionLog([0] * 3, [0] * 3, [1, 2, 3], [0] * 3).coverage()
    with pytest.raises(ValueError, match=r"\b2 episodes"):
        TransitionLog.from_frame({name: [1, 2, 3] for name in ("episode", "state", "action", "cost")})


def test_collect_is_seeded_and_treats_the_task_as_continuing(tmp_path):
    log = TransitionLog.collect(corridor(), 500, seed=0)
    assert set(records(log)) == CORRIDOR_RECORDS
    log.write(tmp_path / "log.parquet")
    assert records(TransitionLog.read(tmp_path / "log.parquet")) == records(
        TransitionLog.collect(corridor(), 500, seed=0)
    )


def test_simulate_matches_the_exact_mean_and_always_ends(inventory):
    solution = solve(MDP.from_env(inventory), Mean())
    log = simulate(inventory.unwrapped, solution, 30_000, seed=0)
    assert len(log) == 30_000
    assert log.costs.mean() == pytest.approx(solution.average_risk, rel=0.01)


def test_a_done_column_is_pointed_out_not_guessed_at():
    frame = {"state": [0, 1], "action": [0, 0], "cost": [1, 1], "next_state": [1, 2], "done": [0, 1]}
    with pytest.raises(ValueError, match="--column terminated=done"):
        TransitionLog.from_frame(frame)
    assert TransitionLog.from_frame(frame, columns={"terminated": "done"}).next_states.tolist() == [1, 0]
