"""The Q-table, its step sizes, and what the three Q-learners share."""
