"""Opening pickles whose attributes have since been renamed. `_former_paths` does the same for modules and classes."""

from collections.abc import Callable
from typing import Any


def renaming(**new_names: str) -> Callable[[Any, dict[str, Any]], None]:
    """A `__setstate__`, from keywords `former_name="name"`."""
    return lambda self, state: vars(self).update({new_names.get(name, name): value for name, value in state.items()})
