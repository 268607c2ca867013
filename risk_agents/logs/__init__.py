"""Offline RL: the log, its readers, its transition counts, the empirical model, and off-policy evaluation."""
