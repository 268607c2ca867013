"""Dates in any spelling, column and order."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pytest

from risk_agents import Series
from risk_agents.applications.histories.series import calendar_of

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
DAYS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y", "%Y%m%d", "%Y/%m/%d"]
CLOCKS = ["%Y-%m-%d %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M", "%Y%m%dT%H%M%S", "%a %b %d %Y %H:%M:%S"]
ZONED = [f"{clock}{zone}" for clock in CLOCKS for zone in ("%z", " %z", " GMT%z (Local Time)", " %Z", " %z %Z")]
ZONED += ["%a %b %d %H:%M:%S %z %Y", "%a %b %d %H:%M:%S %Z %Y"]
STEPS = {  # pandas' frequency, the cycle, each date's season by pandas, and the spellings
    "month": ("MS", "year", lambda t: t.month - 1, [*DAYS, *ZONED, "%b-%y", "%Y-%m", "%m/%Y", "%B %Y", "%Y%m"]),
    "week": ("W-MON", "year", lambda t: np.minimum(t.isocalendar().week - 1, 51), [*DAYS, *ZONED, "%G-W%V"]),
    "day": ("D", "week", lambda t: t.day_of_week, [*DAYS, *ZONED]),
    "hour": ("h", "day", lambda t: t.hour, ZONED),
}


def parts_of(times, step):
    calendar = {"Year": times.year, "Month": times.month, "Day": times.day}
    iso, water_year = times.isocalendar(), times.year + (times.month > 9)
    return {
        "month": [{"year": times.year, "month": times.strftime("%b")}, {"WY": water_year, "mo": times.month}],
        "week": [{"year": iso.year, "week": iso.week}, {"week": iso.year * 100 + iso.week}],
        "day": [calendar, {"year": times.year, "doy": times.day_of_year}, {"when": times.date, **calendar}],
        "hour": [{"date": times.date, "clock": times.strftime("%H:%M%z")}, {"stamp": times}],
    }[step]


def unrelated(rng, n, taken):
    """Columns of any type, under names that hold a word for dates, or are short for one."""
    names = ["consolidated_revenue", "validated", "lead_time", "update_count", "runtime", "weekly_total", "days_late"]
    names += ["kw", "tag", "mm", "he", "hr", "t", "mon", "dd", "wk", "id", "zip", "note", "timeouts", "date_score"]
    cells = [
        lambda: rng.randrange(1, 13),
        lambda: rng.randrange(20_000, 60_000),
        lambda: rng.randrange(2001, 2030) * 100 + rng.randrange(1, 13),
        lambda: 20_200_100 + rng.randrange(1, 29),
        lambda: 1.6e9 + 1e7 * rng.random(),
        lambda: rng.gauss(0, 9),
        lambda: rng.choice(["promo", "May", "A-12", "", "n/a"]),
        lambda: rng.random() < 0.5,
        lambda: None,
    ]
    chosen = {name: rng.choice(cells) for name in rng.sample(names, rng.randrange(5)) if name not in taken}
    return {name: [cell() for _ in range(n)] for name, cell in chosen.items()}


@pytest.mark.parametrize("step", STEPS)
def test_a_dated_series_comes_back_the_same_or_is_refused(tmp_path, step):
    (frequency, cycle, season_of, spellings), rng, refused = STEPS[step], random.Random(step), 0
    for _ in range(tries := 120):
        first = pd.Timestamp(rng.randrange(1997, 2040), rng.choice([1, 3, 3, 7, 10, 10, 12]), rng.randrange(1, 29))
        zone = rng.choice(["Europe/Berlin", "America/New_York", "Australia/Sydney", "Asia/Kolkata", "UTC"])
        times = pd.date_range(first, periods=rng.choice([3, 11, 40, 200]), freq=frequency, tz=zone)
        columns = {rng.choice(["date", "order_date", "Zeitpunkt", ""]): times.strftime(rng.choice(spellings))}
        if rng.random() < 0.25:
            columns = rng.choice(parts_of(times, step))
        frame = pd.DataFrame({name: list(column) for name, column in columns.items()}).assign(sold=range(len(times)))
        frame = frame.assign(**unrelated(rng, len(times), list(frame)))
        frame = frame[sorted(frame, key=lambda name: bool(name) * rng.random())]  # only the first may lack a name
        frame = rng.choice([frame, frame[::-1], frame.sample(frac=1, random_state=rng.randrange(99))])
        frame.to_csv(path := tmp_path / "history.csv", index=rng.random() < 0.3)
        try:
            series = Series.read(path, "sold", cycle=cycle)
        except ValueError as error:
            if "may be dates" not in str(error):
                assert "could be" in str(error), frame
                refused += 1
                continue
            (name,) = columns
            assert name in ("Zeitpunkt", "") and frame[name].str.isdigit().all(), frame
            frame.rename(columns={name: "date"}).to_csv(path, index=False)
            series = Series.read(path, "sold", cycle=cycle)
        assert list(series) == list(range(len(times))), frame
        assert calendar_of(series).seasons.tolist() == list(season_of(times)), frame
    assert refused < tries / 10


MONTHS = pd.date_range("2000-10-01", periods=30, freq="MS")


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        MONTHS.to_period("M"),
        MONTHS.tz_localize("Asia/Tokyo").rename("whenever"),
        pd.Index(MONTHS.date),
        pd.Index(MONTHS.strftime("%b-%y")),
        pd.CategoricalIndex(MONTHS.strftime("%Y-%m")),
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
        pd.MultiIndex.from_arrays([["a"] * 30, MONTHS]),
    ],
)
def test_any_index_of_dates_sets_order_and_seasons(index):
    values = pd.Series(range(30), index, name="flow")[::-1]
    for series in (
        Series(values, seasons=12),
        Series(values, seasons=12, first_season=9),
        Series.from_frame(values.to_frame(), "flow", cycle=12),
    ):
        assert (list(series), series.first_season, series[4:].first_season) == (list(range(30)), 9, 1)


def test_an_index_that_cannot_be_followed():
    assert list(Series(pd.Series([2, 1], ["b", "a"]))) == [2, 1]
    assert Series(pd.Series(1, MONTHS), seasons=12, first_season=0).first_season == 0
    for index, message in ((MONTHS.delete(2), "gap between 2000-11-01"), (MONTHS[[0, 0]], "more than once")):
        with pytest.raises(ValueError, match=f"{message}.*to_numpy"):
            Series(pd.Series(1, index), seasons=12)
        assert len(Series(pd.Series(1, index).to_numpy(), seasons=12)) == len(index)


@pytest.mark.parametrize("start", [10, 7, 4])
@pytest.mark.parametrize("direction", [1, -1])
def test_water_and_fiscal_years(start, direction):
    days = pd.date_range(f"2003-{start}-01", periods=800)
    frame = pd.DataFrame({"year": days.year + (days.month >= start), "month": days.month, "day": days.day})
    series = Series.from_frame(frame.assign(flow=range(800))[::direction], "flow", cycle="week")
    assert (list(series), series.first_season) == (list(range(800)), days[0].weekday())


def test_weeks_and_days_of_the_year_stay_with_the_calendar():
    weeks = pd.date_range("1950-01-02", periods=52 * 60, freq="7D")
    for cycle in ("year", 52):
        series = Series.from_frame({"date": weeks, "month": weeks.month}, "month", cycle=cycle)
        assert set(series.values[calendar_of(series).seasons == 27]) == {7}
    always_52 = {"year": np.repeat(range(2014, 2022), 52), "week": np.tile(range(1, 53), 8), "sold": range(416)}
    assert calendar_of(Series.from_frame(always_52, "sold", cycle="year")).seasons.tolist() == list(range(52)) * 8
    days = pd.date_range("2019-12-30", "2030-01-05")
    series = Series.from_frame({"date": days, "month": days.month}, "month", cycle=365)
    assert set(series.values[calendar_of(series).seasons == 59]) == {3}


@pytest.mark.parametrize("first", ["2021-03-25", "2021-10-28"])
def test_changes_of_clock(first):
    hours = pd.date_range(first, periods=7 * 24, freq="h", tz="Europe/Berlin")
    prices = pd.Series(np.arange(len(hours)), hours)
    prices = prices[hours.normalize() < hours[-2].normalize()]
    daily, naive = prices.resample("D").mean().tolist(), prices.index.tz_localize(None)
    zoned = pl.DataFrame({"at": pl.Series(prices.index.to_pydatetime().tolist()), "price": prices.to_numpy()})
    for frame in (
        prices.to_frame("price"),
        zoned,
        {"at": naive, "tz_cd": prices.index.strftime("%Z"), "price": prices},
    ):
        assert list(Series.from_frame(frame, "price", every="day", how="mean")) == daily
        assert calendar_of(Series.from_frame(frame, "price", cycle="day")).seasons.tolist() == list(naive.hour)
    assert list(Series.from_frame({"at": naive[::-1], "price": list(prices)[::-1]}, "price")) == list(prices)


@pytest.mark.parametrize("hours", [range(24), range(1, 25), range(0, 2400, 100), [f"{h}:00" for h in range(24)]])
def test_a_date_with_its_hour(hours):
    frame = {"date": ["2021-01-05"] * 24 + ["2021-01-06"] * 24, "hour": list(hours) * 2, "load": range(48)}
    for date in (None, ["date", "hour"]):
        series = Series.from_frame(frame, "load", date=date, cycle="week")
        assert (list(series), series.first_season) == (list(range(48)), 24)


@pytest.mark.parametrize(
    ("columns", "cycle", "season"),
    [
        ({"date": ["Nov-68", "Dec-68", "Jan-69"], "note": "x"}, "year", 10),
        ({"year": [0, 0, 1], "month": [10, 11, 0]}, 12, 10),
        ({"timestamp": [1609891200, 1609977600, 1610064000]}, "week", 2),
        ({"Date": [44202, 44203, 44204]}, "week", 2),
        ({"date": ["Jan-30", "Jan-31", "Feb-01"]}, 3, 0),
        ({"month": ["November", "December", "January"]}, "year", 10),
        ({"Year": [2020, 2020, 2021], "Quarter": ["Q3", "Q4", "Q1"]}, "year", 2),
        ({"x": pd.period_range("2020-04-01", periods=3, freq="Q-SEP")}, 4, 1),
        ({"date": ["2021-01-05 23:30", "2021-01-05 23:45", "2021-01-05 24:00"]}, "day", 94),
        ({"date": ["2021-01-06+01:00", "2021-01-07+01:00", "2021-01-08+01:00"], "Day": ["Wed", "Thu", "Fri"]}, 7, 2),
    ],
)
def test_other_ways_to_write_a_date(columns, cycle, season):
    series = Series.from_frame(columns | {"sold": [1, 2, 4]}, "sold", cycle=cycle)
    assert (list(series), series.first_season) == ([1, 2, 4], season)


def test_dates_that_are_not_followed_are_refused():
    days, sold = ["2021-01-08", "2021-01-07", "2021-01-04"], [1, 2, 4]
    for columns, message in [
        ({"shipped": days}, "gap between 2021-01-04 and 2021-01-07"),
        ({"shipped": [*days[:2], "soon"]}, "row 2, column 'shipped'"),
        ({"born": [days[0], days[1], days[0]]}, r"'born'.*once"),
        ({"ordered": ["2021-01-01", "2021-01-02", "2021-01-03"], "paid": days}, "'ordered' and 'paid'"),
    ]:
        with pytest.raises(ValueError, match=rf"{message}.*date=\[\]"):
            Series.from_frame(columns | {"sold": sold}, "sold")
        assert list(Series.from_frame(columns | {"sold": sold}, "sold", date=[])) == sold
    for columns in ({"year": [2021] * 3, "day": ["Mon", "Tue", "Wed"]}, {"exported": days[:1] * 3}):
        assert list(Series.from_frame(columns | {"sold": sold}, "sold")) == sold
    assert list(Series.from_frame({"date": days, "sold": sold}, "sold", date=[])) == sold
    assert list(Series.from_frame({"sku": ["A-12", "May", "1999"], "sold": sold}, "sold")) == sold
