"""Series and panels: reading them, their gaps, and their forecasts."""
