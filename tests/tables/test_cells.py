"""What a cell means, and the files that hold cells."""

import json
import zipfile

import openpyxl
import pandas as pd
import polars as pl
import pytest
from xopen import xopen

from helpers import outcomes, records
from risk_agents import MDP, TransitionLog
from risk_agents.tables import text

pytestmark = pytest.mark.filterwarnings("error::risk_agents.RiskAgentsWarning")
HEADER = ["state", "action", "cost", "next_state"]
CSV = b"state,action,cost,next_state\n0,a,1.5,1\n1,b,2,0\n"
RECORDS = [(0, "a", 1.5, 1), (1, "b", 2, 0)]


def written(folder, suffix, rows, header=HEADER, delimiter=","):
    path = folder / f"t{suffix}"
    if suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in (header, *rows):
            book.active.append(row)
        book.save(path)
    elif suffix == ".jsonl":
        path.write_text("\n".join(json.dumps(dict(zip(header, row, strict=True))) for row in rows))
    else:
        pd.DataFrame(rows, columns=header, dtype=object).to_csv(path, index=False, sep=delimiter)
    return path


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("suffix", [".xlsx", ".jsonl"])
def test_typed_numbers_are_never_guessed_at(tmp_path, suffix, decimal):
    other = "0.5" if decimal == "." else "0,5"
    path = written(tmp_path, suffix, [[2.125, "x", 1.125, 2.125], [2.125, "x", other, 2.125]])
    assert records(TransitionLog.read(path, decimal=decimal)) == [(2.125, "x", 1.125, 2.125), (2.125, "x", 0.5, 2.125)]


def test_nor_in_a_frame_of_objects():
    assert TransitionLog([0, 0], [0, 0], [1.125, "0,5"], [0, 0]).costs.tolist() == [1.125, 0.5]


@pytest.mark.parametrize(("suffix", "delimiter"), [(".csv", ","), (".tsv", "\t"), (".xlsx", ""), (".jsonl", "")])
def test_labels_never_set_the_decimal_mark(tmp_path, suffix, delimiter):
    rows = [["1,1", "x", 1.125, "1,10"], ["1,10", "x", 2, "1,1"]]
    assert records(TransitionLog.read(written(tmp_path, suffix, rows, delimiter=delimiter))) == list(map(tuple, rows))


def test_labels_follow_the_files_decimal_mark(tmp_path):
    path = written(tmp_path, ".csv", [["1,5", "x", "1,125", "1,5"]], delimiter=";")
    assert records(TransitionLog.read(path)) == [(1.5, "x", 1.125, 1.5)]


def test_a_mark_that_shows_only_in_a_later_batch_is_not_missed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_SIZE", 40)
    path = written(tmp_path, ".tsv", [[0, 0, "1.250", 0]] * 20 + [[0, 0, "0,5", 0]], delimiter="\t")
    with pytest.raises(ValueError, match="decimal mark"):
        TransitionLog.read(path)
    assert TransitionLog.read(path, decimal=",").costs[[0, -1]].tolist() == [1250, 0.5]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,250.50", "-$3.00", "$-4", "($5.00)", "$(6)", " $ -   ", "7"], [1250.5, -3, -4, -5, -6, 0, 7]),
        (["1.250,50 €", "-3,00\u00a0€", "(4,00 €)", "5,00- €"], [1250.5, -3, -4, -5]),
        (["EUR 12.50", "EUR (3)"], [12.5, -3]),
        (["R$ 1,5"], [1.5]),
        (["(3)", "(2.5%)", "4-", "1,23,456.5"], [-3, -0.025, -4, 123456.5]),
        (["\uff11\uff12\uff0e\uff15", "\uff0d\uff13"], [12.5, -3]),
    ],
)
def test_amounts(tmp_path, cells, values):
    assert TransitionLog.read(written(tmp_path, ".csv", [[0, 0, x, 0] for x in cells])).costs.tolist() == values


@pytest.mark.parametrize(
    ("cell", "message"),
    [("€2", "another currency"), *((x, "not a number") for x in ("(-3)", "10²", "$2%", "$$2", "-2-", "$2k", "(3"))],
)
def test_doubtful_amounts(tmp_path, cell, message):
    with pytest.raises(ValueError, match=f"row 3, column 'cost'.*{message}"):
        TransitionLog.read(written(tmp_path, ".csv", [[0, 0, "$1", 0], [0, 0, cell, 0]]))


@pytest.mark.parametrize(
    ("suffix", "row", "message"),
    [
        (".xlsx", [1, 0, 1, "#DIV/0!"], "row 3, column 'next_state'.*error #DIV/0!"),
        (".xlsx", [1, 0, "#REF!", 1], "row 3, column 'cost'.*error #REF!"),
        (".csv", [1, "#NAME?", 1, 1], "row 3, column 'action'.*error #NAME"),
        (".xlsx", ["=D2", "=B2", "=C2*50", "=A2"], r"row 3, column 'state'.*formula"),
    ],
)
def test_cells_without_a_value(tmp_path, suffix, row, message):
    with pytest.raises(ValueError, match=message):
        TransitionLog.read(written(tmp_path, suffix, [[1, 0, 2, 1], row, [1, 0, 2, 1]]))


def test_they_do_no_harm_in_a_column_that_is_not_read(tmp_path):
    path = written(tmp_path, ".xlsx", [[*RECORDS[0], "#N/A"], [*RECORDS[1], "=A1"]], [*HEADER, "note"])
    assert records(TransitionLog.read(path)) == RECORDS


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["", "", "EUR", ""], *RECORDS], r"row 2.*units"),
        ([["[-]", "[-]", "[$/month]", "[-]"], *RECORDS], r"row 2.*units"),
        ([*RECORDS, ["Total", "", 3.5, ""]], r"row 4.*totals"),
        ([*RECORDS, ["", "", 3.5, ""]], r"row 4.*totals"),
        ([*RECORDS, ["Sum:", 0, 3.5, 1]], r"row 4.*totals"),
        ([RECORDS[0], ["Subtotal", "", 1.5, ""], RECORDS[1]], r"row 3.*totals"),
    ],
)
def test_rows_of_units_or_totals(tmp_path, suffix, rows, message):
    with pytest.raises(ValueError, match=message):
        TransitionLog.read(written(tmp_path, suffix, rows))


def test_a_state_may_be_called_total(tmp_path):
    rows = [("none", "a", 1, "part"), ("part", "a", 2, "total"), ("total", "a", 3, "none")]
    assert records(TransitionLog.read(written(tmp_path, ".csv", rows))) == rows


def test_several_models_in_one_file(tmp_path):
    header = ["idstatefrom", "idaction", "idstateto", "idoutcome", "probability", "reward"]
    with pytest.raises(ValueError, match=r"idoutcome.* 2\b"):
        MDP.read(written(tmp_path, ".csv", [[1, 1, 1, 0, 1, 5], [1, 1, 1, 1, 1, 7]], header))
    numbered = written(tmp_path, ".csv", [[1, 1, 1, 0, 0.5, 5], [1, 1, 1, 1, 0.5, 7]], header)
    assert len(outcomes(MDP.read(numbered))) == 2


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("packing", [".gz", ".bz2", ".xz", ".zst", ".zip"])
@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".xlsx"])
def test_compressed_tables(tmp_path, suffix, packing):
    content, path = written(tmp_path, suffix, RECORDS).read_bytes(), tmp_path / f"log{suffix}{packing}"
    if packing == ".zip":
        zipped(path, {f"data/log{suffix}": content, f"__MACOSX/._log{suffix}": b"", "README": b""})
    else:
        with xopen(path, "wb", threads=0) as file:
            file.write(content)
    assert records(TransitionLog.read(path)) == RECORDS
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{path.name} is .*cannot be unpacked"):
        TransitionLog.read(path)


def test_the_content_decides_whether_a_file_is_compressed(tmp_path):
    (plain := tmp_path / "plain.csv.gz").write_bytes(CSV)
    with xopen(packed := tmp_path / "packed.csv", "wb", format="gz", threads=0) as file:
        file.write(CSV)
    assert records(TransitionLog.read(plain)) == records(TransitionLog.read(packed)) == RECORDS


def test_archives_that_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"holds a\.csv, b\.csv"):
        TransitionLog.read(zipped(tmp_path / "two.zip", {"a.csv": CSV, "b.csv": CSV}))
    with pytest.raises(ValueError, match=r"bad\.zip, row 2, column 'cost'"):
        TransitionLog.read(zipped(tmp_path / "bad.zip", {"a.csv": CSV.replace(b"1.5", b"x")}))
    monkeypatch.setattr(text, "MOST_UNPACKED_BYTES", 10)
    with pytest.raises(ValueError, match=r"\b10 bytes"):
        TransitionLog.read(zipped(tmp_path / "big.zip", {"a.csv": CSV}))


def test_a_damaged_or_swollen_workbook(tmp_path):
    path = written(tmp_path, ".xlsx", RECORDS * 20)
    whole, refused = path.read_bytes(), 0
    for at in range(4, len(whole), 37):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert records(TransitionLog.read(path)) == RECORDS * 20
        except ValueError:
            refused += 1
    assert refused > 10
    with pytest.raises(ValueError, match="past its limit"):
        TransitionLog.read(zipped(path, {"[Content_Types].xml": b" " * 20_000_000}))


def test_parquet_folders(tmp_path):
    frame = pl.DataFrame(RECORDS * 6, HEADER, orient="row").with_row_index("time")
    (parts := tmp_path / "parts").mkdir()
    for number, row in enumerate(frame.drop("time").iter_slices(1)):
        row.write_parquet(parts / f"part-{number}.parquet")
    (parts / "_SUCCESS").touch()
    assert records(TransitionLog.read(parts)) == RECORDS * 6
    frame.write_parquet(tmp_path / "timed", partition_by="action")
    assert records(TransitionLog.read(tmp_path / "timed")) == RECORDS * 6
    frame.drop("time", "next_state").write_parquet(tmp_path / "lost", partition_by="action")
    with pytest.raises(ValueError, match=r"folder.*order"):
        TransitionLog.read(tmp_path / "lost")
    (empty := tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match=r"folder.*Parquet"):
        TransitionLog.read(empty)


def test_costs_with_an_unusual_mark_do_not_make_a_label_a_thousand(tmp_path):
    path = written(tmp_path, ".csv", [["0.5", "x", "0,1", "1.125"]])
    with pytest.raises(ValueError, match=r"1\.125.* 1125"):
        TransitionLog.read(path)
