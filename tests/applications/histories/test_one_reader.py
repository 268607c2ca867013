"""An item of a `Panel` is what a `Series` reads from its rows, and what pandas makes of them."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

from risk_agents import Panel, Series

pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")
START = pd.Timestamp("2024-01-01")
HOURS, QUARTERS = pd.date_range(START, periods=96, freq="h"), pd.date_range("2024-01-05", periods=288, freq="15min")


def table(times, seed=0):
    values = np.random.default_rng(seed).integers(1, 50, 3 * len(times)).astype(float)
    return pd.DataFrame({"date": times.repeat(3), "item": list("abc") * len(times), "sold": values})


def both(frame, item="a", **options):
    """Each reader's values, or None where it refuses."""
    found = []
    for read in (
        lambda: Series.from_frame(frame, "sold", where={"item": item}, **options),
        lambda: Panel.from_frame(frame, "sold", by="item", **options).series(item),
    ):
        try:
            found.append(list(read()))
        except ValueError:
            found.append(None)
    return found


@pytest.mark.parametrize(
    ("fill", "how"), list(itertools.product([0, 7, "previous", "linear"], ["sum", "mean", "min", "max"]))
)
@pytest.mark.parametrize("times", [HOURS, HOURS.append(QUARTERS)], ids=["hours", "then quarters"])
def test_gaps_are_filled_alike_and_as_in_pandas(times, fill, how):
    rng, frame = np.random.default_rng(len(how)), table(times)
    inner = frame.index[frame.date.dt.day.isin([2, 7]) & frame.date.dt.hour.between(1, 20)]
    frame.loc[rng.choice(inner, 9), "sold"] = np.nan
    frame = frame.drop(rng.choice(inner, 9, replace=False))
    frame = frame[frame.date != times[30]].sample(frac=1, random_state=0)
    for item in "abc":
        own = frame[frame.item == item].set_index("date").sold.reindex(times)
        own = own.ffill() if fill == "previous" else own.interpolate() if fill == "linear" else own.fillna(fill)
        series, panel = both(frame, item, every="day", how=how, fill=fill)
        assert series == panel == pytest.approx(own.resample("h").agg(how).resample("D").agg(how).tolist())


@pytest.mark.parametrize("every", [None, "day"])
@pytest.mark.parametrize("fault", ["repeat", "empty cell", "absent time"])
def test_the_same_faults_are_refused(fault, every):
    frame = table(HOURS)
    frame = {
        "repeat": pd.concat([frame, frame[90:91]]),
        "empty cell": frame.assign(sold=frame.sold.mask(frame.index == 90)),
        "absent time": frame.drop([90, 91, 92]),
    }[fault]
    assert both(frame, every=every) == [None, None]


def test_a_till_may_skip_a_day_in_both():
    frame = pd.concat([table(pd.date_range(START, periods=28).delete(9), seed) for seed in range(2)])
    frame = frame.drop_duplicates(["date", "sold"])
    with warnings.catch_warnings(record=True, action="always") as said:
        series, panel = both(frame, every="week")
    assert series == panel == frame[frame.item == "a"].resample("W", on="date").sold.sum().tolist()
    assert sum("lacks 1 of the times" in str(each.message) for each in said) == 2


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
def test_clocks_change_for_every_item(day):
    hours = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(hours=71), freq="h", tz="Europe/Berlin")
    frame = table(hours.tz_localize(None))
    series, panel = both(frame, "b")
    assert series == panel == frame.sold[1::3].tolist()
    series, panel = both(frame, "b", every="day")
    assert series == panel == frame[1::3].resample("D", on="date").sold.sum().tolist()
