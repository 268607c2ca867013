"""Tables as people save them. These modules load Polars, so the core imports them late."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")


class _DataFrame(Protocol):
    """Of pandas or Polars, told without importing either."""

    def head(self) -> Any: ...


Frame: TypeAlias = _DataFrame | Mapping[Any, Any]  # or a dict of columns
