"""Type names that the whole package shares."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
FilePath: TypeAlias = str | PathLike[str]
ColumnNames: TypeAlias = Mapping[str, str | Sequence[str]]  # by role
Gamma: TypeAlias = float | str | None  # a discount, "average", or None to follow the task
Label: TypeAlias = Any  # the user's name for a state or an action: anything hashable
