"""Calling the user's step function with the kinds of value that it was given, and with a clear error."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from risk_agents._checks import warn
from risk_agents._types import Label
from risk_agents.applications.systems.kinds import restored
from risk_agents.applications.systems.states import StateCodec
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


def season_parameter(step: Callable[..., Any]) -> inspect.Parameter | None:
    """A fourth parameter with a default is a setting of the step's own, unless its name says otherwise."""
    signature = inspect.signature(step)
    positional = [each for each in signature.parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    takes = len(positional) > 3 and (positional[3].default is signature.empty or positional[3].name in _SEASONS_BY_NAME)
    try:
        signature.bind(*range(3 + takes))
    except TypeError:
        raise TypeError(
            f"step must take (state, action, noise) or (state, action, noise, season), not {signature}."
        ) from None
    return positional[3] if takes else None


class Stepper:
    def __init__(self, step: Callable[..., Any], codec: StateCodec) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function of (state, action, noise), got {step!r}.")
        self.step, self.codec = getattr(step, "py_func", step), codec
        self.takes_season = season_parameter(self.step) is not None
        self.given_actions: dict[Label, Any] = {}  # each as the user wrote it
        self.calls = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Stepper, (self.step, self.codec), {"given_actions": self.given_actions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.stepper(state))

    def action(self, label: Label) -> Any:
        return restored(label, self.given_actions.get(label))

    def check_seasons(self, seasons: int) -> None:
        if (parameter := season_parameter(self.step)) is None:
            return
        if seasons == 1 and parameter.default is parameter.empty:
            warn(
                f"step asks for a season ({parameter.name}), but the noise has none, so every step is season 0. "
                "Give the series its seasons=, or cycle= (--cycle) when reading it."
            )
        elif seasons > 1 and seasons not in (_SEASONS_BY_NAME.get(parameter.name) or [seasons]):
            warn(f"step calls the season {parameter.name!r}, but the series has {seasons} seasons. Check its cycle.")

    def once(self, state: Any, action: Label, noise: Any, season: int) -> tuple[Any, list[float], float]:
        """The next state, as it is and encoded, and the cost."""
        self.calls += 1
        given = self.codec.given(state), self.action(action)
        try:
            result = self.step(*given, noise, *[season] * self.takes_season)
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            hint = " (lists arrive as tuples; call list() on them)" * ("tuple" in problem)
            raise self.fault(state, action, noise, season, problem + hint) from error
        try:
            following, cost = result
            if isinstance(cost, str) or not float(cost) > -math.inf:
                raise ValueError(f"the cost is {cost!r}")
            return following, self.codec.encode(following), float(cost)
        except (TypeError, ValueError) as error:
            problem = f"returned {result!r}, not (next state, cost): {error}"
            raise self.fault(state, action, noise, season, problem) from None

    def fault(self, state: Any, action: Label, noise: Any, season: int, what: str) -> ValueError:
        when = f", season {season}" if self.takes_season else ""
        given = f"state {self.codec.given(state)!r}, action {self.action(action)!r}, noise {noise!r}"
        return ValueError(f"For {given}{when}, step {what}.")
