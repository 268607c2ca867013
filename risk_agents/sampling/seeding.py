"""The global random generators, from which many hand-written environments and Stable-Baselines3's models draw."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


def seed_globals(seed: int) -> None:
    """NumPy's, Python's, and torch's if the user has loaded it."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Afterwards they are as they were found."""
    torch = sys.modules.get("torch")
    numpys, pythons = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    torchs = torch and torch.get_rng_state()
    seed_globals(seed)
    try:
        yield
    finally:
        np.random.set_state(numpys)  # noqa: NPY002
        random.setstate(pythons)
        if torch:
            torch.set_rng_state(torchs)
