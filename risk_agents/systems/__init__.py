"""From a step function and a history to a policy that is tested on that history."""
