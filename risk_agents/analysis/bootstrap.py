"""The block bootstrap, and intervals for the difference between two policies' costs."""

import math
from collections.abc import Iterator

import numpy as np

from risk_agents._types import Bools, Floats, Ints
from risk_agents.risk.cvar import tail_mean

Interval = tuple[float, float]
LEVEL = 0.95
UNBOUNDED = (-math.inf, math.inf)  # the interval where the sample supports none
_RESAMPLES = 2000
_FEWEST_BLOCKS = 8


def block_length(n: int) -> int:
    """Return the usual block length for a series of `n` values: the cube root."""
    return math.ceil(math.pow(n, 1 / 3))


def block_bootstrap(n: int, length: int | None = None) -> Iterator[Ints]:
    """Yield the indices of each resample of the circular moving-block bootstrap, which keeps neighbours together."""
    length = length or block_length(n)
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES):
        starts = rng.integers(n, size=math.ceil(n / length))
        yield (starts[:, None] + np.arange(length)).ravel()[:n] % n


def _dependence(series: Floats) -> tuple[float, int]:
    """Return the integrated autocorrelation time, and the block length of Politis and White (2004).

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
    """Whether the totals differ by more than the rounding of a `VecEnv`'s 32-bit rewards."""
    return bool(np.ptp(totals) > 1e-7 * np.abs(totals).max())


def difference_intervals(ours: Floats, theirs: Floats, share: float, dependent: bool) -> tuple[Interval, Interval]:
    """Return intervals for `ours` less `theirs`, in the mean and in the mean of the worst `share`.

    An interval is `UNBOUNDED` where the sample can support none. `dependent` totals are resampled in blocks.

    A paired percentile bootstrap is far too sure of a cost that it has seen once or twice. So, as in a Clopper-Pearson
    interval, each end comes from the sample plus one pseudo-observation against it: a block in which one policy meets
    the worst costs that either has seen, and the other the best.
    """
    from scipy import special

    if np.array_equal(ours, theirs):
        return (0.0, 0.0), (0.0, 0.0)
    pair, n, alpha = np.array([ours, theirs]), len(ours), (1 - LEVEL) / 2
    time, length = 1.0, 1
    if dependent:
        times, lengths = zip(*map(_dependence, (ours, theirs, ours - theirs)), strict=True)
        time, length = max(times), max(lengths)
    n_blocks = n / length
    if n_blocks < _FEWEST_BLOCKS or not (varies(ours) or varies(theirs)):
        return UNBOUNDED, UNBOUNDED

    def differences(sample: Floats) -> Floats:
        estimates = np.array([sample.mean(axis=-1), tail_mean(sample, share)])
        return np.asarray(estimates[..., 0] - estimates[..., 1])

    blocks = np.lib.stride_tricks.sliding_window_view(pair, length, axis=1)
    sums = blocks.sum(axis=-1)
    best, worst = (blocks[np.unravel_index(at, sums.shape)] for at in (sums.argmin(), sums.argmax()))
    padded = np.array([np.hstack([pair, [best, worst]]), np.hstack([pair, [worst, best]])])  # for the low and high end
    resampled = np.array([differences(padded.take(bag, axis=-1)) for bag in block_bootstrap(padded.shape[-1], length)])
    ends = np.array([np.quantile(resampled[..., 0], alpha, 0), np.quantile(resampled[..., 1], 1 - alpha, 0)])
    # Student's t makes up for a variance that is estimated from few blocks, or few independent values in the tail.
    sizes = np.array([n_blocks, np.clip(share * n / time, 2, n_blocks)])
    widening = special.stdtrit(sizes - 1, alpha) / special.ndtri(alpha) * np.sqrt(sizes / (sizes - 1))
    estimate = differences(pair)
    low, high = (estimate + widening * (ends - estimate)).tolist()
    may_miss_the_tail = (1 - share) ** (n / time) > alpha
    return (low[0], high[0]), UNBOUNDED if may_miss_the_tail else (low[1], high[1])


def success_interval(ours: Bools, theirs: Bools) -> Interval:
    """Return an interval for our success rate less theirs, on the same episodes.

    It is the Wald interval after two episodes are added, in each of which one policy alone succeeds (Bonett and
    Price, 2012).
    """
    from scipy import special

    n = len(ours) + 2
    only_ours, only_theirs = (ours & ~theirs).sum() + 1, (theirs & ~ours).sum() + 1
    difference = float(only_ours - only_theirs) / n
    margin = float(special.ndtri((1 + LEVEL) / 2)) * math.sqrt(((only_ours + only_theirs) / n - difference**2) / n)
    return max(difference - margin, -1.0), min(difference + margin, 1.0)
