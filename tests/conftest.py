import gymnasium as gym
import pytest
from hypothesis import settings

import risk_envs  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def random_env():
    return gym.make("risk/RandomMDP-v0")


@pytest.fixture
def inventory():
    return gym.make("risk/Inventory-v0")
