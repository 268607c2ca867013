"""The ways in which people write a number."""

import re
from decimal import Decimal
from typing import NamedTuple

_FULL_WIDTH = {0x3000: 0x20} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SIGNS = "$\u00a2-\u00a5\u058f\u060b\u09f3\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\uffe6\u5186\u5143"
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|KRW|kr\\.?|z\u0142|K\u010d"
_CURRENCY = rf"[A-Z]{{0,2}}[{_SIGNS}]|{_CODES}"
_CURRENCY_AT_AN_END = re.compile(rf"^([(+-]? *)({_CURRENCY}) *|()(?<=[\d)-]) *({_CURRENCY})(?=\)?$)")
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|\u221e)", re.IGNORECASE)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d{{1,4}})?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Amount(NamedTuple):
    readings: dict[str, Decimal]  # by decimal mark; none if the text is no number
    currency: str = ""


def tidy(text: str) -> str:
    return re.sub("[\u00a0\u202f\u2009]", " ", text).replace("\u2212", "-").strip(" \t\r\n\u200b\ufeff")


def narrow(text: str) -> str:
    """Full-width characters as ASCII. Unicode's own folding would also turn 10\u00b2 into 102."""
    return text if text.isascii() else text.translate(_FULL_WIDTH).strip()


def readings_of(text: str) -> dict[str, Decimal]:
    """A bare number's value under each decimal mark that fits it."""
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    return {mark: Decimal(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")) for mark in marks}


def amount_of(cell: str) -> Amount:
    """A number that may carry a currency or a percent sign, and an accountant's brackets or trailing minus."""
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
