import numpy as np
import pandas as pd
import polars as pl
import pytest

from risk_agents import Series

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
DAYS = pd.date_range("2019-11-01", "2020-10-31")
DAILY = pd.DataFrame({"date": DAYS, "flow": np.arange(len(DAYS)) / 4})
MONTHLY = DAILY.set_index("date").flow.resample("MS").sum()


@pytest.mark.parametrize(
    "write",
    [
        lambda path: DAILY.to_csv(path),
        lambda path: DAILY[::-1].to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"),
        lambda path: DAILY.set_index("date").rename_axis(None).to_csv(path, compression="gzip"),
        lambda path: DAILY.assign(date=DAYS.strftime("%Y%m%d")).to_csv(path),
        lambda path: DAILY.assign(date=DAYS.tz_localize("Europe/Berlin")).to_csv(path),
        lambda path: pd.DataFrame({"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day, "flow": DAILY.flow}).to_csv(
            path
        ),
        lambda path: pl.DataFrame({"day": DAYS.date.tolist(), "flow": DAILY.flow.tolist()}).write_parquet(path),
        lambda path: MONTHLY.to_csv(path, date_format="%d/%m/%Y"),
        lambda path: MONTHLY.set_axis(MONTHLY.index + pd.offsets.MonthEnd()).to_csv(path),
    ],
)
def test_months_from_any_file(tmp_path, write):
    write(path := tmp_path / "history")
    series = Series.read(path, "flow", every="month", cycle="year")
    assert (list(series), series.seasons, series.first_season) == (MONTHLY.tolist(), 12, 10)


def test_frames_weeks_and_slices():
    series = Series.from_frame(DAILY.set_index("date"), "flow", cycle="week")
    assert (series.first_season, series[5:9].first_season, series[-3:][0]) == (4, 2, DAILY.flow.iloc[-3])  # a Friday
    assert Series.from_frame({"a": [1, 2], "b": [3, 4]}, ["a", "b"], cycle=2)[1] == (2, 4)
    assert Series.from_frame(DAILY, "flow", every="week", how="max")[0] == DAILY.flow[9]


def test_a_part_month_is_left_out():
    series = Series.from_frame(DAILY[1:], "flow", every="month", cycle="year")
    assert "part of the first month" in str(series)
    assert (list(series), series.first_season) == (MONTHLY.tolist()[1:], 11)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (DAILY.drop(40), {}, "gap between 2019-12-10 and 2019-12-12"),
        (MONTHLY.drop("2020-02-01").reset_index(), {}, "gap between 2020-01-01 and 2020-03-01"),
        (pd.concat([DAILY, DAILY[3:4]]), {}, r"2019-11-04.*once"),
        (DAILY.assign(flow=DAILY.flow.where(DAILY.index != 7)), {}, "row 7, column 'flow'"),
        (DAILY[["flow"]], {"cycle": "year"}, r"column.*dates"),
        (DAILY, {"cycle": "year"}, r"whole.*days"),
        (DAILY[::7], {"every": "month"}, "do not add up"),
        (MONTHLY.reset_index(), {"every": "day"}, "do not add up"),
        (DAILY.rename(columns={"flow": "x"}), {}, "no column 'flow'"),
        (pd.DataFrame({"date": ["01/01/2020", "01/02/2020", "01/03/2020"], "flow": 1}), {}, r"day first.*month first"),
    ],
)
def test_bad_histories(frame, options, message):
    with pytest.raises(ValueError, match=message):
        Series.from_frame(frame, "flow", **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [("flow\n1\n\n3\n", r"row 3.*missing"), ("date,flow\n2020-01-01,1\n2020-01-02,2\nTotal,3", "totals")],
)
def test_bad_files(tmp_path, content, message):
    (path := tmp_path / "t.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        Series.read(path, "flow")
