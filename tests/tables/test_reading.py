"""Every form is tried on a model file and on a log: the table below is both."""

import json
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from helpers import outcomes, records
from risk_agents import MDP, RiskAgentsWarning, TransitionLog
from risk_agents.labels.labels import Labels
from risk_agents.tables import text
from risk_agents.tables.writing import write_table

CLEAN = "state,action,next_state,probability,cost\n1,run,1,0.75,0.5\n1,run,3,0.25,1250.5\n3,réparer,1,1,-2\n"
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
MODEL = [(1, "run", 1, 0.75, 0.5), (1, "run", 3, 0.25, 1250.5), (3, "réparer", 1, 1.0, -2.0)]
pytestmark = pytest.mark.filterwarnings("ignore:.*probability column")

FORMS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
    "decimal commas": SEMICOLONS.encode(),
    "grouped digits": SEMICOLONS.replace("1250", "1.250").encode(),
    "quoted groups": CLEAN.replace("1250.5", '"1,250.50"').encode(),
    "percent": CLEAN.replace("0.75", "75%").encode(),
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "header spelling": CLEAN.replace(HEADER, " State ,ACTION,Next State,Probability, cost").encode(),
    "title": f"Pumps, by state\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "float states": CLEAN.replace("\n3,", "\n3.0,").encode(),
    "pandas index": "\n".join(f"{i},{row}" for i, row in zip(["", 0, 1, 2], [HEADER, *ROWS], strict=True)).encode(),
    "joined files": "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]).encode(),
    "notes over lines": "\n".join([f"{HEADER},note", f'{ROWS[0]},"a\nb"', *ROWS[1:]]).encode(),
}


def read_log(path, **options):
    return TransitionLog.read(path, columns={"probability": []}, **options)


def read_both(path, **options):
    log = records(read_log(path, **options))
    assert log == [(s, a, c, y) for s, a, y, _, c in MODEL]
    return outcomes(MDP.read(path, **options))


@pytest.mark.parametrize("block_size", [1 << 20, 60])
@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(tmp_path, monkeypatch, form, block_size):
    monkeypatch.setattr(text, "_BLOCK_SIZE", block_size)
    (path := tmp_path / "t[1].csv").write_bytes(FORMS[form])
    assert read_both(path) == MODEL


def test_a_code_page_is_assumed_aloud_or_given(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(SEMICOLONS.encode("cp1252"))
    with pytest.warns(RiskAgentsWarning, match="Windows-1252"):
        assert read_both(path) == MODEL
    path.write_bytes(CLEAN.encode("cp850"))
    assert read_both(path, encoding="cp850") == MODEL


def test_a_model_is_not_taken_for_a_log(tmp_path):
    (path := tmp_path / "t.csv").write_text(CLEAN, "utf-8")
    with pytest.raises(ValueError, match=r"MDP\.read"):
        TransitionLog.read(path)
    path.write_text(CLEAN.replace("0.25", "0.75"), "utf-8")  # the behaviour policy's probabilities
    assert len(TransitionLog.read(path)) == 3


@pytest.mark.parametrize(
    "notes",
    [
        '\nDISCLAIMER\n"Made up, with no warranty."\n',
        "Source: the workshop\n",
        ",,,,\nNotes,,,,\nAll costs are in euros,,,,\n\n",
    ],
)
def test_text_below_the_table_is_passed_over(tmp_path, notes):
    (path := tmp_path / "t.csv").write_text(CLEAN + notes, "utf-8")
    assert read_both(path) == MODEL


@pytest.mark.parametrize("row", ["worn", "\n3", "\nworn,run"])
def test_a_row_that_was_cut_off_is_no_such_text(tmp_path, row):
    (path := tmp_path / "t.csv").write_text(CLEAN + row, "utf-8")
    with pytest.raises(ValueError, match=r"row [56]"):
        MDP.read(path)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".jsonl"])
@pytest.mark.parametrize("label", ["note_x000D_", "_x000D_", "_x005F_", "'s-Hertogenbosch", "'3", "''s", "'NA"])
def test_odd_labels_come_back(tmp_path, suffix, label):
    TransitionLog([label, "b"], ["go", "go"], [1, 2], ["b", label]).write(path := tmp_path / f"log{suffix}")
    assert TransitionLog.read(path).states[0] == label


def test_a_header_gets_the_care_of_a_cell(tmp_path):
    write_table(path := tmp_path / "t.csv", {"=2+2": np.ones(1), "Größe": np.ones(1)})
    assert path.read_text("utf-8").splitlines()[0] == "\ufeff'=2+2,Größe"


def test_other_formats(tmp_path):
    frame = pd.DataFrame(MODEL, columns=HEADER.split(","))
    frame.to_excel(tmp_path / "t.xlsx", startrow=2)
    frame.to_json(tmp_path / "t.jsonl", orient="records", lines=True)
    pl.DataFrame(frame.to_dict("list")).write_parquet(tmp_path / "t.parquet")
    for name in ("t.xlsx", "t.jsonl", "t.parquet"):
        assert read_both(tmp_path / name) == MODEL


def test_two_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as writer:
        for sheet in ("north", "south"):
            pd.DataFrame(MODEL, columns=HEADER.split(",")).to_excel(writer, sheet_name=sheet)
    with pytest.raises(ValueError, match="north, south"):
        MDP.read(path)
    assert read_both(path, sheet="south") == MODEL


@pytest.mark.parametrize("read", [MDP.read, read_log])
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "Title\n\n" + CLEAN.replace("1250.5", "lots"), r"row 5, column 'cost'.*'lots'"),
        ("t.csv", CLEAN.replace("1250.5", ""), r"row 3, column 'cost'.*empty"),
        ("t.csv", CLEAN.replace("1250.5", "-inf"), r"row 3, column 'cost'.*finite"),
        ("t.csv", CLEAN.replace("1250.5", "1250,5"), r"row 3, column 6.* 6 cells"),
        ("t.csv", CLEAN.replace("\n3,", "\nNA,"), r"row 4, column 'state'.*missing"),
        ("t.csv", CLEAN.replace("réparer", '"réparer'), "row 4: a quote"),
        ("t.csv", CLEAN + "Total,,,,1249\n", "row 5, column 'action'"),
        ("t.csv", CLEAN.replace("action", "move"), r"action column.*'state', 'move'"),
        ("t.csv", CLEAN.replace("cost", "cost,Cost"), "2 columns named 'cost'"),
        ("t.csv", CLEAN.replace("cost", "cost,reward"), "both cost and reward"),
        ("t.csv", SEMICOLONS.replace("-2", "2.5"), "row 4, column 'cost'.*decimal mark"),
        ("t.csv", "state;action;next_state;probability;cost\n1;a;1;1;1.250", "could be 1.250 or 1250"),
        ("t.csv", CLEAN.encode().replace(b"run,3", b"r\xffn,3"), r"row 3.*UTF-8"),
        ("t.csv", CLEAN.replace("run,3", "r\0n,3"), "row 3: a NUL byte"),
        ("t.csv", HEADER, "no rows"),
        ("t.csv", "", "no rows"),
        ("t.jsonl", json.dumps({"state": 1}) + "\n{oops", "row 2, column 2"),
        ("t.parquet", "PAR1 cut off", "readable Parquet"),
        ("t.xlsx", b"PK\x03\x04 cut off", "readable xlsx"),
    ],
)
def test_faults_are_named(tmp_path, read, name, content, message):
    (path := tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=message):
        read(path)


@pytest.mark.parametrize(("mark", "cost"), [(".", 1.25), (",", 1250)])
def test_the_decimal_mark_can_be_given(tmp_path, mark, cost):
    (path := tmp_path / "t.csv").write_text("state;action;next_state;cost\n1;a;1;1.250")
    assert TransitionLog.read(path, decimal=mark).costs.tolist() == [cost]


AWKWARD = [
    "=1+1",
    "+x",
    "-x",
    "@x",
    "007",
    "3",
    3,
    "1-2",
    "MAR1",
    "'q",
    " pad ",
    "a,b",
    "NA",
    "",
    "true",
    (1, "x"),
    2.5,
    10**17 + 1,
]


def ring(labels):
    return MDP.from_outcomes(
        labels, ["go"] * len(labels), labels[1:] + labels[:1], [1] * len(labels), range(len(labels))
    )


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".xlsx"])
def test_awkward_labels_survive_writing(tmp_path, suffix):
    ring(AWKWARD).write(path := tmp_path / f"m{suffix}")
    assert outcomes(MDP.read(path)) == outcomes(ring(AWKWARD))


@pytest.mark.parametrize("labels", [["3", "007"], [(0, 1), (2, 3)], [1, 10**17 + 1]])
def test_parquet_keeps_types(tmp_path, labels):
    ring(labels).write(path := tmp_path / "m.parquet")
    assert MDP.read(path).states == sorted(labels)


def test_written_labels_stay_text_in_a_spreadsheet(tmp_path):
    mdp = ring(["=1+1", "+x", "-x", "@x", "007", "1-2", "MAR1", "Milk 3.5%", "75%", "3", "'x", "a\x0bb"])
    for suffix in ("csv", "tsv", "jsonl", "xlsx"):
        mdp.write(path := tmp_path / f"m.{suffix}")
        assert outcomes(MDP.read(path)) == outcomes(mdp)
    names = {line.split(",")[0] for line in (tmp_path / "m.csv").read_text().split("\n")[1:-1]}
    assert {name[1:] for name in names if name[0] == "'"} >= {"=1+1", "+x", "-x", "@x", "3"}
    assert names >= {"1-2", "MAR1", "Milk 3.5%", "'x"}
    cells = openpyxl.load_workbook(tmp_path / "m.xlsx").active["A"]
    assert {cell.data_type for cell in cells} == {"s"} and "=1+1" in {cell.value for cell in cells}


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "xlsx"])
def test_names_for_people_come_back_as_typed(tmp_path, suffix):
    names = ["Salt & pepper", "Baker's yeast", "Milk 3.5%", "85123A", "007", "1.10", "NA", "-5", 1001, "=1+1"]
    write_table(path := tmp_path / f"o.{suffix}", {"item": (np.arange(10), Labels(names))}, for_people=True)
    if suffix == "xlsx":
        found = [cell.value for cell in openpyxl.load_workbook(path).active["A"]][1:]
    else:
        read = {
            "csv": lambda p: pl.read_csv(p, infer_schema=False),
            "jsonl": pl.read_ndjson,
            "parquet": pl.read_parquet,
        }
        found = read[suffix](path)["item"].to_list()
    assert found == [*map(str, names[:-1]), "'=1+1" if suffix == "csv" else "=1+1"]


def test_decimal_commas_in_one_column_of_a_tsv_settle_the_next(tmp_path):
    (path := tmp_path / "t.tsv").write_text(
        "state\taction\tnext_state\tprobability\tcost\n1\ta\t1\t0,5\t1.250\n1\ta\t1\t0,5\t2"
    )
    assert [row[4] for row in outcomes(MDP.read(path))] == [1250, 2]


@pytest.mark.parametrize("name", [None, "when"])
def test_an_index_of_dates_orders_a_log(name):
    frame = pd.DataFrame(
        {"state": [0, 1] * 3, "action": 0, "cost": range(6)}, pd.date_range("2020", periods=6, name=name)
    )
    assert TransitionLog.from_frame(frame.iloc[[3, 0, 5, 1, 4, 2]]).costs.tolist() == [0, 1, 2, 3, 4]


def test_the_levels_of_an_index_are_columns():
    columns = {"episode": [0, 0, 0, 1, 1, 1], "step": [0, 1, 2] * 2, "state": [0, 1] * 3, "action": 0, "cost": range(6)}
    assert TransitionLog.from_frame(pd.DataFrame(columns).set_index(["episode", "step"])).costs.tolist() == [0, 1, 3, 4]


def test_one_value_is_no_column():
    with pytest.raises(TypeError, match="'terminated'"):
        TransitionLog.from_frame({"state": [0, 1], "action": [0, 0], "cost": [1, 2], "terminated": True})


def test_a_stray_byte_is_put_to_its_row(tmp_path):
    (path := tmp_path / "t.csv").write_bytes("state,action,cost\né,a,1\n".encode() + "é,a,1\n".encode("cp1252"))
    with pytest.raises(ValueError, match=r"row 3.*encoding="):
        TransitionLog.read(path)


def test_a_field_of_json_lines_may_change_its_spelling(tmp_path):
    first = '{"state": 0, "action": "run", "cost": 1, "next_state": 1}\n'
    (path := tmp_path / "log.jsonl").write_text(first + '{"State": 1, "Action": "fix", "Cost": 5, "Next State": 0}\n')
    log = TransitionLog.read(path)
    assert (list(log.states), list(log.costs), list(log.next_states)) == ([0, 1], [1, 5], [1, 0])
    path.write_text(first + '{"state": 1, "action": "fix", "cost": 5, "Cost": 6, "next_state": 0}\n')
    with pytest.raises(ValueError, match="cost, Cost"):
        TransitionLog.read(path)
