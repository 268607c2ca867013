"""Tables as people save them. These modules load Polars, so the core imports them late."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")


class _DataFrame(Protocol):
    """A pandas or Polars frame. A protocol names both without importing either."""

    def head(self) -> object: ...


Frame: TypeAlias = _DataFrame | Mapping[Any, Any]  # or a dict of columns
