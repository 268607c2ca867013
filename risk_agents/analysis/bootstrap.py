"""The block bootstrap, and intervals for the difference between two policies' costs."""

import math
from collections.abc import Iterator

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.risk.cvar import tail_mean

Interval = tuple[float, float]
LEVEL, UNBOUNDED = 0.95, (-math.inf, math.inf)
_RESAMPLES, _FEWEST_BLOCKS = 2000, 8


def block_length(n: int) -> int:
    return math.ceil(math.pow(n, 1 / 3))


def block_bootstrap(n: int, length: int | None = None) -> Iterator[Ints]:
    """Resamples of the circular moving-block bootstrap, so that a drought stays together."""
    length = length or block_length(n)
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES):
        yield (rng.integers(n, size=math.ceil(n / length))[:, None] + np.arange(length)).ravel()[:n] % n


def _dependence(series: Floats) -> tuple[float, int]:
    """The integrated autocorrelation time, and the block length of Politis and White (2004).

    Both come from the autocovariances up to the first that is not positive.
    """
    n, centred = len(series), series - series.mean()
    if not varies(series):
        return 1.0, block_length(n)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[:n]
    kept = covariances[: np.argmax(covariances <= 0)] / covariances[0]
    time = 2 * kept.sum() - 1
    reach = 2 * (np.arange(len(kept)) @ kept) / time
    return time, max(math.ceil(math.pow(1.5 * n * reach**2, 1 / 3)), block_length(n))


def varies(totals: Floats) -> bool:
    """By more than the rounding of a `VecEnv`'s rewards."""
    return bool(np.ptp(totals) > 1e-7 * np.abs(totals).max())


def difference_intervals(ours: Floats, theirs: Floats, share: float, dependent: bool) -> tuple[Interval, Interval]:
    """For the mean and for the tail, of ours less theirs; `UNBOUNDED` where the sample can support none.

    A paired percentile bootstrap is far too sure of a cost that it has seen once or twice. So, as in a Clopper-Pearson
    interval, each end comes from the sample plus one pseudo-observation against it: a block in which one policy meets
    the worst costs that either has seen, and the other the best.
    """
    from scipy import special

    if np.array_equal(ours, theirs):
        return (0.0, 0.0), (0.0, 0.0)
    pair, n, outside = np.array([ours, theirs]), len(ours), (1 - LEVEL) / 2
    time, length = map(max, *map(_dependence, (ours, theirs, ours - theirs))) if dependent else (1, 1)
    if (blocks := n / length) < _FEWEST_BLOCKS or not any(map(varies, pair)):
        return UNBOUNDED, UNBOUNDED

    def differences(sample: Floats) -> Floats:
        figures = np.array([sample.mean(axis=-1), tail_mean(sample, share)])
        return np.asarray(figures[..., 0] - figures[..., 1])

    stretches = np.lib.stride_tricks.sliding_window_view(pair, length, axis=1)
    sums = stretches.sum(axis=-1)
    best, worst = (stretches[np.unravel_index(at, sums.shape)] for at in (sums.argmin(), sums.argmax()))
    padded = np.array([np.hstack([pair, [best, worst]]), np.hstack([pair, [worst, best]])])
    resampled = np.array([differences(padded.take(bag, axis=-1)) for bag in block_bootstrap(padded.shape[-1], length)])
    ends = np.array([np.quantile(resampled[..., 0], outside, 0), np.quantile(resampled[..., 1], 1 - outside, 0)])
    # Student's t makes up for a spread that is judged from few blocks, or from few independent values in the tail.
    sizes = np.array([blocks, np.clip(share * n / time, 2, blocks)])
    widening = special.stdtrit(sizes - 1, outside) / special.ndtri(outside) * np.sqrt(sizes / (sizes - 1))
    estimate = differences(pair)
    low, high = (estimate + widening * (ends - estimate)).tolist()
    may_miss_the_tail = (1 - share) ** (n / time) > outside
    return (low[0], high[0]), UNBOUNDED if may_miss_the_tail else (low[1], high[1])


def success_interval(ours: Bools, theirs: Bools) -> Interval:
    """For our success rate less theirs, on the same episodes.

    It is the Wald interval after two episodes are added, in each of which one policy alone succeeds (Bonett and
    Price, 2012).
    """
    from scipy import special

    n, only_ours, only_theirs = len(ours) + 2, (ours & ~theirs).sum() + 1, (theirs & ~ours).sum() + 1
    difference = float(only_ours - only_theirs) / n
    margin = float(special.ndtri((1 + LEVEL) / 2)) * math.sqrt(((only_ours + only_theirs) / n - difference**2) / n)
    return max(difference - margin, -1.0), min(difference + margin, 1.0)
