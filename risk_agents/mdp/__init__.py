"""The finite model, its structure, and the ways to build one. `risk_envs` uses only what stands here."""

from risk_agents._checks import integer, number, one_of
from risk_agents._limits import require_model_fits
from risk_agents.mdp.model import MDP
from risk_agents.risk.probabilities import as_distribution

__all__ = ["MDP", "as_distribution", "integer", "number", "one_of", "require_model_fits"]
