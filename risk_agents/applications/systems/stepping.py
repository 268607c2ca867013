"""Calls of the user's step function: one at a time, and listed in batches."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Ints, Label
from risk_agents.applications.systems.noise import Distributions
from risk_agents.applications.systems.states import StateCodec, restored
from risk_agents.storage import pickles

# What a step may call the season, and how many seasons each name suggests.
_SEASONS_BY_NAME = {
    "season": (),
    "day": (),
    "month": (12,),
    "quarter": (4,),
    "week": (52, 53),
    "weekday": (5, 6, 7),
    "hour": (24, 168),
}

Step = Callable[..., tuple[Any, float]]


def _season_parameter(step: Step) -> inspect.Parameter | None:
    """The step's parameter for the season, if it has one.

    A fourth parameter with a default is taken for a setting of the step's own, unless its name is that of a season.
    """
    signature = inspect.signature(step)
    positional = [each for each in signature.parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    fourth = positional[3] if len(positional) > 3 else None
    is_season = fourth is not None and (fourth.default is signature.empty or fourth.name in _SEASONS_BY_NAME)
    try:
        signature.bind(*range(4 if is_season else 3))
    except TypeError:
        raise TypeError(
            f"step must take (state, action, noise) or (state, action, noise, season), not {signature}."
        ) from None
    return fourth if is_season else None


class Stepper:
    """Calls a step function with the kinds of value that the user gave, and checks what it returns."""

    def __init__(self, step: Step, codec: StateCodec) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function of (state, action, noise), got {step!r}.")
        self.step, self.codec = getattr(step, "py_func", step), codec
        self.takes_season = _season_parameter(self.step) is not None
        self.given_actions: dict[Label, Any] = {}  # by label: the action as the user wrote it
        self.calls = 0

    def __reduce__(self) -> tuple[object, ...]:
        return Stepper, (self.step, self.codec), {"given_actions": self.given_actions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.stepper(state))

    def action(self, label: Label) -> Any:
        """The action as `step` takes it."""
        return restored(label, self.given_actions.get(label))

    def check_seasons(self, seasons: int) -> None:
        """Warn if the step needs seasons that the noise lacks, or names them as if there were another number."""
        parameter = _season_parameter(self.step)
        if parameter is None:
            return
        if seasons == 1:
            fits = parameter.default is not parameter.empty
            found = "none, so every step is season 0"
        else:
            suggested = _SEASONS_BY_NAME.get(parameter.name)
            fits = not suggested or seasons in suggested
            found = f"{seasons} seasons"
        if not fits:
            warn(
                f"step asks for a season ({parameter.name}), but the noise has {found}. "
                "Give the series the right seasons=, or cycle= (--cycle) when reading it."
            )

    def once(self, state: Any, action: Label, noise: Label, season: int) -> tuple[Any, list[float], float]:
        """Call the step. Returns the next state, the same encoded, and the cost."""
        self.calls += 1
        given = self.codec.given(state), self.action(action)
        try:
            result = self.step(*given, noise, season) if self.takes_season else self.step(*given, noise)
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            if "tuple" in problem:
                problem += " (lists arrive as tuples; call list() on them)"
            raise self.error(state, action, noise, season, problem) from error
        try:
            following, cost = result
            if isinstance(cost, str) or not float(cost) > -math.inf:
                raise ValueError(f"the cost is {cost!r}")
            return following, self.codec.encode(following), float(cost)
        except (TypeError, ValueError) as error:
            problem = f"returned {result!r}, not (next state, cost): {error}"
            raise self.error(state, action, noise, season, problem) from None

    def error(self, state: Any, action: Label, noise: Label, season: int, what: str) -> ValueError:
        """An error that names the call's arguments, and says `what` the step did."""
        when = f", season {season}" if self.takes_season else ""
        given = f"state {self.codec.given(state)!r}, action {self.action(action)!r}, noise {noise!r}"
        return ValueError(f"For {given}{when}, step {what}.")


class Batch(NamedTuple):
    """Pairs of state and action, each to be stepped with every value of its noise."""

    state: Ints
    action: Ints
    season: Ints
    noise: Ints  # which of the distributions

    def sizes(self, noise: Distributions) -> Ints:
        """The number of calls for each pair."""
        return np.diff(noise.first)[self.noise]

    def calls(self, noise: Distributions) -> int:
        """The number of calls in all."""
        return int(self.sizes(noise).sum())
