"""How numbers and labels are spelled in a cell of text, both ways."""

import ast
import re
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal

from risk_agents._types import Label
from risk_agents.tables.labels import plain

MISSING_MARKS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "?", "\\n"])


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# Leading zeros, or an exponent without its sign, mark a code such as 007 or 12E3.
_CODE = re.compile(r"[+-]?0\d.*|\d+[eE]\d+")
_SAFE_TEXT = re.compile(r"[^\W\d_][\w .,/()-]*")
_DATE_LIKE = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]*\d.*", re.IGNORECASE)
_BOOLEANS = {"true": True, "false": False}


def tidy(text: str) -> str:
    return re.sub("[\u00a0\u202f\u2009]", " ", text).replace("\u2212", "-").strip(" \t\r\n\u200b\ufeff")


@dataclass
class Spelling:
    """What a file has shown of its decimal mark. `1.234` alone could be near one or above a thousand."""

    usual: str = "."  # the mark that goes with the file's delimiter
    given: str | None = None  # the user's word
    shown: dict[str, str] = field(default_factory=dict)  # by column

    @property
    def points_are_decimal(self) -> bool:
        """Whether nothing so far suggests that a point groups thousands."""
        return (self.given or self.usual) == "." and "," not in self.shown.values()

    def observe(self, column: str, cells: list[str]) -> None:
        """Note the mark of the first cell that can be read only one way."""
        if self.given or column in self.shown:
            return
        for cell in cells:
            if "." in cell or "," in cell:
                marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(tidy(cell).rstrip(" %"))]
                if len(marks) == 1:
                    self.shown[column] = marks[0]
                    return

    def number(self, column: str, cell: str) -> Decimal:
        text = tidy(cell)
        if text.endswith("%"):
            return self.number(column, text[:-1]) / 100
        readings = {
            mark: Decimal(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
            for mark, pattern in _NUMBER.items()
            if pattern.fullmatch(text)
        }
        if not readings:
            raise ValueError(f"{cell!r} is not a number" if text else "the cell is empty")
        if len(readings) == 2 and readings["."] == readings[","]:
            return readings["."]
        mark = self.given or self.shown.get(column)
        if mark is None and len(readings) == 1:
            return next(iter(readings.values()))
        mark = mark or next(iter(self.shown.values()), self.usual if self.usual in text else None)
        if mark is None:
            raise ValueError(
                f"{cell!r} could be {readings['.']} or {readings[',']}; "
                "name the decimal mark with decimal='.' or decimal=',' (--decimal)"
            )
        if mark not in readings:
            raise ValueError(f"{cell!r} does not use the column's decimal mark {mark!r}")
        return readings[mark]

    def label(self, column: str, cell: str) -> Label:
        """`3.0` is 3 and `(1, 2)` a tuple. A leading apostrophe keeps the rest as text."""
        if cell.startswith("'"):
            return cell[1:]
        text = tidy(cell)
        if any(pattern.fullmatch(text) for pattern in _NUMBER.values()) and not _CODE.fullmatch(text):
            value = self.number(column, text)
            return int(value) if value.adjusted() < 100 and value == int(value) else float(value)
        if text[:1] + text[-1:] in ("()", "[]"):
            try:
                parsed = plain(ast.literal_eval(text))
            except (ValueError, SyntaxError, TypeError):
                return text
            return parsed if isinstance(parsed, tuple) else text
        return _BOOLEANS.get(text.lower(), unicodedata.normalize("NFC", text)) if text else None


def spell(label: Label) -> str:
    """A label as a cell that reads back the same, and that no spreadsheet runs or turns into a date."""
    if isinstance(label, int | float | tuple):
        return repr(label)
    text = str(label)
    special = text.lower() in MISSING_MARKS or text.lower() in _BOOLEANS or _DATE_LIKE.fullmatch(text)
    return (
        text
        if _SAFE_TEXT.fullmatch(text) and text == unicodedata.normalize("NFC", text.strip()) and not special
        else f"'{text}"
    )
