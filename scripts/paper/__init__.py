"""The parts of scripts/reproduce_paper.py. They use the public API only."""
