"""The risk of a total: of an episode, or of each period in the long run."""
