"""Backtests, cross-validation, baselines, and the choice with its report. It knows no kind of system."""
