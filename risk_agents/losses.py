"""Loss functions for `UBSR` and `OCE`."""

from risk_agents.risk.losses import PiecewiseLinear, PolynomialMixed, SoftQuantile

__all__ = ["PiecewiseLinear", "PolynomialMixed", "SoftQuantile"]
