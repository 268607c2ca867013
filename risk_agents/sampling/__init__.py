"""Experience from environments: playing a policy, the generative model, rollouts and exploration."""
