"""Whatever the dialect, a table reads back the same or raises; it never gives other numbers."""

import csv
import gzip
import io
import json
from unittest import mock

import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import records
from risk_agents import TransitionLog
from risk_agents.tables import text

HEADER = ["state", "action", "cost", "next_state"]
WIDE = str.maketrans("0123456789", "".join(map(chr, range(0xFF10, 0xFF1A))))
STATES = st.sampled_from([[0, 1, 17, 1250], [0.5, 1.125, 2.25], ["low", "größer", "a b", 'say "x"', "a;b"]])
# With up to three decimals, which is where a mark can be mistaken.
COSTS = st.builds(lambda n, places: n / 10**places, st.integers(-(10**7), 10**7), st.integers(0, 3))
DIALECTS = st.fixed_dictionaries(
    {
        "format": st.sampled_from([",", ";", "\t", "|", "xlsx", "jsonl", "parquet"]),
        "decimal": st.sampled_from(".,"),
        "group": st.sampled_from(["", "other mark", " ", "\u00a0", "'"]),
        "currency": st.sampled_from(["{}", "${}", "{} €", "CHF {}"]),
        "negative": st.sampled_from(["-{}", "({})", "\u2212{}"]),
        "wide": st.booleans(),
        "typed": st.booleans(),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "title": st.booleans(),
        "gzip": st.booleans(),
        "tell": st.booleans(),
        "block": st.sampled_from([70, 1 << 20]),
    }
)


@st.composite
def tables(draw):
    states = st.sampled_from(draw(STATES))
    return draw(st.lists(st.tuples(states, st.sampled_from(["run", "fix"]), COSTS, states), min_size=1, max_size=8))


def usual_mark(dialect):
    return "," if dialect["format"] == ";" else "."


def as_text(row, dialect):
    decimal, group = dialect["decimal"], dialect["group"]
    if group == "other mark":
        # Where the usual decimal mark groups digits instead, `1.250` is a valid spelling of two different tables.
        group = {".": ",", ",": "."}[decimal] if decimal == usual_mark(dialect) or dialect["tell"] else ""
    digits = f"{abs(row[2]):,}".removesuffix(".0").translate({ord(","): group, ord("."): decimal})
    cost = dialect["currency"].format(digits.translate(WIDE) if dialect["wide"] else digits)
    # A label such as 0,5 is a number only in a file that is known to have decimal commas.
    mark = decimal if dialect["format"] == ";" or dialect["tell"] else "."
    state, following = (str(x).replace(".", mark) for x in (row[0], row[3]))
    return [state, row[1], dialect["negative"].format(cost) if row[2] < 0 else cost, following]


def write(folder, rows, dialect):
    kind, buffer = dialect["format"], io.BytesIO()
    cells = rows if dialect["typed"] and kind in ("xlsx", "jsonl") else [as_text(row, dialect) for row in rows]
    top = [["Pumps 1,5"], [], HEADER] if dialect["title"] else [HEADER]
    if kind == "parquet":
        pl.DataFrame(rows, HEADER, orient="row").write_parquet(buffer)
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for row in (*top, *cells):
            book.active.append(row)
        book.save(buffer)
    else:
        page = io.StringIO()
        if kind == "jsonl":
            page.writelines(json.dumps(dict(zip(HEADER, row, strict=True))) + dialect["newline"] for row in cells)
        else:
            csv.writer(page, delimiter=kind, quoting=dialect["quoting"], lineterminator=dialect["newline"]).writerows(
                [*top, *cells]
            )
        buffer.write(page.getvalue().encode(dialect["encoding"]))
    path = folder / f"t.{kind if len(kind) > 1 else 'csv'}{'.gz' * dialect['gzip']}"
    path.write_bytes(gzip.compress(buffer.getvalue()) if dialect["gzip"] else buffer.getvalue())
    return path


@pytest.mark.slow
@settings(max_examples=1000)
@given(rows=tables(), dialect=DIALECTS)
def test_the_same_table_or_an_error(tmp_path_factory, rows, dialect):
    path = write(tmp_path_factory.getbasetemp(), rows, dialect)
    with mock.patch.object(text, "_BLOCK_SIZE", dialect["block"]):
        try:
            found = records(TransitionLog.read(path, decimal=dialect["decimal"] if dialect["tell"] else None))
        except ValueError as error:
            assert not dialect["tell"] and "decimal mark" in str(error)
        else:
            assert found == rows
