"""Comparisons, sweeps, plots and reports."""
