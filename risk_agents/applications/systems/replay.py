"""Replaying a history, step by step, under a policy that sees only the past."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Label
from risk_agents.applications.backtests.backtest import Backtest, period_totals
from risk_agents.applications.histories.series import Series, calendar_of
from risk_agents.applications.systems.kinds import action_label, restored
from risk_agents.applications.systems.plan import Allowed, Plan, no_advice
from risk_agents.applications.systems.state_map import StateMap
from risk_agents.applications.systems.stepping import Stepper
from risk_agents.interop.wrappers import wrappers_of
from risk_agents.planning.policies import policy_table


class _Predictor(Protocol):
    @property
    def predict(self) -> Any: ...


PolicyLike: TypeAlias = Plan | _Predictor | Callable[..., Any]


class RuleController:
    """Follows a function of (state, season, last)."""

    def __init__(self, rule: Callable[[Any, int, Label], Any], stepper: Stepper) -> None:
        self._rule, self._stepper = rule, stepper

    def settled(self, state: Any) -> Any:
        return state

    def options(self, state: Any, season: int, last: Label) -> Iterator[Label]:
        yield action_label(self._rule(self._stepper.codec.given(state), season, last), self._stepper.given_actions)


class PlanController:
    """Follows a plan. A history can lead where the model never went, and then the nearest state stands in."""

    def __init__(self, plan: Plan, series: Series) -> None:
        if (seasons := plan._state_map.conditions.seasons) not in (1, series.seasons):
            raise ValueError(f"The plan has {seasons} seasons, but the series has {series.seasons}.")
        self._plan, self._state_map = plan, plan._state_map
        self.unmodelled = 0

    def settled(self, state: Any) -> Any:
        """Round-off would gather from step to step, and break a limit that the model keeps."""
        return self._state_map.without_round_off(state) if self._state_map.codec.gridless else state

    def options(self, state: Any, season: int, last: Label) -> Iterator[Label]:
        condition = self._plan._condition(season, last)
        if (position := self._state_map.find(state, condition)) < 0:
            self.unmodelled += 1
            position = self._state_map.nearest(state, condition)
        if position < 0:
            raise no_advice(state)
        return self._plan._ranked(position, state)


Controller = RuleController | PlanController


def replay(
    stepper: Stepper, allowed: Allowed, start: Any, policy: Controller, series: Series, period: int,
    warm_up: Series | None,
) -> Backtest:  # fmt: skip
    """Each step takes the first of the policy's options that the true state allows. The warm-up is not scored."""
    if len(series) < period:
        raise ValueError(f"The series has {len(series):,} steps, which is less than one period of {period:,}.")
    state, last = start, None
    costs: list[float] = []
    states, actions = [], []
    stretches = [series] if warm_up is None else [warm_up, series]
    steps = (step for each in stretches for step in zip(calendar_of(each).seasons.tolist(), each, strict=True))
    for season, value in steps:
        state = stepper.codec.given(policy.settled(state), arrays=False)
        refused = []
        for action in policy.options(state, season, last):
            if allowed is None or action in allowed(state):
                following, _, cost = stepper.once(state, action, value, season)
                if cost < math.inf:
                    break
            refused.append(action)
        else:
            raise ValueError(
                f"At step {len(costs)} the policy picks action {refused[0]!r} in state {state!r}, "
                f"where it is not allowed{', nor is any other' * (len(refused) > 1)}."
            )
        costs.append(cost)
        states.append(state)
        actions.append(restored(action, stepper.given_actions.get(action), arrays=False))
        state, last = following, value
    costs, states, actions = costs[-len(series) :], states[-len(series) :], actions[-len(series) :]
    return Backtest(np.array(costs), period_totals(np.array(costs), period), states, actions)


def warn_of_unmodelled_states(unmodelled: int, steps: int) -> None:
    if unmodelled > 0.01 * steps:
        warn(
            f"In {unmodelled:,} of {steps:,} steps the state was one that the model never reaches, "
            "and the nearest stood in. A Grid would cover them."
        )


def as_controller(
    policy: PolicyLike, series: Series, stepper: Stepper, state_maps: Sequence[StateMap], allowed: Allowed
) -> Controller:
    """`state_maps` are those of the models and environments that the system has made."""
    if hasattr(policy, "predict"):
        policy = _plan_of(policy, state_maps, allowed)
    if isinstance(policy, Plan):
        return PlanController(policy, series)
    if not callable(policy):
        raise TypeError(
            "A policy is a Plan, an agent trained on system.env, or a function of (state) or (state, season, last)."
        )
    signature = inspect.signature(policy)
    parameters = signature.parameters.items()
    names = [name for name, each in parameters if each.default is each.empty or name in ("season", "last")]
    if len(names) not in (1, 3):
        raise TypeError(f"A policy's function takes (state) or (state, season, last), not {signature}.")
    return RuleController(policy if len(names) == 3 else lambda state, season, last: policy(state), stepper)


def _plan_of(agent: Any, state_maps: Sequence[StateMap], allowed: Allowed) -> Plan:
    state_map = _state_map_of(agent, state_maps)
    states, actions, mask = state_map.states, state_map.actions, state_map.mask
    if getattr(agent, "observation_space", None) is not None:  # an environment numbers its states and actions
        states, actions = type(states)(range(len(states))), type(actions)(range(len(actions)))
    chosen = policy_table(agent, states, actions, mask)
    # Where the agent has no advice, as in a state that it never met, any allowed action is as good as another.
    return Plan(state_map, np.where(mask, -chosen, np.inf), allowed, getattr(agent, "risk", None), math.nan)  # type: ignore[arg-type]


def _state_map_of(agent: Any, state_maps: Sequence[StateMap]) -> StateMap:
    env = getattr(agent, "env", None)
    env = next(iter(getattr(getattr(env, "unwrapped", None), "envs", [env])))
    own = getattr(getattr(env, "unwrapped", None), "state_map", None)
    if isinstance(own, StateMap) and not any(map(_changes, wrappers_of(env))):
        return own
    if (space := getattr(agent, "observation_space", None)) is None:
        fits = [each for each in state_maps if each.states == getattr(agent, "states", None)]
    else:
        fits = [each for each in state_maps if len(each.rows) == getattr(space, "n", None)]
    if len({(each.rows.tobytes(), each.conditions.edges.tobytes()) for each in fits}) != 1:
        raise ValueError(
            "Cannot tell which model of this system the agent has learned; "
            "give it the one with agent.set_env(system.env(...))."
        )
    return fits[0]


def _changes(wrapper: Any) -> bool:
    inner = wrapper.env
    return bool((wrapper.observation_space, wrapper.action_space) != (inner.observation_space, inner.action_space))
