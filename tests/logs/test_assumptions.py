"""Logs that are no Markov decision process with equal steps, and sound ones like them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from risk_agents import AsyncUBSRQLearning, Mean, ModelBasedAgent, TransitionLog, load
from risk_agents.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")


def lives(is_sound):
    """A unit fails after 5 to 15 steps. A sound log has that under `run`, and also planned stops."""
    rng, rows = np.random.default_rng(0), []
    for unit in range(100):
        life, is_planned = rng.integers(5, 16), is_sound and unit % 2
        rows += [(unit, min(age, 3), "run", 0, False) for age in range(life)]
        rows.append((unit, 3, "run" if is_sound and not is_planned else "replace", 10 if is_planned else 100, True))
    return pd.DataFrame(rows, columns=["episode", "state", "action", "cost", "terminated"])


def sensor(is_sound):
    """Ten machines, row by row, each slowly turning good or bad. An unsound log misreads one state in four."""
    rng = np.random.default_rng(0)
    bad = (rng.random((401, 10)) < 0.03).cumsum(axis=0) % 2
    seen = bad ^ (rng.random(bad.shape) < 0.25 * (not is_sound))
    action = rng.integers(2, size=(400, 10))
    columns = {"episode": np.tile(range(10), (400, 1)), "state": seen[:-1], "action": action, "next_state": seen[1:]}
    return pd.DataFrame({name: each.ravel() for name, each in (columns | {"cost": 5 * bad[:-1] + action}).items()})


def dated(is_sound):
    """The waits are uneven in both, but only in the unsound log by action."""
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=300)
    days = rng.integers(1, 9, 300) + 20 * action * (not is_sound)
    dates = pd.Timestamp("1990-01-01") + pd.to_timedelta(days.cumsum() - days, "D")
    return pd.DataFrame(
        {"date": dates, "state": 0, "action": action, "cost": action + rng.random(300), "next_state": 0}
    )


CASES = [
    (lives, "episodes end with action replace"),
    (lives, "advise maintenance"),
    (sensor, "Markov property fails"),
]


@pytest.mark.parametrize(("make", "sign"), CASES)
@pytest.mark.parametrize("is_sound", [False, True])
def test_a_sign_withholds_the_gain(make, sign, is_sound, tmp_path):
    log = TransitionLog.from_frame(make(is_sound))
    ModelBasedAgent(Mean(), seed=0, gamma="average").learn(log).save(tmp_path / "agent")
    agent = load(tmp_path / "agent")
    assert any(sign in each for each in agent.caveats) != is_sound
    assert np.isfinite([*agent.improvement_interval(), *agent.confidence_interval()]).all() == is_sound
    assert (
        any(sign in each for each in AsyncUBSRQLearning(Mean(), seed=0, gamma="average").learn(log, 20_000).caveats)
        != is_sound
    )
    make(is_sound).to_csv(tmp_path / "log.csv", index=False)
    said = CliRunner().invoke(app, ["fit", str(tmp_path / "log.csv"), "--risk=mean", "--gamma=average"]).output
    assert said.startswith("Read:") and (sign in said) != is_sound and (is_sound or "keep what you do" in said)


@pytest.mark.parametrize("column", ["state", "cost", "next_state"])
def test_sorted_rows_show_no_memory(column):
    log = TransitionLog.from_frame(sensor(True).drop(columns="episode").sort_values(column))
    assert np.isfinite(ModelBasedAgent(Mean(), seed=0).learn(log).improvement_interval()).all()


@pytest.mark.parametrize(("loop", "estimate"), [([(9, 9)] * 7, 1), ([(9, 10), (10, 9)] * 8, 1), ([(9, 9)] * 300, 0)])
def test_a_few_lucky_records_in_a_loop_do_not_set_the_estimate(loop, estimate):
    rng = np.random.default_rng(0)
    states = rng.integers(5, size=10_001).tolist()
    rows = list(zip(states, rng.integers(2, size=10_000), rng.choice([0.0, 2.0], 10_000), states[1:], strict=False))
    rows += [(0, 0, 1.0, 9), (9, 0, 1.0, 0)] * 6 + [(state, 1, 0.0, reached) for state, reached in loop]
    with warnings.catch_warnings(action="ignore"):
        agent = ModelBasedAgent(Mean(), seed=0).learn(TransitionLog(*map(list, zip(*rows, strict=True))))
    assert agent.held_out_risk == pytest.approx(estimate, abs=0.06)
    assert any("cheap loop" in each for each in agent.caveats) == bool(estimate)


def test_a_log_prints_what_was_read():
    frame = dated(True).assign(site="x").drop(columns="next_state")
    text, (first, last) = str(TransitionLog.from_frame(frame[::-1])), frame.date.iloc[[0, -1]].dt.date
    assert f"300 rows; from {first} to {last}, usually {frame.date.diff().median().days} days apart, by 'date'" in text
    assert "nothing after them: 1; unused columns: 'site'." in text


@pytest.mark.parametrize("kind", [ModelBasedAgent, AsyncUBSRQLearning])
def test_steps_of_unequal_length_are_refused_for_the_average(kind):
    with pytest.raises(ValueError, match="unequal length"):
        kind(Mean(), seed=0).learn(TransitionLog.from_frame(dated(False)))
    for log in (TransitionLog.from_frame(dated(True)), TransitionLog.from_frame(dated(False), columns={"time": []})):
        assert np.isfinite(kind(Mean(), seed=0).learn(log, 100_000).average_risk)
