"""Experience from environments: the generative model, rollouts and exploration."""
