"""Reading the text of a cell as a number or a label, and writing a label so that it reads back the same."""

import ast
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import polars as pl

from risk_agents._types import Label
from risk_agents.labels.values import plain

MISSING_MARKS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "?", "\\n"])
# The readers pass every cell on as text. Two of Unicode's noncharacters are prefixes for cells that were no text.
TYPED = "\ufdd0"  # a number that the format stored as a number
BROKEN = "\ufdd1"  # a spreadsheet cell without a value, followed by the reason

_FULL_WIDTH = {0x3000: 0x20} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SIGNS = "$\u00a2-\u00a5\u058f\u060b\u09f3\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\uffe6\u5186\u5143"
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|KRW|kr\\.?|z\u0142|K\u010d"
_CURRENCY = rf"[A-Z]{{0,2}}[{_SIGNS}]|{_CODES}"
_CURRENCY_AT_AN_END = re.compile(rf"^([(+-]? *)({_CURRENCY}) *|()(?<=[\d)-]) *({_CURRENCY})(?=\)?$)")
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|\u221e)", re.IGNORECASE)
_ERROR_VALUE = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|WERT!|BEZUG!|NV)|Err:5\d\d|#{5,}")
# Leading zeros, or an exponent without its sign, mark a code such as 007 or 12E3.
_CODE = re.compile(r"[+-]?0\d.*|\d+[eE]\d+")
_FORMULA = re.compile(r"\s*[=+@\uff1d\uff0b\uff20\uff0d-]|[\t\r]")
_NEGATIVE = re.compile(r"-(inf|[\d.]+([eE][+-]?\d+)?)")
_BOOLEANS = {"true": True, "false": False}
_ANY_MARK = "[.,\uff0e\uff0c]"
_AMBIGUOUS = rf"^\D*[1-9\uff11-\uff19]\d{{0,2}}{_ANY_MARK}\d{{3}}\D*$"  # such as 1.250
_NAME_THE_MARK = "name the decimal mark with decimal='.' or decimal=',' (--decimal)"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Matches a number with this decimal mark, whose digits may be grouped in threes or in the Indian way."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d{{1,4}})?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Amount(NamedTuple):
    readings: dict[str, Decimal]  # by decimal mark; none if the text is no number
    currency: str = ""


def tidy(text: str) -> str:
    """The text with ordinary spaces and minus signs, and without white space at its ends."""
    return re.sub("[\u00a0\u202f\u2009]", " ", text).replace("\u2212", "-").strip(" \t\r\n\u200b\ufeff")


def narrow(text: str) -> str:
    """The text with full-width characters as ASCII. Unicode's own folding would also turn 10\u00b2 into 102."""
    return text if text.isascii() else text.translate(_FULL_WIDTH).strip()


def readings_of(text: str) -> dict[str, Decimal]:
    """A bare number's value under each decimal mark that fits it. `1.250` has two readings, and a word has none."""
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    return {mark: Decimal(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")) for mark in marks}


def amount_of(cell: str) -> Amount:
    """Parse a number that may carry a currency or a percent sign, and an accountant's brackets or trailing minus."""
    text, currency = narrow(tidy(cell)), ""
    if infinite := _INFINITE.fullmatch(text):
        return Amount(dict.fromkeys(_NUMBER, Decimal(f"{infinite[1]}Infinity")))
    if found := _CURRENCY_AT_AN_END.search(text):
        currency = found[2] or found[4]
        text = text[: found.start()] + (found[1] or "").strip() + text[found.end() :]
        if text == "-":  # zero, in a spreadsheet's accounting format
            text = "0"
    if negative := re.fullmatch(r"\( *([^+-].*?) *\)|([^+-].*)-", text):
        text = "-" + (negative[1] or negative[2])
    if text.endswith("%") and not currency:
        return Amount({mark: value.scaleb(-2) for mark, value in readings_of(text[:-1].rstrip()).items()})
    return Amount(readings_of(text), currency)


def as_cell(value: object) -> str:
    """A typed value as a cell's text. A number gets the prefix `TYPED`, so that its decimal mark is never guessed."""
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        return f"{TYPED}{value}"
    return "" if value is None else str(value)


@dataclass
class Spelling:
    """Parses the cells of one file, and remembers what they have shown of its decimal mark.

    The mark must be learned from clear cases, since `1.234` alone could be near one or above a thousand.
    """

    delimiter: str = ","  # a comma also stands for the formats that have none
    given: str | None = None  # the user's decimal=
    _shown: dict[str, str] = field(default_factory=dict)  # the mark that each column of numbers has shown
    _assumed: dict[str, str] = field(default_factory=dict)  # the mark used for a column that has shown none
    _shown_by_labels: dict[str, str] = field(default_factory=dict)  # a label's mark counts for its column alone
    _currencies: dict[str, str] = field(default_factory=dict)
    _has_points: bool = False
    _comma_labels_are_numbers: bool | None = None

    @property
    def _usual_mark(self) -> str:
        return "," if self.delimiter == ";" else "."

    def _known_mark(self, column: str | None = None) -> str | None:
        return self.given or self._shown.get(column or "") or next(iter(self._shown.values()), None)

    def mark(self, column: str) -> str:
        """The column's decimal mark: as given, as shown by the file, or else the usual one for the delimiter."""
        return self._known_mark(column) or self._usual_mark

    def observe(self, columns: Mapping[str, pl.Series]) -> None:
        """Learn from a batch's columns of numbers. Raises if an earlier batch was read with another mark."""
        ambiguous = []
        for name, cells in columns.items():
            if self.given or name in self._shown:
                continue
            marked = cells.filter(cells.str.contains(_ANY_MARK) & ~cells.str.starts_with(TYPED))
            self._has_points |= bool(marked.str.contains(".", literal=True).any())
            is_ambiguous = marked.str.contains(_AMBIGUOUS)
            for cell in marked.filter(~is_ambiguous).head(100):
                if len(readings := amount_of(cell).readings) == 1:
                    self._shown[name] = next(iter(readings))
                    break
            if is_ambiguous.any():
                ambiguous.append(name)
        for name, mark in self._assumed.items():
            if self.mark(name) != mark:
                raise ValueError(f"the column {name!r} was read with {mark!r} until these rows; {_NAME_THE_MARK}")
        self._assumed |= {name: self.mark(name) for name in ambiguous}

    def observe_labels(self, column: str, cells: list[str]) -> None:
        """Learn a column's own decimal mark from its first label that can only be read in one way."""
        if column not in self._shown_by_labels:
            for cell in cells:
                if ("." in cell or "," in cell) and (mark := self._only_mark(narrow(tidy(cell)))):
                    self._shown_by_labels[column] = mark
                    return

    def number(self, column: str, cell: str) -> Decimal:
        """Parse a cell as a number. Raises if it is none, or if its mark or currency differs from the column's."""
        _refuse_broken(cell)
        if cell.startswith(TYPED):
            return Decimal(cell[1:])
        readings, currency = amount_of(cell)
        if not readings:
            raise ValueError(f"{cell!r} is not a number" if tidy(cell) else "the cell is empty")
        if currency and self._currencies.setdefault(column, currency) != currency:
            raise ValueError(f"{cell!r} is in another currency than the column's {self._currencies[column]}")
        mark = self.given or self._shown.get(column)
        if mark and mark not in readings:
            raise ValueError(f"{cell!r} does not use the column's decimal mark {mark!r}")
        return self._pick_reading(cell, readings, self._known_mark(column))

    def label(self, column: str, cell: str) -> Label:
        """Parse a cell as a label: `3.0` is 3, `(1, 2)` a tuple and an empty cell None. An apostrophe keeps it text."""
        if (text := unguarded(cell)) != cell:
            return text
        _refuse_broken(cell)
        if cell.startswith(TYPED):
            return _as_label(Decimal(cell[1:]))
        text = tidy(cell)
        digits = narrow(text)
        readings = {} if _CODE.fullmatch(digits) else readings_of(digits)
        if len(readings) == 2 or (readings and self._only_mark(digits)):
            own = self.given or self._shown_by_labels.get(column)
            mark = own or self._known_mark()
            # Costs such as 0,5 among commas do not prove that the label 1.250 means 1250.
            if not own and mark not in (None, self._usual_mark) and self._usual_mark in digits and len(readings) == 2:
                raise _ambiguity_error(cell, readings)
            return _as_label(self._pick_reading(cell, readings, mark))
        if text[:1] + text[-1:] in ("()", "[]"):
            try:
                parsed = plain(ast.literal_eval(text))
            except (ValueError, SyntaxError, TypeError):
                return text
            return parsed if isinstance(parsed, tuple) else text
        return _BOOLEANS.get(text.lower(), unicodedata.normalize("NFC", text)) if text else None

    def _only_mark(self, label: str) -> str | None:
        """The mark under which alone the label is a number. None if there is none, or if `1,5` is a name here."""
        marks = list(readings_of(label))
        if marks == ["."] and self.given != ",":
            return "."
        if marks != [","]:
            return None
        if self._comma_labels_are_numbers is None:  # settled once, so that all batches agree
            is_plausible = self.delimiter == ";" or (self.delimiter != "," and not self._has_points)
            known = self._known_mark()
            self._comma_labels_are_numbers = known == "," if known else is_plausible
        return "," if self._comma_labels_are_numbers else None

    def _pick_reading(self, cell: str, readings: dict[str, Decimal], mark: str | None) -> Decimal:
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if mark is None and self._usual_mark not in narrow(cell):
            raise _ambiguity_error(cell, readings)
        return readings[mark or self._usual_mark]


def _ambiguity_error(cell: str, readings: dict[str, Decimal]) -> ValueError:
    return ValueError(f"{cell!r} could be {readings['.']} or {readings[',']}; {_NAME_THE_MARK}")


def _refuse_broken(cell: str) -> None:
    if cell.startswith(BROKEN):
        raise ValueError(cell[1:])
    if _ERROR_VALUE.fullmatch(cell.strip()):
        raise ValueError(f"the value is missing: the cell holds the spreadsheet error {cell.strip()}")


def _as_label(value: Decimal) -> Label:
    is_whole = value.is_finite() and value.adjusted() < 100 and value == int(value)
    return int(value) if is_whole else float(value)


def spell(label: Label, reads_back: bool) -> str:
    """A label as a cell's text. With `reads_back`, text that would be read as something else gets an apostrophe."""
    if isinstance(label, tuple):
        return repr(_as_literal(label))
    text = str(label)
    if isinstance(label, int | float | Decimal) or not reads_back:
        return text
    with suppress(ValueError):
        is_special = text.lower() in MISSING_MARKS or readings_of(narrow(text)) or text.startswith("#")
        if not is_special and Spelling().label("", text) == text:
            return text
    return f"'{text}"


def guarded(cell: str) -> str:
    """The cell with a leading apostrophe, if a spreadsheet would otherwise run it as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell) else cell


def unguarded(cell: str) -> str:
    """The cell without its leading apostrophe, unless that is part of a name, as in 's-Hertogenbosch."""
    if not cell.startswith("'"):
        return cell
    rest = cell[1:]
    return cell if rest[0:1].isalpha() and spell(rest, reads_back=True) == rest else rest


def _as_literal(label: Label) -> Label:
    """The label in types whose `repr` can be read by `ast.literal_eval`."""
    if isinstance(label, tuple):
        return tuple(map(_as_literal, label))
    if isinstance(label, Decimal):
        return float(label)
    return label if isinstance(label, int | float | str) else str(label)
