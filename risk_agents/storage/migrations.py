"""The steps that bring an agent's file from each format to the next. Files of every format stay in tests/stored."""

from typing import Any

import numpy as np


def _from_format_1(fields: dict[str, Any], arrays: dict[str, Any]) -> None:
    fields["costs"], fields["risk"]["wide_values"] = {}, None
    arrays["table.best_only"] = np.array([False])
    if fields["settings"].get("tol") == 1e-8:  # the default of format 1
        fields["settings"]["tol"] = None
    spaces = list(fields["spaces"] or ())
    while spaces:
        space = spaces.pop()
        space["dtype"] = "int8" if space["binary"] else "int64"
        spaces += space["parts"]


def _from_format_2(fields: dict[str, Any], arrays: dict[str, Any]) -> None:
    if fields["agent"] == "model-based":
        fields["settings"]["pessimism"] = 0


def _from_format_3(fields: dict[str, Any], arrays: dict[str, Any]) -> None:
    if fields.get("tally"):
        arrays["tally.flags"] = np.broadcast_to(np.int8(0), arrays["tally.counts"].shape)
    if fields.get("table"):
        shape, arrays["table.is_relative"] = arrays["table.q"].shape, np.array([True])
        arrays["table.starts"], arrays["table.thresholds"] = np.broadcast_to(0.0, shape[:1]), np.zeros((*shape, 0))


def _from_format_4(fields: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Up to format 4, an agent without gamma learned the average risk, whatever the task."""
    fields["settings"]["gamma"] = fields["settings"].get("gamma") or "average"
    fields["costs"].pop("episodic", None)


MIGRATIONS = [_from_format_1, _from_format_2, _from_format_3, _from_format_4]
FORMAT = len(MIGRATIONS) + 1
