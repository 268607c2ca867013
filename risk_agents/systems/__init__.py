"""A step function becomes a model and a plan."""

from risk_agents.systems import older_pickles as older_pickles
