import numpy as np
import pandas as pd
import polars as pl
import pytest

from risk_agents import Panel, RiskAgentsWarning

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
WEEKS = pd.date_range("2021-01-11", periods=14, freq="7D")
SALES = {"b": list(range(14)), "007": [None] * 4 + [2.5] * 10, "1.10": [7] * 9 + [None] * 5, "1.1": [0] * 14}
WIDE = pd.DataFrame(SALES, WEEKS).T.rename_axis("sku")
LONG = WIDE.reset_index().melt("sku", var_name="week", value_name="sold").dropna().astype({"week": "M8[s]"})
LONG = LONG.sort_values("sku", key=lambda skus: skus.map(list(SALES).index), kind="stable").reset_index(drop=True)


def contents(panel):
    return {item: (list(panel.series(item)), panel.series(item).first_season) for item in panel.items}


EXPECTED = {"b": (list(range(14)), 1), "007": ([2.5] * 10, 5), "1.10": ([7] * 9, 1), "1.1": ([0] * 14, 1)}


@pytest.mark.parametrize(
    ("write", "column"),
    [
        (lambda path: LONG.to_csv(path), "sold"),
        (lambda path: LONG.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y"), "sold"),
        (lambda path: pl.DataFrame(LONG.astype(str).to_dict("list")).write_parquet(path), "sold"),
        (lambda path: WIDE.to_csv(path), None),
        (lambda path: WIDE.assign(name="x").iloc[:, ::-1].to_csv(path, sep=";", decimal=","), None),
        (lambda path: WIDE.rename(columns=lambda day: f"{day.month}/{day.day}/{day.year}").to_csv(path), None),
    ],
)
def test_long_and_wide_files(tmp_path, write, column):
    write(path := tmp_path / "sales")
    panel = Panel.read(path, column, by="sku", cycle="year")
    assert (panel.items, len(panel), contents(panel)) == (list(SALES), 14, EXPECTED)


def test_frames_columns_as_items_and_slices():
    for panel in (Panel.from_frame(WIDE, by="sku", cycle=52), Panel.from_frame(WIDE.T, list(SALES), cycle=52)):
        assert contents(panel) == EXPECTED
    assert (len(panel[:5]), list(panel[3:6].series("007")), panel[3:6].series("b").first_season) == (
        3 + 2,
        [2.5] * 2,
        4,
    )
    with pytest.raises(KeyError, match=r"sales.*'007'"):
        panel[:2].series("007")
    numbered = Panel.from_frame(
        {"shop": [1, 1], "sku": [5, 6], "d_2": [3, 4], "d_1": [1, 2], "d_3": [5, 6]}, by=["shop", "sku"]
    )
    assert (numbered.items, list(numbered.series((1, 6)))) == ([(1, 5), (1, 6)], [2, 4, 6])
    assert list(Panel.from_frame({"sku": list("abab"), "sold": [1, 2, 3, 4]}, "sold", by="sku").series("b")) == [2, 4]


def test_till_rows_become_days_as_in_pandas():
    rng = np.random.default_rng(0)
    times = WEEKS[0] + pd.to_timedelta(rng.integers(28 * 86_400, size=300), "s")
    till = pd.DataFrame({"at": times, "sku": rng.choice(list("abc"), 300, p=[0.8, 0.15, 0.05]), "sold": 2})
    expected = till.pivot_table("sold", times.normalize(), "sku", "sum")
    panel = Panel.from_frame(till, "sold", by="sku", every="day", fill=0)
    for item in "abc":
        assert list(panel.series(item)) == expected[item][expected[item].first_valid_index() :].fillna(0).tolist()


def test_stock_outs_from_a_column_or_a_second_table(tmp_path):
    flags = LONG.assign(in_stock=LONG.sold != 3)
    more = flags.pivot(index="sku", columns="week", values="in_stock").assign(**{"2021-04-19": True})
    more.rename(columns=lambda day: str(day)[:10]).to_csv(tmp_path / "wide.csv")
    for given in ("in_stock", tmp_path / "wide.csv", flags.drop(columns="sold")[::-1]):
        panel = Panel.from_frame(flags, "sold", by="sku", in_stock=given)
        assert np.argwhere(~panel._in_stock).tolist() == [[3, 0]]


def test_a_forecast_goes_on_past_the_sales():
    coming = pd.DataFrame({"sku": ["b", "new"], "week": WEEKS[-1] + pd.Timedelta(weeks=1), "guess": [20, 5]})
    panel = Panel.from_frame(pd.concat([LONG.assign(guess=1), coming]), "sold", by="sku", forecast="guess")
    assert (len(panel), panel.items[-1], panel._forecast[14, [0, 4]].tolist()) == (14, "new", [20, 5])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.concat([LONG, LONG[16:17]]), {}, r"'007'.*2021-02-22.*once"),
        (LONG.drop(16), {}, r"'007'.*2021-02-22.*fill="),
        (LONG, {"in_stock": LONG.drop(16).assign(sold=True)}, r"'007'.*in_stock.*2021-02-22"),
    ],
)
def test_a_bad_item_is_named_or_left_out(frame, options, message):
    with pytest.raises(ValueError, match=f"{message}.*skip_bad"):
        Panel.from_frame(frame, "sold", by="sku", **options)
    with pytest.warns(RiskAgentsWarning, match=message):
        panel = Panel.from_frame(frame, "sold", by="sku", cycle="year", skip_bad=True, **options)
    assert contents(panel) == {item: own for item, own in EXPECTED.items() if item != "007"}


def test_tables_that_are_no_panel(monkeypatch):
    for frame, column, message in [
        (LONG, None, r"column.*date"),
        (pd.concat([WIDE, WIDE[:1]]), None, r"'b'.*2021-01-11.*once"),
        (LONG.assign(sku=LONG.sku.mask(LONG.index == 3)), "sold", "row 3.*name is missing"),
        (LONG[["sku", "sold"]], "sold", r"dates.*length"),
    ]:
        with pytest.raises(ValueError, match=message):
            Panel.from_frame(frame, column, by="sku")
    with pytest.raises(ValueError, match="totals"):
        Panel.from_frame(WIDE.rename(index={"1.1": "Total"}), by="sku")
    with pytest.warns(RiskAgentsWarning, match="item note"):
        Panel.from_frame(WIDE.reindex(["b", "note"]), by="sku")
    monkeypatch.setattr("risk_agents.applications.histories.resampling.MOST_PANEL_CELLS", 50)
    with pytest.raises(ValueError, match=r"4 items.*14 steps.* 50\b"):
        Panel.from_frame(WIDE, by="sku")


def test_both_ways_to_write_an_accent_name_one_item(tmp_path):
    (path := tmp_path / "t.csv").write_text("t,sku,sold\n1,K\u00e4se,1\n2,Ka\u0308se,2\n", encoding="utf-8")
    assert list(Panel.read(path, "sold", by="sku").series("K\u00e4se")) == [1, 2]
