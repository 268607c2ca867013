"""Rows that are no data: text below the table, units under the header, and totals.

Text below the table is dropped. Units and totals are refused, since a guess could drop a real record.
"""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from risk_agents._types import Floats
from risk_agents.tables.roles import KEY_ROLES, NUMBER_ROLES
from risk_agents.tables.spelling import BROKEN, TYPED, amount_of
from risk_agents.tables.table import Table

_PROSE = re.compile(r"\S+(?: +\S+){3}|[^\W\d]: ")  # four words, or a word and a colon
# These words suggest a total, but could also name a state.
_MAYBE_TOTAL = re.compile(
    r"(grand |sub-? ?)?tota(ls?|le|al|ux)\b.*|.* total|sum|summe|somme|suma|gesamt\w*|"
    r"average|\u5408\u8a08|\u603b\u8ba1",
    re.IGNORECASE,
)
# In a history, these words need no other evidence.
_SURELY_TOTAL = r"(?i)^\s*((grand |sub-? ?)?totals?|sum|summe|gesamt)\s*:?\s*$"
_ROW_OF_TOTALS = "this is a row of totals, not of data; remove it"


def end_of_data(frame: pl.DataFrame) -> int:
    """The row at which notes below the table begin. Notes are sentences, or lone cells after an empty row."""
    end = frame.height
    has_lone_cells = False  # between this row and `end`
    for index in reversed(range(frame.height)):
        first, *others = cells = _cells(frame, index)
        if not any(cells):
            end, has_lone_cells = index, False
        elif first[:1].isdigit() or any(map(_is_number, cells)) or (others and all(cells)):
            break
        elif _PROSE.search(first):
            end = end if has_lone_cells else index
        elif others and not any(others):
            has_lone_cells = True
        else:
            break
    return end


def refuse_stray_rows(table: Table, frame: pl.DataFrame) -> None:
    """Raise for a row of units or of totals in a batch of a text format. `frame` holds all its columns, as text."""
    numbers = table.first_places(NUMBER_ROLES)
    keys = table.first_places(KEY_ROLES)
    if not keys and "value" in numbers:
        keys = table.first_places(["time"])
    if not len(table) or not keys:
        return
    if len(table) > 1 and (role := _role_with_a_unit(frame, keys, numbers)):
        cell = _cells(frame, 0)[numbers[role]]
        raise table.error(0, role, f"{cell!r} is not a number. Correct it, or if this is a row of units, remove that")
    lacks_a_key = frame.select(pl.any_horizontal(pl.nth(i).fill_null("") == "" for i in keys.values())).to_series()
    for index in [*lacks_a_key.arg_true()[:3], len(table) - 1]:
        cells = _cells(frame, index)
        empty_keys = [role for role, place in keys.items() if not cells[place]]
        if _is_total(frame, index, len(empty_keys), len(keys), numbers):
            raise table.error(index, (empty_keys or list(keys))[0], _ROW_OF_TOTALS)


def refuse_labelled_totals(table: Table, places: Iterable[int]) -> None:
    """Raise if one of these columns calls some rows, but not all, "Total" or the like."""
    for place in places:
        head = table.preview(place)
        if head.dtype != pl.String or not len(head):
            continue
        is_total = table.series(place).str.contains(_SURELY_TOTAL).fill_null(False)
        if is_total.any() and not is_total.all():
            problem = f"{_ROW_OF_TOTALS}, or pick rows with where= (--where). If it is a name, change it"
            raise table.error(int(is_total.arg_true()[0]), place, problem)


def refuse_unlabelled_total(table: Table, values: Floats, place: int) -> None:
    """Raise if the first or last row of `values` is the sum of the others. It is for rows without a date or name."""
    for index, others in ((-1, values[:-1]), (0, values[1:])):
        is_sum = np.isclose(values[index], np.nansum(others, axis=0), rtol=1e-4, atol=0).all()
        if is_sum and others.any(axis=1).sum() >= 4:
            raise table.error(index, place, f"the value is the sum of all the others, so {_ROW_OF_TOTALS}")


def _role_with_a_unit(frame: pl.DataFrame, keys: dict[str, int], numbers: dict[str, int]) -> str | None:
    """A role whose column has a word above its first number, if the whole first row looks like units."""
    first, second = _cells(frame, 0), _cells(frame, 1)
    cells = [first[place] for place in (*keys.values(), *numbers.values())]
    if any(_is_number(cell) or cell.startswith(BROKEN) for cell in cells):
        return None
    if "time" in keys and re.search(r"\d{2}", first[keys["time"]]):
        return None  # the row has a date, so its value is a code such as "Ice"
    if any(first[place] and (frame.to_series(place) == frame[0, place]).sum() > 1 for place in keys.values()):
        return None  # a label that comes again names something real
    return next((role for role, place in numbers.items() if first[place] and _is_number(second[place])), None)


def _is_total(frame: pl.DataFrame, index: int, n_empty_keys: int, n_keys: int, numbers: dict[str, int]) -> bool:
    cells = _cells(frame, index)
    lead = next(place for place, cell in enumerate(cells) if cell)
    if not _MAYBE_TOTAL.fullmatch(cells[lead].rstrip(": ")):
        is_last = 0 < index == frame.height - 1
        return is_last and n_empty_keys == n_keys and any(_is_number(cells[place]) for place in numbers.values())
    if n_empty_keys:
        return True
    # "total" can name a state, so a full row needs more evidence.
    if index < 2 or sum(column.eq(frame[index, lead]).sum() for column in frame) > 1:
        return False
    is_among_numbers = all(_is_number(cell or "") for cell in frame.to_series(lead)[:index].head(20))
    return is_among_numbers or any(_ends_in_its_sum(frame.to_series(place)) for place in numbers.values())


def _ends_in_its_sum(column: pl.Series) -> bool:
    values = column.str.strip_chars(f" {TYPED}").str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    return bool(values[-1] != 0 and np.isclose(values[:-1].sum(), values[-1], rtol=1e-3, atol=0))


def _cells(frame: pl.DataFrame, index: int) -> list[str]:
    return [(cell or "").strip() for cell in frame.row(index)]


def _is_number(cell: str) -> bool:
    return cell.startswith(TYPED) or bool(amount_of(cell).readings)
