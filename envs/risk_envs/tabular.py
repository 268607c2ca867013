"""Any model as a Gymnasium environment. The class lives beside the model, since systems make one too."""

from risk_agents.mdp import TabularEnv

__all__ = ["TabularEnv"]
