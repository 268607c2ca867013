"""A step function becomes a model and a plan."""
