"""Confidence intervals for cross-validated estimates, by the Bayesian bootstrap and the jackknife."""

import math
from statistics import NormalDist

from risk_agents._checks import integer, number, warn
from risk_agents._types import Floats
from risk_agents.logs.cross_validation import CrossValidation
from risk_agents.logs.folds import N_FOLDS
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.specs import name_of

_UNSEEN_ERRORS = 2  # the effect of bad pseudo-observations counts as this many standard errors


def risk_interval(held_out: CrossValidation, level: float, n_resamples: int) -> tuple[float, float]:
    """A confidence interval for a policy's risk.

    Both sides allow for the noise of the held-out records, and of which policy was selected. The bootstrap cannot show
    an outcome that a pair never had, so the side that it would hurt also allows for one bad pseudo-observation in each
    pair. The other side reaches at least to the in-sample estimate.
    """
    z, policy = _checked_quantile(level, n_resamples), held_out.policy
    if not _allows_interval(policy.criterion.risk):
        return -math.inf, math.inf
    error = _standard_error(held_out.deviations(int(n_resamples)), held_out.selection_error)
    rise = policy.with_pseudo_observations(policy.table > 0) - policy.estimate
    down, up = max(z * error, held_out.optimism), z * math.hypot(error, rise / _UNSEEN_ERRORS)
    return _around(held_out.estimate, down, up)


def gain_interval(
    plan: CrossValidation, baseline: CrossValidation, level: float, n_resamples: int
) -> tuple[float, float]:
    """Like `risk_interval`, for the baseline's risk less the plan's. The bootstrap is paired."""
    z, ours, theirs = _checked_quantile(level, n_resamples), plan.policy, baseline.policy
    if plan is baseline:
        return 0.0, 0.0
    if not _allows_interval(ours.criterion.risk):
        return -math.inf, math.inf
    error = _standard_error(
        baseline.deviations(int(n_resamples)) - plan.deviations(int(n_resamples)), plan.selection_error
    )
    in_sample_gain, planned = theirs.estimate - ours.estimate, ours.table > 0
    fall = in_sample_gain - (theirs.with_pseudo_observations(planned) - ours.with_pseudo_observations(planned))
    rise = theirs.with_pseudo_observations(~planned) - theirs.estimate
    down, up = (z * math.hypot(error, max(move, 0.0) / _UNSEEN_ERRORS) for move in (fall, rise))
    gain = baseline.estimate - plan.estimate
    return _around(gain, down, max(up, plan.optimism))


def _around(estimate: float, down: float, up: float) -> tuple[float, float]:
    """The interval; or the whole line if a total has no bound in some fold or resample, as it may at gamma = 1."""
    return (estimate - down, estimate + up) if math.isfinite(estimate + down) else (-math.inf, math.inf)


def _checked_quantile(level: float, n_resamples: int) -> float:
    """The normal quantile for a two-sided interval, after checking the user's arguments."""
    integer("n_resamples", n_resamples, 20)
    return -NormalDist().inv_cdf((1 - number("level", level, 0, 1, "()")) / 2)


def _standard_error(deviations: Floats, selection_error: float) -> float:
    """Combine the variances of all folds and of the selection."""
    return math.hypot(*(deviations * math.sqrt(N_FOLDS / len(deviations))), selection_error)


def _allows_interval(risk: RiskMeasure) -> bool:
    # At two scales, since a measure with a unit, such as the entropic, acts like the worst case on huge costs.
    jumps = _jumps(risk, 1.0) and _jumps(risk, 1e-9)
    if jumps:
        warn(
            f"No sound interval exists for {name_of(risk)}: it can jump when a probability changes by less than "
            "any log can show. CVaR and the expectile do not."
        )
    return not jumps


def _jumps(risk: RiskMeasure, cost: float) -> bool:
    """Whether a trillionth more chance of a cost can add a quarter of it, as for a quantile or the worst case."""
    chances, risks = [0.0, 1.0], [0.0, cost]
    for _ in range(40):
        chance = sum(chances) / 2
        middle = risk([0.0, cost], [1 - chance, chance])
        flatter = int(middle - risks[0] > risks[1] - middle)
        chances[flatter], risks[flatter] = chance, middle
    return risks[1] - risks[0] > cost / 4
