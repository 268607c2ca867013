"""Whether the average per step was the wrong aim in a task with episodes. It is judged under the mean."""

from typing import NamedTuple

_MARGIN = 0.05
REMEDY = "If episodes are what you count, pass gamma (--gamma), such as 0.99."


class Episodes(NamedTuple):
    """What a policy does in the mean episode."""

    cost: float
    length: float
    finished: float  # the share that terminates

    @property
    def cost_per_step(self) -> float:
        return self.cost / self.length


def ends_are_failures(cheapest_end: float, cost_per_step: float) -> bool:
    """If so, a policy does well to put them off."""
    return cheapest_end > cost_per_step + _MARGIN * abs(cost_per_step)


def wrong_aim(policy: Episodes, baseline: Episodes, cheapest_end: float, whose: str) -> dict[str, str]:
    """`whose` names the baseline, and `cheapest_end` is the least cost of a step that terminates."""
    per_step = policy.cost_per_step
    if ends_are_failures(cheapest_end, per_step):
        return {}
    is_indifferent = cheapest_end > (1 - _MARGIN) * per_step and abs(policy.length / baseline.length - 1) > _MARGIN
    if (policy.finished < 0.9 or is_indifferent) and per_step >= 0 and baseline.finished > 0:
        sign = f"finishes only {policy.finished:.0%} of its episodes"
        sign = sign if policy.finished < 0.9 else "has no reason to hurry"
        return {
            "aim": f"The policy {sign}: an average per step sees no gain in finishing. {REMEDY} Or pay for "
            "finishing, with RestartCost(env, cost) and a cost below 0."
        }
    loss = policy.cost - baseline.cost
    if per_step < baseline.cost_per_step and loss > _MARGIN * max(abs(policy.cost), abs(baseline.cost)):
        return {
            "aim": f"The policy gains per step, but loses per episode: an episode costs {policy.cost:.4g}, against "
            f"{baseline.cost:.4g} under {whose}. {REMEDY}"
        }
    return {}
