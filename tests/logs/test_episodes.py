"""A log keeps where its episodes start and end, however it came."""

import gymnasium as gym
import numpy as np
import polars as pl
import pytest

from helpers import Clinic, corridor, records
from risk_agents import AsyncOCEQLearning, AsyncUBSRQLearning, Mean, ModelBasedAgent, TransitionLog
from risk_agents.logs.files import count_file

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
COLUMNS = ["episode", "state", "action", "cost", "next_state", "terminated"]


def visits(mild=30, severe=10):
    """A mild case costs 1 and is over. A severe one costs 5, and is then a mild one."""
    rows = [(n, "mild", "treat", 1.0, "out", True) for n in range(mild)]
    for n in range(mild, mild + severe):
        rows += [(n, "severe", "treat", 5.0, "mild", False), (n, "mild", "treat", 1.0, "out", True)]
    return pl.DataFrame(rows, COLUMNS, orient="row")


def episode_risk(log, gamma=1):
    return ModelBasedAgent(Mean(), gamma=gamma).learn(log).episode_risk


@pytest.mark.parametrize("kind", [ModelBasedAgent, AsyncUBSRQLearning, AsyncOCEQLearning])
@pytest.mark.parametrize(
    "frame",
    [
        visits(),
        visits().drop("next_state"),
        visits().drop("episode"),
        visits().sort("state", descending=True),  # the episodes interleave
    ],
)
def test_the_mean_episode(frame, kind):
    agent = kind(Mean(), gamma=1, seed=0).learn(TransitionLog.from_frame(frame))
    assert (agent.episode_risk, list(agent.states)) == (
        pytest.approx(0.75 * 1 + 0.25 * 6, rel=1e-3),
        ["mild", "severe"],
    )


def test_a_streamed_file_and_arrays_give_the_same(tmp_path):
    visits().write_csv(tmp_path / "log.csv")
    arrays = TransitionLog(*(visits()[name].to_list() for name in COLUMNS[1:]))
    assert arrays.terminated.tolist() == visits()["terminated"].to_list()
    for log in (arrays, count_file(tmp_path / "log.csv", None, None, finds_starts=True)):
        assert episode_risk(log) == pytest.approx(2.25)


@pytest.mark.parametrize("marks", [{"episode": [0] * 10 + [1] * 10}, {"truncated": ([False] * 9 + [True]) * 2}])
def test_episodes_that_only_time_out_start_where_their_rows_do(marks):
    """Two units, which stay as they are: one at the cost 1, and one at 3."""
    states = ["a"] * 10 + ["b"] * 10
    log = TransitionLog.from_frame(
        {"state": states, "action": [0] * 20, "cost": [1] * 10 + [3] * 10, "next_state": states} | marks
    )
    assert episode_risk(log, 0.5) == pytest.approx((2 + 6) / 2)
    with pytest.raises(ValueError, match=r"gamma=1.*episodes"):
        episode_risk(log)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl", "xlsx"])
def test_a_written_log_of_several_copies_reads_back_with_its_ends(suffix, tmp_path):
    log = TransitionLog.collect(gym.vector.SyncVectorEnv([corridor] * 3), 600, seed=0)
    log.write(tmp_path / f"log.{suffix}")
    again = TransitionLog.read(tmp_path / f"log.{suffix}")
    assert records(again) == records(log) and again.terminated.tolist() == (log.costs == -5).tolist()
    assert episode_risk(again) == pytest.approx(1 + 1 - 5)


def test_a_replay_buffer_keeps_its_ends():
    from stable_baselines3 import DQN

    buffer = DQN("MlpPolicy", Clinic(), learning_starts=10_000, seed=0).learn(3000).replay_buffer
    assert episode_risk(TransitionLog.from_replay_buffer(buffer)) == pytest.approx(-0.9, abs=0.06)


def test_held_out_estimates_and_intervals_are_per_episode():
    """The behaviour finishes the course, which cures 90%, one time in eight. Otherwise it cures 60%."""
    logged, held = -(0.9 / 8 + 0.6 * 7 / 8), []
    for seed in range(10):
        agent = ModelBasedAgent(Mean(), gamma=1, seed=seed).learn(TransitionLog.collect(Clinic(), 3000, seed=seed))
        (low, high), (least, most) = (
            agent.confidence_interval(n_resamples=40),
            agent.improvement_interval(n_resamples=40),
        )
        assert agent.held_out_risk == pytest.approx(-0.9, abs=0.06) and high - low < 0.15 and least > 0
        assert agent.evaluate("logged").episode_risk == pytest.approx(logged, abs=0.04)
        held += [low < -0.9 < high, least < logged + 0.9 < most]
    assert np.mean(held) >= 0.85
    for rush in ({0: 0, 1: 0, 2: 0}, [0, 0, 0], lambda day: 0):
        assert agent.evaluate(rush).episode_risk == pytest.approx(-0.6, abs=0.05)
        assert agent.improvement_interval(rush, n_resamples=40)[0] > 0.15
    assert agent.improvement_interval(agent) == (0, 0) and list(agent.mdp.states) == [0, 1, 2, "(end)"]
    with pytest.raises(ValueError, match="read episode_risk"):
        _ = agent.evaluate().average_risk


def test_half_of_the_written_flags_is_named_and_the_remedy_works():
    frame = visits().rename({"terminated": "ends_episode"})
    with pytest.raises(ValueError, match="terminated=ends_episode"):
        TransitionLog.from_frame(frame)
    assert episode_risk(TransitionLog.from_frame(frame, columns={"terminated": "ends_episode"})) == pytest.approx(2.25)
