"""Risk measures: one file for each family, with its class and its kernel."""
