"""The calls of a step that are made in one go."""

from typing import NamedTuple

import numpy as np

from risk_agents._types import Ints
from risk_agents.applications.systems.noise import Distributions


class Batch(NamedTuple):
    """Pairs of state and action, each to be stepped with every value of its noise."""

    state: Ints
    action: Ints
    season: Ints
    noise: Ints  # which of the distributions

    def sizes(self, noise: Distributions) -> Ints:
        return np.diff(noise.first)[self.noise]

    def calls(self, noise: Distributions) -> int:
        return int(self.sizes(noise).sum())
