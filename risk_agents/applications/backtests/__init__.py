"""Replays, folds, rivals, the verdict and its report. It knows no kind of system."""
