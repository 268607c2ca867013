"""Which column of a table plays which role."""

import re
from collections.abc import Iterable, Mapping, Sequence

from risk_agents._checks import one_of
from risk_agents._types import ColumnNames

NUMBER_ROLES = ("cost", "reward", "probability", "value")  # only these can show the file's decimal mark
_OPTIONAL_ROLES = ("time", "terminated", "truncated", "probability")  # an empty name says that there is no such column
KEY_ROLES = ("state", "action")  # every row of data has these


def header_key(name: object) -> str:
    """The form in which names are compared, so that `Next State`, `next_state` and `nextState` are one."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


class Roles:
    """The names under which to look for each role's column.

    Args:
        usual: For each role, the names to try in turn if the user chose none.
        chosen: The user's own names, by role.
        watched: Columns to load although they have no role. None loads all.
    """

    def __init__(
        self, usual: Mapping[str, Sequence[str]], chosen: ColumnNames | None = None, watched: Iterable[str] | None = ()
    ) -> None:
        self.usual = usual
        self.chosen = {
            one_of("column role", role, usual): _as_names(role, names) for role, names in (chosen or {}).items()
        }
        self.taken = {header_key(name) for names in self.chosen.values() for name in names}  # by the user
        self.keys = self.taken | {header_key(name) for names in usual.values() for name in names}
        self._wanted = None if watched is None else self.keys | set(map(header_key, watched))

    def wants(self, name: object) -> bool:
        """Whether to load the column with this name."""
        return self._wanted is None or header_key(name) in self._wanted


def _as_names(role: str, names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    listed = list(names) if isinstance(names, list | tuple) else [str(names)]
    return [] if role in _OPTIONAL_ROLES and listed == [""] else listed


def how_to_name(role: str) -> str:
    """The end of an error message that says how to choose a role's column."""
    return f"name the one to use with columns={{{role!r}: NAME}} (--column {role}=NAME)."
