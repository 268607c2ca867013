"""Older pickles look for `Series` here."""

from risk_agents.histories.series import Series as Series
