"""The order of a log's rows, and where its episodes end."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from helpers import records
from risk_agents import AsyncUBSRQLearning, Mean, ModelBasedAgent, TransitionLog
from risk_agents.logs.files import count_file
from risk_agents.tables import text

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
N = 40
ROWS = pd.DataFrame({"state": range(N), "action": "go", "cost": np.arange(N) / 2})
FORWARD = [(s, "go", s / 2, s + 1) for s in range(N - 1)]
DAYS, MONTHS = pd.date_range("2019-12-20", periods=N), pd.date_range("2019-03-01", periods=N, freq="MS")
HOURS = pd.date_range("2020-10-24 09:00", periods=N, freq="h", tz="Europe/Berlin")  # across a change of clocks
SPELLINGS = {
    **{form: DAYS.strftime(form) for form in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y")},
    **{form: DAYS.strftime(form) for form in ("%d/%m/%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a %d/%m/%Y")},
    **{form: MONTHS.strftime(form) for form in ("%Y-%m", "%m/%Y", "%m.%Y", "%b %Y", "%b-%y")},
    **{form: HOURS.strftime(form) for form in ("%Y-%m-%dT%H:%M:%S%z", "%m/%d/%Y %I:%M %p %z")},
    "unpadded": [f"{day.month}/{day.day}/{day.year}" for day in DAYS],
    "quarters": pd.period_range("2010Q1", periods=N, freq="Q").astype(str),
    "counter": range(N),
    "unix": 1.7e9 + 0.25 * np.arange(N),
}
ORDERS = {
    "oldest first": slice(None),
    "newest first": slice(None, None, -1),
    "shuffled": np.random.default_rng(0).permutation(N),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_time_is_followed_in_any_spelling(tmp_path, spelling, order):
    ROWS.assign(Time=SPELLINGS[spelling]).iloc[ORDERS[order]].to_csv(path := tmp_path / "log.csv", index=False)
    assert records(TransitionLog.read(path)) == FORWARD


@pytest.mark.parametrize(
    "times", [DAYS, HOURS, DAYS.as_unit("ns"), DAYS.date, MONTHS.to_period(), DAYS - DAYS[0]], ids=range(6)
)
def test_typed_times_as_a_column_or_as_the_index(times):
    frame = ROWS.assign(timestamp=times)[::-1]
    for each in (frame, frame.set_index("timestamp"), frame.to_dict("list")):
        assert records(TransitionLog.from_frame(each)) == FORWARD


@pytest.mark.parametrize("suffix", [".xlsx", ".jsonl", ".parquet"])
def test_a_date_and_a_time_of_day_in_other_formats(tmp_path, suffix):
    moments = pd.date_range("2020-01-01", periods=N, freq="5h")
    columns = ROWS.assign(date=moments.date, time=moments.time)[::-1]
    frame, path = pl.DataFrame(columns.to_dict("list")), tmp_path / f"log{suffix}"
    {".xlsx": columns.to_excel, ".jsonl": frame.write_ndjson, ".parquet": frame.write_parquet}[suffix](path)
    assert records(TransitionLog.read(path)) == FORWARD


@pytest.mark.parametrize("order", ORDERS)
def test_within_each_episode_and_across_batches(tmp_path, monkeypatch, order):
    frame = ROWS.assign(episode=np.arange(N) // 10, date=np.tile(DAYS[:10], 4), terminated=np.arange(N) % 10 == 9)
    expected = TransitionLog.from_frame(frame.drop(columns="date"))
    frame.iloc[ORDERS[order]].to_csv(path := tmp_path / "log.csv")
    monkeypatch.setattr(text, "_BLOCK_SIZE", 100)
    assert records(TransitionLog.read(path)) == records(expected)
    assert count_file(path, None, None).coverage() == expected.coverage()


def test_day_or_month_first_is_named_as_the_doubt():
    frame = ROWS[:3].assign(date=["01/02/2020", "02/01/2020", "03/01/2020"])
    for rows in (frame, frame[::-1]):
        with pytest.raises(ValueError, match=r"day first.*month first"):
            TransitionLog.from_frame(rows)
    same_either_way = ROWS[:3].assign(date=["01/01/2020", "01/02/2020", "01/03/2020"])
    assert records(TransitionLog.from_frame(same_either_way[::-1])) == FORWARD[:2]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([5, 2, 5, 7], "times repeat"),
        (["2020-01-02", "soon", "", "2020-01-01"], "row 2.*missing"),
        (list("abcd"), "no time"),
    ],
)
def test_a_column_that_is_no_clock_is_refused_where_the_order_matters(times, message):
    frame = ROWS[:4].assign(time=times)
    with pytest.raises(ValueError, match=message):
        TransitionLog.from_frame(frame)
    assert records(TransitionLog.from_frame(frame, columns={"time": []})) == FORWARD[:3]
    assert len(TransitionLog.from_frame(frame.assign(next_state=0))) == 4
    with pytest.raises(ValueError, match=message):
        TransitionLog.from_frame(frame, columns={"time": "time"})


def test_a_clock_may_start_again_or_come_round():
    counter = ROWS.assign(time=np.arange(N) % 10, truncated=np.arange(N) % 10 == 9)
    assert records(TransitionLog.from_frame(counter[::-1])) == records(TransitionLog.from_frame(counter))
    assert records(TransitionLog.from_frame(ROWS.assign(time=HOURS.tz_convert("UTC").strftime("%H:%M")))) == FORWARD


def test_a_falling_counter_under_another_name_is_pointed_out():
    frame = ROWS.assign(period=range(N))[::-1]
    with pytest.raises(ValueError, match="--column time=period"):
        TransitionLog.from_frame(frame)
    assert records(TransitionLog.from_frame(frame, columns={"time": "period"})) == FORWARD


@pytest.mark.parametrize("name", ["created_at", "Inspected on"])
def test_dates_order_the_rows_under_any_name(name):
    frame = ROWS.assign(**{name: DAYS.strftime("%d.%m.%Y")}, exported=DAYS[0])
    assert records(TransitionLog.from_frame(frame[::-1])) == FORWARD
    shuffled = frame.iloc[ORDERS["shuffled"]]
    with pytest.raises(ValueError, match=name):
        TransitionLog.from_frame(shuffled)
    assert records(TransitionLog.from_frame(shuffled, columns={"time": name})) == FORWARD


def test_the_rows_of_several_units_are_not_chained():
    frame = ROWS.assign(date=DAYS[:10].repeat(4), pump=list("abcd") * 10, reading=np.arange(N) / 7)
    with pytest.raises(ValueError, match="--column episode=pump"):
        TransitionLog.from_frame(frame)
    log = TransitionLog.from_frame(frame, columns={"episode": "pump"})
    assert (log.next_states - log.states == 4).all()


ENDS = np.arange(N) % 5 == 4


@pytest.mark.parametrize(
    ("name", "role"), [("episode_terminals", "terminated"), ("is_terminal", "terminated"), ("time_out", "truncated")]
)
def test_plain_end_flags_under_other_names_are_used(name, role):
    found, expected = (TransitionLog.from_frame(ROWS.assign(**{each: ENDS})) for each in (name, role))
    assert records(found) == records(expected) != FORWARD


@pytest.mark.parametrize("name", ["done", "isLast", "Episode End"])
def test_unclear_ones_are_refused_until_they_have_a_role(name):
    frame = ROWS.assign(**{name: ENDS})
    with pytest.raises(ValueError, match=f"--column terminated={name}"):
        TransitionLog.from_frame(frame)
    assert records(TransitionLog.from_frame(frame, columns={"terminated": ""})) == FORWARD
    assert len(TransitionLog.from_frame(frame, columns={"truncated": name})) == 32
    assert records(TransitionLog.from_frame(frame.assign(**{name: False}))) == FORWARD


def test_a_dict_may_hold_more_than_columns():
    extras = {"seed": 3, "name": "run", "infos": [{"k": 1}] * N, "pixels": np.zeros((N, 2, 2))}
    assert records(TransitionLog.from_frame(ROWS.to_dict("list") | extras)) == FORWARD


def test_a_terminal_that_is_a_place_is_no_flag():
    assert records(TransitionLog.from_frame(ROWS.assign(terminal=["north", "south"] * 20))) == FORWARD


def test_padding_after_an_end_is_refused_but_a_renewed_unit_is_not():
    frame = ROWS.assign(episode=np.arange(N) // 10)
    with pytest.raises(ValueError, match="padded"):
        TransitionLog.from_frame(frame.assign(terminated=np.arange(N) % 10 >= 6))
    assert len(TransitionLog.from_frame(frame.assign(terminated=ENDS))) == N


def test_a_column_called_end_that_holds_no_flags_is_left_alone():
    assert len(TransitionLog.from_frame(ROWS.assign(next_state=0, end=DAYS))) == N


@pytest.mark.parametrize("agent_class", [ModelBasedAgent, AsyncUBSRQLearning])
def test_an_episodic_log_without_flags_is_told_so(agent_class):
    log = TransitionLog(["new", "mid"] * 50, ["go"] * 100, [0, 1] * 50, ["mid", "end"] * 50)
    with pytest.raises(ValueError, match=r"state end.*`terminated`") as caught:
        agent_class(Mean()).learn(log)
    assert "thin" not in str(caught.value).split()
