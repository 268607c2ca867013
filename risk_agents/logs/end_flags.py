"""Columns that may mark the end of an episode. They could mean termination or a time-out, so none is guessed at."""

import itertools

from risk_agents._checks import warn
from risk_agents.tables.roles import header_key
from risk_agents.tables.table import Table

_TIME_OUTS = ("truncated", "truncation", "truncate", "trunc", "timeout", "timedout", "timelimittruncated")
_ENDS = (
    *("done", "terminal", "terminated", "termination", "terminate", "term", "absorbing", "gameover", "finished"),
    *("end", "ended", "last", "final", "over", "reset", "eoe", "endofepisode", "endepisode"),
)


def _spellings(words: tuple[str, ...]) -> set[str]:
    prefixes, suffixes = ("", "is", "has", "ep", "episode", "isepisode", "next"), ("", "s", "flag", "step", "state")
    return set(map("".join, itertools.product(prefixes, words, suffixes)))


_TIME_OUT_NAMES = _spellings(_TIME_OUTS)
END_NAMES = _TIME_OUT_NAMES | _spellings(_ENDS)


def warn_of_unread_ends(table: Table) -> None:
    for place in table.unclaimed(END_NAMES):
        name = table.header[place]
        is_time_out = header_key(name) in _TIME_OUT_NAMES
        if table.has("terminated") and (table.has("truncated") or not is_time_out):
            continue
        if (is_time_out and table.has("truncated")) or not table.holds_flags(place):
            continue
        warn(
            f"{table.source}: the column {name!r} is not read. If it marks the end of an episode, name it with "
            f"columns={{'terminated': {name!r}}} (--column terminated={name}), or as truncated for a time-out."
        )
        return
