"""Reading a fleet's records."""

import numpy as np
import pandas as pd
import pytest

from helpers import shared
from risk_agents import Fleet, Maintenance, RiskAgentsWarning
from risk_agents.applications.maintenance import reading

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
NAMED = {"by": "unit", "age": "age", "readings": "x", "failed": "failed"}


def read(tmp_path, text, **keywords):
    (path := tmp_path / "fleet.txt").write_text(text)
    return Fleet.read(path, **keywords)


def test_interleaved_inspections_with_gaps(tmp_path):
    text = "unit;age;x;failed;note\n007;1;0,5;;a\n1.10;2;;;\n007;4;-999;;\n1.1;3;1,5;;\n007;4,5;;yes;\n"
    fleet = read(tmp_path, text, **NAMED, missing=-999)
    assert (fleet.units, fleet.ages.tolist()) == (["007", "1.10", "1.1"], [4.5, 2, 3])
    assert fleet.failed.tolist() == [True, False, False]
    np.testing.assert_array_equal(fleet._lives.readings[:, 0], [0.5, np.nan, np.nan, np.nan, 1.5])
    assert all(part in repr(fleet) for part in ("earlier ones: 2", "no failure: 4", "unused columns: 'note'"))


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3 0.5  \n1 4 5 0.5  \n",
        "  1\t2   3 0,5\r\n\n  1\t4   5 0,5",
        "# engines\n1, 2, 3, 0.5\n1, 4, 5, 0.5\n",
        "1;2;3;a b c d e f\n1;4;5;g\n",
        "unit,age,x,y\n1,2,3,0.5\n1,4,5,0.5\n",
        "0,1,2,3\n1,2,3,0.5\n1,4,5,0.5\n",
        "sep=;\n1;2;3\n1;4;5\n",
    ],
)
def test_columns_by_number(text, tmp_path):
    lives = read(tmp_path, text, by=1, age=2, readings=[3], failed=True)._lives
    assert (lives.age.tolist(), lives.readings.tolist(), lives.failed.tolist()) == ([2, 4], [[3], [5]], [True])


def test_spaces_under_a_header_and_one_column(tmp_path):
    assert read(tmp_path, 'unit  age x failed\n"a b" 2 3 0\n', **NAMED).units == ["a b"]
    assert read(tmp_path, "age in days\n2\n3\n", age="age in days", failed=True).ages.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,0,0,0\nb,5,0,0,0\nb,4,0,0,0", "row 4, column 'age'.*unit b.*backwards"),
        ("a,1,0,1,0\nb,5,0,0,0\na,4,0,0,0", "row 4, column 'failed'.*unit a"),
        ("a,,0,1,0", "'age'.*unit a.*missing"),
        ("a,1,0,0,0\nb,1,0,,0", "'failed'.*unit b"),
        ("a,1,0,0,2", "'entry'.*unit a.*later"),
        ("a,1,0,0,0\na,2,0,0,1", "'entry'.*unit a.*differs"),
        (",1,0,0,0", "'unit'.*missing"),
    ],
)
def test_a_fault_names_its_unit(rows, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"unit,age,x,failed,entry\n{rows}\n", **NAMED, entry="entry")


def test_what_cannot_be_read(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"row 2.*3.*4"):
        read(tmp_path, "1 2 3 5\n1 4 5\n", by=1, age=2, readings=[3], failed=True)
    with pytest.raises(ValueError, match=r"header.*number"):
        read(tmp_path, "1 2 3 5\n1 4 5 6\n", **NAMED)
    frame = {"unit": ["a", "a", "b"], "age": [1, 2, 3], "x": [1, 2, 3], "failed": [0, 1, 0]}
    with pytest.raises(ValueError, match="by="):
        Fleet.from_frame(frame, **NAMED | {"by": None})
    with pytest.raises(ValueError, match=r"'failed'.*twice"):
        Fleet.from_frame(frame, **NAMED | {"readings": ["x", "failed"]})
    with pytest.raises(ValueError, match=r"1 of 2 units.*unit a.* 3"):
        Maintenance(1, 10).plan(Fleet.from_frame(frame, **NAMED))
    monkeypatch.setattr(reading, "MOST_FLEET_CELLS", 8)
    with pytest.raises(ValueError, match=r"3 .*rows.*limits"):
        Fleet.from_frame(frame, **NAMED)


def test_rows_that_begin_late_need_an_entry():
    frame = pd.DataFrame({"unit": [1, 1, 2, 2], "age": [1, 2, 90, 91], "x": [True, None, False, True], "failed": 0})
    with pytest.warns(RiskAgentsWarning, match=r"unit 2.*entry="):
        Fleet.from_frame(frame, **NAMED)
    fleet = Fleet.from_frame(frame.assign(entry=[0, 0, 90, None]).set_index("unit"), **NAMED, entry="entry")
    assert fleet._lives.entry.tolist() == [0, 90]
    np.testing.assert_array_equal(fleet._lives.readings[:, 0], [1, np.nan, 0, 1])


def test_the_engines_read_as_they_come():
    path = shared("maintenance/train_FD001.txt")
    fleet = Fleet.read(path, by=1, age=2, readings=range(3, 27), failed=True)
    assert (len(fleet), fleet.ages.mean()) == (100, pytest.approx(206.31))
    np.testing.assert_array_equal(fleet._lives.readings, np.loadtxt(path)[:, 2:])


def lifetimes(tmp_path, text, **keywords):
    (path := tmp_path / "lives.csv").write_text(text, "utf-8")
    return Fleet.read(path, **{"age": "hours", "failed": True} | keywords)


@pytest.mark.parametrize(("yes", "no"), [("x", ""), ("F", "S"), ("Failed", "running"), ("T", "F")])
def test_the_usual_marks_of_a_failure(tmp_path, yes, no):
    fleet = lifetimes(tmp_path, f"hours,state\n10,{yes}\n20,{no}\n35,{yes}\n", failed="state")
    assert fleet.failed.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("text", "by", "named"),
    [
        ("unit,hours\na,10\nb,20\nTotal,30\n", "unit", "totals"),
        ("unit,hours\na,10\nb,20\nTotal,30\n", None, "totals"),
        ("hours\n10\n20\n35\n7\n72\n", None, "totals"),
        ("hours,quantity\n10,3\n20,12\n", None, "quantity"),
        ("unit,hours\nPump 1,10\npump 1,20\n", "unit", "pump 1"),
    ],
)
def test_rows_that_are_not_one_unit_each(tmp_path, text, by, named):
    with pytest.raises(ValueError, match=named):
        lifetimes(tmp_path, text, by=by)


def test_names_come_back_as_typed(tmp_path):
    names = ["'s-Hertogenbosch 2", "2.0", "2.1", "2.10"]
    assert lifetimes(tmp_path, "unit,hours\n" + "".join(f"{name},9\n" for name in names), by="unit").units == names
    assert lifetimes(tmp_path, "unit,hours\n1.0,9\n2.0,9\n", by="unit").units == [1, 2]


def test_a_code_is_no_reading(tmp_path):
    rows = "unit,hours,wear\na,1,2.1\na,2,{}\na,3,2.6\nb,1,1.9\n"
    coded, empty = (lifetimes(tmp_path, rows.format(cell), by="unit", readings="wear") for cell in ("-999", ""))
    np.testing.assert_array_equal(coded._lives.readings, empty._lives.readings)


def test_the_limit_is_refused_in_the_batch_that_passes_it(tmp_path, monkeypatch):
    monkeypatch.setattr("risk_agents.tables.text._BLOCK_SIZE", 100)
    monkeypatch.setattr("risk_agents.applications.maintenance.reading.MOST_FLEET_CELLS", 400)
    with pytest.raises(ValueError, match="too many"):
        lifetimes(tmp_path, "hours\n" + "100\n" * 1000 + '"never closed')
