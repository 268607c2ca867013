"""The finite model, its structure, and the ways to build one. `risk_envs` imports only what is listed here."""

from risk_agents._checks import integer, number, one_of
from risk_agents._limits import require_model_fits
from risk_agents.mdp.model import MDP
from risk_agents.mdp.tabular_env import USUAL_TIME_LIMIT as USUAL_TIME_LIMIT
from risk_agents.mdp.tabular_env import TabularEnv
from risk_agents.risk.probabilities import as_distribution

__all__ = ["MDP", "TabularEnv", "as_distribution", "integer", "number", "one_of", "require_model_fits"]
