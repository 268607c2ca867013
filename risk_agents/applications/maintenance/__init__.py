"""When to replace a machine, from a fleet's inspections or lifetimes."""
