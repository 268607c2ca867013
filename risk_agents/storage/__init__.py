"""The saved format and its migrations. It knows no agent."""
