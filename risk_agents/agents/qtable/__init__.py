"""The Q-table, its step sizes, and what the Q-learners share."""
