"""Continuing tasks with known models. Importing this registers the `risk/...` ids with Gymnasium."""

import gymnasium as gym

from risk_agents.mdp import TabularEnv
from risk_envs.inventory import InventoryEnv
from risk_envs.machine import MachineReplacementEnv
from risk_envs.random_mdp import RandomMDPEnv
from risk_envs.reservoir import WaterReservoirEnv

__all__ = ["InventoryEnv", "MachineReplacementEnv", "RandomMDPEnv", "TabularEnv", "WaterReservoirEnv"]

for _name in ("RandomMDP", "MachineReplacement", "WaterReservoir", "Inventory"):
    # The tasks never end; the time limit lets episode-based tools finish.
    gym.register(f"risk/{_name}-v0", entry_point=f"risk_envs:{_name}Env", max_episode_steps=1000)
