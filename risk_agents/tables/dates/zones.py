"""Cutting the offset from UTC off a written time. dateutil would apply it, and after "GMT" with the wrong sign."""

import re

# Hours ahead of UTC. Other abbreviations count as 0: what matters is that summer differs from winter.
ZONES = {
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AST": -4, "ADT": -3},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2},
    **{"EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_CLOCK = r"(?:\d:\d\d(?::\d\d)?|T\d\d(?:\d\d){0,2})(?:[.,]\d+)?(?: ?[AaPp]\.?[Mm]\.?)?"
_NAME = r"(?![AP]M\b)[A-Z]{2,5}"
_ZONED = re.compile(
    rf"(?P<head>\d{{4}}-\d\d-\d\d(?=Z$|[+-]\d\d:\d\d$)|.*?(?:{_CLOCK}|(?= (?:GMT|UTC))))(?![\d:])"
    rf" *(?P<name>Z|{_NAME})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    rf"(?: {_NAME}| ?\(.*\)| ?\[.*\]| [A-Za-z]+/[A-Za-z_/]+)?(?P<year> \d{{4}})?"
)


def without_zone(cell: str) -> tuple[str, int]:
    """The time as the wall clock shows it, and the minutes by which that is ahead of UTC."""
    if not (found := _ZONED.fullmatch(cell)):
        return cell, 0
    minutes = 60 * ZONES.get(found["name"], 0)
    if found["sign"]:
        minutes = int(f"{found['sign']}1") * (60 * int(found["hours"]) + int(found["minutes"] or 0))
    return found["head"] + (found["year"] or ""), minutes
