"""Where samples come from: simulators, trajectories and logs."""
