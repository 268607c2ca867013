"""Continuing tasks with known models. Importing this registers the `risk/...` ids with Gymnasium."""

import gymnasium as gym

from risk_agents.mdp import USUAL_TIME_LIMIT, TabularEnv
from risk_envs.inventory import InventoryEnv
from risk_envs.machine import MachineReplacementEnv
from risk_envs.random_mdp import RandomMDPEnv
from risk_envs.reservoir import WaterReservoirEnv

__all__ = ["InventoryEnv", "MachineReplacementEnv", "RandomMDPEnv", "TabularEnv", "WaterReservoirEnv"]

for _name in ("RandomMDP", "MachineReplacement", "WaterReservoir", "Inventory"):
    gym.register(f"risk/{_name}-v0", entry_point=f"risk_envs:{_name}Env", max_episode_steps=USUAL_TIME_LIMIT)
