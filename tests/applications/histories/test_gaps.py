"""Rows that are too many, too few, or no data."""

import numpy as np
import pandas as pd
import pytest

from risk_agents import RiskAgentsWarning, Series

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
RNG, MONDAY = np.random.default_rng(0), pd.Timestamp("2021-02-01")
DAYS = pd.date_range(MONDAY, periods=28)


def sales(times):
    return pd.DataFrame({"date": times, "sold": np.random.default_rng(1).integers(1, 9, len(times))})


@pytest.mark.parametrize(
    ("times", "every", "rule"),
    [
        (MONDAY + pd.to_timedelta(RNG.integers(28 * 86_400, size=600), "s"), "day", "D"),
        (MONDAY + pd.to_timedelta(RNG.integers(28 * 24 * 60, size=9000), "min"), "week", "W"),
        (DAYS[RNG.integers(28, size=300)], "day", "D"),
        (pd.bdate_range(MONDAY, periods=50), "week", "W"),
        (pd.bdate_range(MONDAY, "2021-07-30"), "month", "MS"),
        (pd.date_range(MONDAY + pd.Timedelta(hours=9), periods=160, freq="bh"), "week", "W"),
    ],
)
def test_till_rows_and_working_days_add_up_as_in_pandas(times, every, rule):
    frame = sales(times)
    assert list(Series.from_frame(frame, "sold", every=every)) == frame.resample(rule, on="date").sold.sum().tolist()


def test_closed_days_holidays_and_part_weeks():
    frame = sales(pd.bdate_range(MONDAY, periods=30))
    with pytest.raises(ValueError, match=r"2021-02-06.*fill="):
        Series.from_frame(frame, "sold", every="day")
    assert Series.from_frame(frame, "sold", every="day", fill=0).values[4:8].tolist() == [
        frame.sold[4],
        0,
        0,
        frame.sold[5],
    ]
    with pytest.warns(RiskAgentsWarning, match=r"\b1\b.*2021-02-10"):
        assert Series.from_frame(frame.drop(7), "sold", every="week")[1] == frame.sold[5:10].sum() - frame.sold[7]
    assert len(Series.from_frame(frame.drop(7), "sold", every="week", fill=0)) == 6
    assert len(Series.from_frame(frame[1:], "sold", every="week")) == 5


def test_a_gauge_owes_every_record():
    frame = pd.DataFrame({"date": DAYS, "flow": np.arange(28.0)})
    with pytest.raises(ValueError, match=r"2021-02-09.*2021-02-11.*fill="):
        Series.from_frame(frame.drop(9), "flow", every="week")
    with pytest.raises(ValueError, match=r"2021-02-10.*once"):
        Series.from_frame(pd.concat([frame, frame[9:10]]), "flow", every="week")
    assert list(Series.from_frame(frame.drop(9), "flow", every="week", fill="linear")) == [21, 70, 119, 168]


@pytest.mark.parametrize(
    ("fill", "values"), [(0, [1, 0, 0, 0, 9]), ("previous", [1, 1, 1, 1, 9]), ("linear", [1, 3, 5, 7, 9])]
)
def test_missing_values_and_absent_dates_are_filled(tmp_path, fill, values):
    (path := tmp_path / "t.csv").write_text("date;flow\n2021-01;1,0\n2021-02;Ice\n2021-04;-999,0\n2021-05;9,0\n")
    assert list(Series.read(path, "flow", missing=["ice", -999], fill=fill, cycle="year")) == values
    with pytest.raises(ValueError, match=r"row 3.*'Ice'.*missing="):
        Series.read(path, "flow", fill=fill)
    with pytest.raises(ValueError, match=r"row 3.*missing; fill="):
        Series.read(path, "flow", missing="Ice")
    path.write_text("flow\n1\n\nNA\n\n9\n")
    assert list(Series.read(path, "flow", fill=fill)) == values


def test_ends_that_cannot_be_filled_are_left_out():
    series = Series.from_frame({"date": DAYS[:4], "flow": [None, 1, 2, None]}, "flow", fill="linear", cycle=7)
    assert (list(series), series.first_season) == ([1, 2], 1)


def test_where_picks_rows(tmp_path):
    frame = pd.DataFrame({"date": DAYS.repeat(3), "store": [3, 4, 5] * 28, "sold": [1, 20, None] * 28}, index=[7] * 84)
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    assert set(Series.read(path, "sold", where={"store": "4"})) == {20}
    assert set(Series.from_frame(frame.set_index(["store", "date"]), "sold", where={"store": 3})) == {1}
    with pytest.warns(RiskAgentsWarning, match=r"2 rows.*where="):
        assert list(Series.from_frame(frame, "sold", where={"store": [3, 4]}, every="month")) == [21 * 28]
    with pytest.raises(ValueError, match=r"once.*where="):
        Series.read(path, "sold", fill=0)
    with pytest.raises(ValueError, match=r"'store'.* 9\b.*3, 4"):
        Series.read(path, "sold", where={"store": 9})


@pytest.mark.parametrize("code", [-999, -9999, -99.9, -99, -9, -1, 9999, 999.9, 99999, -32768, 1e20, 9.96921e36])
def test_a_code_is_a_missing_value(code):
    flows = np.random.default_rng(0).gamma(20, 10, 300).round(1)
    frame = {"flow": np.append(flows, code)}
    with pytest.raises(ValueError, match=r"row 300.*missing=\[\]"):
        Series.from_frame(frame, "flow")
    assert (
        Series.from_frame(frame, "flow", fill=7)[-1] == Series.from_frame(frame, "flow", missing=code, fill=7)[-1] == 7
    )
    assert Series.from_frame(frame, "flow", missing=[])[-1] == code


@pytest.mark.parametrize("values", [[0, 3, 99, 120], [-9, -4, 5, 20], [0, -1, 2, 1], [0, 0, 99], [950, 999, 900]])
def test_true_values_that_look_like_codes_pass(values):
    assert list(Series.from_frame({"x": [*values, 50]}, "x"))[:-1] == values


def test_totals_never_pass_silently():
    with pytest.raises(ValueError, match=r"\bsum\b"):
        Series.from_frame({"sold": [3, 1, 4, 1, 5, 14]}, "sold")
    with pytest.raises(ValueError, match=r"row 1, column 'store'.*totals"):
        Series.from_frame({"store": ["a", "Subtotal", "b"], "sold": [3, 3, 4]}, "sold")


@pytest.mark.parametrize("corner", ["part", ""])
def test_a_row_of_data_is_no_header(tmp_path, corner):
    (path := tmp_path / "t.csv").write_text(f"{corner},jan,feb\n701,1,2\n702,3,4\n703,5,6\n")
    for part in ("701", "702"):
        with pytest.raises(ValueError, match=f"no column '{part}'"):
            Series.read(path, part)
    path.write_text("Sales by year\nshop,2020,2021\na,1,2\nb,3,4\n")
    assert list(Series.read(path, "2021")) == [2, 4]


def test_a_usgs_file_as_it_comes(tmp_path):
    def site(number):
        head = '# "Data" for the site\n#\nagency_cd\tsite_no\tdatetime\t1_00060_00003\t1_00060_00003_cd\n'
        head += "5s\t15s\t20d\t14n\t10s\n"
        return head + "".join(
            f"USGS\t0{number}\t2021-01-0{day}\t{flow}\tA\n" for day, flow in enumerate(["Ice", number, 7], 1)
        )

    (path := tmp_path / "dv.rdb").write_text("# notice\n" * 150 + site(5) + site(6))
    assert list(Series.read(path, "1_00060_00003", where={"site_no": "06"}, missing="Ice", fill=0)) == [0, 6, 7]


def test_a_word_among_months_is_the_one_blamed_and_a_duration_is_no_clock():
    with pytest.raises(ValueError, match=r"row 2, column 'month'.*totals"):
        Series.from_frame({"year": [2020] * 3, "month": [11, 12, "Total"], "sold": [1, 2, 3]}, "sold")
    till = {"date": DAYS[[0, 0, 1]], "time": [7.3, 99.5, 3], "sold": [1, 2, 4]}
    assert list(Series.from_frame(till, "sold", every="day")) == [3, 4]
