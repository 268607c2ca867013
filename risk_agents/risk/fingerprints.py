"""A measure's values on fixed examples. A saved file cannot hold a user's function, so these identify it."""

import math
from collections.abc import Sequence

from risk_agents.risk.base import RiskMeasure

_VALUES, _PROBS = (0.0, 1.0, 3.0, 10.0), (0.4, 0.3, 0.25, 0.05)
SCALES = [10 ** (k / 4) for k in range(-48, 61)]
_CHANCES = [*(k / 101 for k in range(1, 101)), *(chance for k in range(3, 10) for chance in (10.0**-k, 1 - 10.0**-k))]


def fingerprint(risk: RiskMeasure) -> list[float]:
    """The risk of one distribution at three scales. Files of format 1 have only this."""
    return [risk([scale * value for value in _VALUES], _PROBS) for scale in (0.1, 1.0, 10.0)]


def wide_fingerprint(risk: RiskMeasure) -> list[float | None]:
    """The risk per unit of cost, at scales from 1e-12 to 1e15 and chances from 1e-9 up; None where it fails."""
    by_scale = [_relative_risk(risk, scale, _VALUES, _PROBS) for scale in SCALES]
    return by_scale + [_relative_risk(risk, 1.0, (0.0, 1.0), (1 - chance, chance)) for chance in _CHANCES]


def _relative_risk(risk: RiskMeasure, scale: float, values: Sequence[float], probs: Sequence[float]) -> float | None:
    try:
        return risk([scale * value for value in values], probs) / scale
    except Exception:  # a user's loss need not be defined so far out
        return None


def same_wide_fingerprint(risk: RiskMeasure, stored: Sequence[float | None]) -> bool:
    """Whether the measure has the stored values, wherever both are defined."""
    # Two spellings of one function, such as exp(x) - 1 and expm1(x), differ by rounding at the smallest scales.
    slacks = [1e-6 + 1e-14 / scale for scale in SCALES] + [1e-7] * len(_CHANCES)
    return all(
        ours is None or theirs is None or math.isclose(ours, theirs, rel_tol=1e-6, abs_tol=slack)
        for ours, theirs, slack in zip(wide_fingerprint(risk), stored, slacks, strict=True)
    )
