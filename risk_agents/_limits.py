"""The limits on sizes. They are checked before any memory is taken, and the error names the limit."""

import math

MOST_PAIRS = 20_000_000  # in an agent's table
MOST_MODEL_PAIRS = 250_000_000  # a solution holds one number for each, allowed or not
MOST_OUTCOMES = 500_000_000
MOST_SYSTEM_STATES = 2_000_000
MOST_STEP_CALLS = 2_000_000_000  # for one model of a system
MOST_PANEL_CELLS = 100_000_000  # items times steps
MOST_FLEET_CELLS = 20_000_000  # rows times readings
MOST_FLEET_READINGS = 200
MOST_READINGS = 100_000_000  # in a log from spaces that cannot be listed
MOST_SAMPLES = 500_000_000  # held in memory at once


def _count(n: int) -> str:
    return f"{n:,}" if n < 10**30 else f"about 10^{math.log10(n):.0f}"


def require_table_fits(n_states: int, n_actions: int) -> None:
    if n_states * n_actions > MOST_PAIRS:
        raise ValueError(
            f"{_count(n_states)} states x {_count(n_actions)} actions is too large for a table: the limit is "
            f"{MOST_PAIRS:,} pairs. Use fewer or coarser bins, or an agent of risk_agents.neural."
        )


def require_model_fits(n_states: int, n_actions: int, n_outcomes: int = 0) -> None:
    if n_states * n_actions > MOST_MODEL_PAIRS:
        raise ValueError(
            f"{_count(n_states)} states x {_count(n_actions)} actions is too large: the limit is "
            f"{MOST_MODEL_PAIRS:,} pairs for a model, and {MOST_PAIRS:,} for an agent that learns. Use coarser "
            "states, or let the states share their actions' names."
        )
    if n_outcomes > MOST_OUTCOMES:
        raise ValueError(
            f"{_count(n_outcomes)} outcomes are too many: the limit is {MOST_OUTCOMES:,}. Use fewer states, actions "
            f"or outcomes a pair; an agent that learns takes at most {MOST_PAIRS:,} pairs."
        )


def require_samples_fit(n: int) -> int:
    if n > MOST_SAMPLES:
        raise ValueError(f"{_count(n)} samples are too many to hold in memory: the limit is {MOST_SAMPLES:,}.")
    return n
