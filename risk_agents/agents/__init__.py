"""The agents: a short base class, what they share, and one file for each algorithm."""
