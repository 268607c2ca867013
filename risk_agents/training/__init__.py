"""The learning loop, with its counters, history, callbacks and logger. It knows no agent."""
