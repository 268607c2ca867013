"""Compiling a user's step, where the machine code is sure to mean what the Python does."""
