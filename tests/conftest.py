import gymnasium as gym
import pytest
from hypothesis import settings

import risk_envs  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def random_env():
    return gym.make("risk/RandomMDP-v0")


@pytest.fixture
def inventory():
    return gym.make("risk/Inventory-v0")
