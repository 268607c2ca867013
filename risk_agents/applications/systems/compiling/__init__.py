"""Compiling a user's step, so that its arithmetic is Python's. `batch_stepping.py` has the judge."""
