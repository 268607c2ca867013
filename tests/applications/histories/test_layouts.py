"""Ordinary layouts, and the account of what was read."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from risk_agents import Panel, RiskAgentsWarning, Series
from risk_agents.applications.histories.series import calendar_of

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
DAYS = pd.date_range("2024-01-01", periods=112)
MONTHS = list(pd.date_range("2001-01-01", periods=12, freq="MS").strftime("%b"))


def as_series(frame, column, **keywords):
    return Series.from_frame(frame, column, where={"item": "a"}, **keywords)


def as_panel(frame, column, **keywords):
    return Panel.from_frame(frame, column, by="item", **keywords).series("a")


def shop(days=DAYS, sold=20.0):
    return pd.DataFrame({"date": days.repeat(2), "item": ["a", "b"] * len(days), "sold": sold})


both = pytest.mark.parametrize("read", [as_series, as_panel])


@both
def test_gaps_and_repeats_mean_the_same(read):
    with pytest.raises(ValueError, match=r"2024-04-15.*once"):
        read(shop(DAYS.append(DAYS[-7:])), "sold", every="week")
    frame = shop(sold=np.arange(224) // 2)
    weeks = list(np.arange(112).reshape(-1, 7).sum(axis=1))
    frame.loc[[212, 214], "sold"] = np.nan
    with pytest.raises(ValueError, match="fill="):
        read(frame, "sold", every="week")
    for faulty in (frame, frame.dropna(), frame.drop([212, 213, 214, 215])):
        assert list(read(faulty, "sold", every="week", fill="linear")) == weeks
        assert read(faulty, "sold", every="week", fill="previous")[-1] == weeks[-1] - 3
        assert read(faulty, "sold", every="week", fill=1)[-1] == weeks[-1] - 105 - 106


def test_an_items_absent_rows_are_named():
    with pytest.warns(RiskAgentsWarning, match=r"lacks 1 rows.*'a' on 2024-01-06.*fill=0"):
        assert as_panel(shop().drop(10), "sold", every="week")[0] == 120


@both
@pytest.mark.parametrize(("year", "every"), [(2204, None), (2025, "day"), (2014, "week")])
def test_a_lone_date_is_named_and_never_filled_up_to(read, year, every):
    slip = pd.DataFrame({"date": [pd.Timestamp(year, 4, 1)], "item": "a", "sold": 5.0})
    with pytest.warns(RiskAgentsWarning, match=f"{year}-04-01 is far from all other dates"):
        series = read(pd.concat([shop(), slip]), "sold", fill=0, every=every)
    assert list(series) == ([140] * 16 if every == "week" else [20] * 112)


@both
def test_a_closure_is_no_lone_date(read):
    assert len(read(shop(DAYS.delete(range(80, 111))), "sold", fill=0)) == 112


@both
@pytest.mark.parametrize("is_coarse_first", [True, False])
def test_a_change_of_resolution(read, is_coarse_first):
    first, second = ("h", "15min")[:: 1 if is_coarse_first else -1]
    times = pd.date_range("2025-08-04", "2025-08-11", freq=first, inclusive="left")
    frame = shop(times := times.append(pd.date_range("2025-08-11", "2025-08-25", freq=second, inclusive="left")))
    frame["sold"] = times.repeat(2).hour
    assert list(read(frame, "sold", every="hour", how="mean", cycle="day")) == list(range(24)) * 21
    assert read(frame, "sold", every="day").values.sum() == frame.sold.sum() / 2
    with pytest.raises(ValueError, match=r"2025-08-11.*every="):
        read(frame, "sold", fill=0)
    with pytest.raises(ValueError, match="gap"):
        read(frame.drop([40, 41]), "sold", every="hour", how="mean")


@both
def test_till_rows_are_counted(read):
    rng = np.random.default_rng(0)
    till = pd.DataFrame({"date": DAYS[:28].repeat(9), "item": rng.choice(["a", "b"], 252), "receipt": "R-1"})
    wanted = till[till.item == "a"].resample("W", on="date").size().tolist()
    assert list(read(till, "receipt", every="week", how="count", fill=0)) == wanted
    assert list(as_panel(till, None, every="week", how="count")) == wanted
    with pytest.raises(ValueError, match="needs every="):
        read(till, "receipt", how="count")


@both
@pytest.mark.parametrize("first", [0, 9])
def test_years_by_months(read, first):
    months, values = MONTHS[first:] + MONTHS[:first], np.append(np.arange(33.0), [np.nan] * 3)
    table = pd.DataFrame(values.reshape(3, 12), columns=months).assign(Year=[1971, 1972, 1973], item="a", total=1)
    series = read(table, months, cycle="year")
    assert (list(series), series.seasons, series.first_season) == (list(range(33)), 12, first)
    assert calendar_of(series).dates[0] == np.datetime64("1970-10" if first else "1971-01")


def test_months_without_a_yearly_cycle_stay_tuples():
    assert len(Series.from_frame(dict.fromkeys(MONTHS, (1, 2)) | {"year": [1971, 1972]}, MONTHS)) == 2


@pytest.mark.parametrize("steps", [MONTHS, MONTHS[9:] + MONTHS[:9], [f"W{i}" for i in range(12)]])
def test_months_or_weeks_as_columns(steps):
    sheet = pd.DataFrame([range(12)], columns=steps).assign(item="a", price=3)
    assert list(as_panel(sheet, None)) == list(range(12))
    assert list(as_panel(sheet.assign(**{f"Scaled {i}": 0.5 for i in range(12)}), steps)) == list(range(12))


def test_columns_whose_names_are_more_than_a_date():
    steps = [*DAYS[:5].strftime("%Y-%m-%d"), "2024-01-06*", "2024-01-07 (prelim)"]
    sheet = pd.DataFrame([range(7)], columns=steps).assign(item="a")
    with pytest.raises(ValueError, match=r"prelim.*--values"):
        as_panel(sheet, None)
    assert list(as_panel(sheet, steps)) == list(range(7))
    assert list(as_panel(sheet.drop(columns=steps[-1]), None)) == list(range(6))


@pytest.mark.parametrize(
    ("weeks", "expected"), [([50, 51, 52, 1, 2], [0, 1, 2, 3, 4]), ([10, 11, 7, 8, 9], [2, 3, 4, 0, 1])]
)
def test_numbered_weeks_run_into_the_next_year(weeks, expected):
    sheet = pd.DataFrame([range(5)], columns=[f"W{week}" for week in weeks]).assign(item="a")
    assert list(as_panel(sheet, None)) == expected


@pytest.mark.parametrize("form", ["{:%d.%m.%Y %H:%M} - {:%d.%m.%Y %H:%M}", "{:%H:%M} - {:%H:%M}", "{:%H:%M}-{:%H:%M}"])
def test_ranges_count_from_their_start(form):
    hours = pd.date_range("2024-01-13 05:00", periods=48, freq="h")
    frame = {"span": [form.format(t, t + pd.Timedelta(hours=1)) for t in hours], "price": hours.hour}
    series = Series.from_frame(frame | ({} if "%Y" in form else {"date": hours.date}), "price", cycle="day")
    assert list(series) == calendar_of(series).seasons.tolist() == list(hours.hour)


@pytest.mark.parametrize(
    ("columns", "season"),
    [
        ({"date": np.int32([45000, 45001, 45002])}, 2),
        ({"Order Date": [45000, 45001, 45002], "consolidated": [30_000, 20_000, 25_000]}, 2),
        ({"Jahr": [2023] * 3, "Monat": [3] * 3, "Tag": [15, 16, 17]}, 2),
        ({"yyyy": [2023] * 3, "mm": [3] * 3, "dd": [15, 16, 17], "kw": [300, 2, 1]}, 2),
    ],
)
def test_numbers_are_dates_under_a_usual_name(columns, season):
    series = Series.from_frame(columns | {"sold": [1, 2, 4]}, "sold", cycle="week")
    assert (list(series), series.first_season) == ([1, 2, 4], season)


@pytest.mark.parametrize("name", ["consolidated_revenue", "t", "tag", "id"])
@pytest.mark.parametrize("values", [[41_000, 20_000, 35_000], [3.5, 1.0, 2.2]])
def test_other_numbers_never_order_the_rows(name, values):
    assert list(Series.from_frame({name: values, "sold": [1, 2, 4]}, "sold", cycle=3)) == [1, 2, 4]


@pytest.mark.parametrize(
    ("name", "days", "keywords"),
    [
        ("ship_date", [45001, 45000], {}),
        ("Posting Date", [45000, 45001], {"cycle": "week"}),
        ("dt", [20230315, 20230316], {"cycle": 7}),
        ("dt", [20230316, 20230315], {"every": "day"}),
    ],
)
@pytest.mark.parametrize("kind", [Series, Panel])
def test_numbers_that_may_be_dates_must_be_named_where_that_matters(kind, name, days, keywords):
    def values(columns, **keywords):
        history = kind.from_frame(columns | {"sold": [1, 2]}, "sold", **keywords)
        return list(history if kind is Series else history.series("sold"))

    with pytest.raises(ValueError, match=f"'{name}' may be dates.*date="):
        values({name: days}, **keywords)
    in_order = [1, 2] if days[0] < days[1] else [2, 1]
    assert values({name: days}, date=name, **keywords) == values({"date": days}, **keywords) == in_order
    assert values({name: days}, date=[]) == [1, 2]


def test_numbers_in_order_that_may_be_dates_do_not_stop_a_plain_series():
    assert list(Series.from_frame({"ship_date": [45000, 45001], "sold": [1, 2]}, "sold")) == [1, 2]


def test_an_index_beside_columns_or_levels_of_its_name():
    frame = pd.DataFrame({"index": range(28), "sold": 1}, pd.date_range("2023-12-01", periods=28))
    assert Series.from_frame(frame, "sold", cycle="week").first_season == 4
    frame = pd.DataFrame({"date": pd.date_range("2022-10-01", periods=12, freq="MS"), "flow": range(12)})
    monthly = frame.groupby([frame.date.dt.year, frame.date.dt.month])[["flow"]].sum()
    assert list(Series.from_frame(monthly, "flow")) == list(range(12))


@pytest.mark.skipif(not hasattr(pl, "Extension"), reason="this Polars has no extension types")
@pytest.mark.parametrize("frequency", ["D", "W-SUN", "M", "Q-DEC", "h"])
def test_pandas_periods_in_parquet(tmp_path, frequency):
    periods = pd.period_range("2020-03-04", periods=9, freq=frequency)
    kind = pl.Extension("pandas.period", pl.Int64, f'{{"freq": "{frequency}"}}')
    pl.DataFrame({"date": pl.Series(periods.asi8).ext.to(kind), "sold": 1}).write_parquet(tmp_path / "t.parquet")
    assert (calendar_of(Series.read(tmp_path / "t.parquet", "sold")).dates == periods.start_time).all()


def test_a_history_prints_what_was_read():
    frame = shop().assign(note="x").drop([0, 1])
    frame.loc[20, "sold"] = np.nan
    series, panel = (
        as_series(frame, "sold", every="week", fill=0),
        Panel.from_frame(frame, "sold", by="item", every="week", fill=0),
    )
    for history in (series, panel):
        for fact in (
            "222 rows",
            "15 steps by week, from 2024-01-08 to 2024-04-15, by 'date'",
            "unused columns: 'note'.",
        ):
            assert fact in str(history)
        assert "missing values filled with 0.0: 1" in str(history) and "part of the first week" in str(history)
        assert str(history[:3]) == repr(history[:3])
    assert "leaves out: 111" in str(series)


def test_a_warning_about_an_item_names_it():
    for column, value, message in (
        ("item", "A", "'A' and 'a'"),
        ("sold", None, "first week of item a"),
    ):
        frame = shop()
        frame.loc[0, column] = value
        with pytest.warns(RiskAgentsWarning, match=message):
            assert as_panel(frame, "sold", every="week")[0] == 120


def test_header_cells_with_line_breaks(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        'Pipes of 5"\n"item\nname",date,"units\nsold"\na,2024-01-01,3\na,2024-01-02,x\n'
    )
    assert list(Panel.read(path, "units sold", by="item name", missing="x").series("a")) == [3]
    with pytest.raises(ValueError, match="row 6"):
        Series.read(path, "units sold")
