"""Numbers such as -999, which instruments and exports write for a missing value."""

import re

import numpy as np

from risk_agents._types import Floats

_MISSING_CODE = re.compile(
    r"-?(9{2,}|8{3,}|7{4,})(\.(0|9+))?|-9\.0|-1\.0|-?3276[78]\.0|65535\.0|-?214748364[78]\.0|.*e\+\d\d"
)


def missing_codes(values: Floats) -> list[float]:
    """The values that are written like a code, and that the others make implausible."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = np.unique(np.concatenate([distinct[:3], distinct[-3:], np.intersect1d(distinct, [9999, 99999])]))
    suspects = [x for x in ends.tolist() if _MISSING_CODE.fullmatch(repr(x))]
    if not (others := np.setdiff1d(distinct, suspects)).size:
        return []
    low, high = others[0], others[-1]

    def is_implausible(x: float) -> bool:
        is_apart = max(low - x, x - high) > max(high - low, abs(high) / 2, 2) or x < -1 < 0 <= low
        is_frequent = x >= 9999 and counts[np.searchsorted(distinct, x)] > 5 * np.median(counts)
        return bool(is_apart or is_frequent or (x == -1 and low > 2))

    return list(filter(is_implausible, suspects))
