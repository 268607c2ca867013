"""The spaces, wrappers and vector conventions of Gymnasium and Stable-Baselines3."""
