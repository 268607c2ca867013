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
from risk_agents.applications.systems.plan import Allowed, Plan, no_advice
from risk_agents.applications.systems.state_map import StateMap
from risk_agents.applications.systems.states import action_label, restored
from risk_agents.applications.systems.stepping import Stepper
from risk_agents.interop.wrappers import wrappers_of
from risk_agents.labels.labels import Labels
from risk_agents.planning.policies import policy_table


class _Predictor(Protocol):
    @property
    def predict(self) -> object: ...


PolicyLike: TypeAlias = Plan | _Predictor | Callable[..., Any]


class RuleController:
    """Follows a function of (state, season, last)."""

    def __init__(self, rule: Callable[[Any, int, Label], Any], stepper: Stepper) -> None:
        self._rule, self._stepper = rule, stepper

    def without_round_off(self, state: Any) -> Any:
        return state

    def ranked_actions(self, state: Any, season: int, last: Label) -> Iterator[Label]:
        yield action_label(self._rule(self._stepper.codec.given(state), season, last), self._stepper.given_actions)


class PlanController:
    """Follows a plan. A history can lead where the model never went, and then the nearest state stands in."""

    def __init__(self, plan: Plan, series: Series) -> None:
        seasons = plan._state_map.conditions.seasons
        if seasons not in (1, series.seasons):
            raise ValueError(f"The plan has {seasons} seasons, but the series has {series.seasons}.")
        self._plan, self._state_map = plan, plan._state_map
        self.unmodelled = 0  # the steps whose state the model lacks

    def without_round_off(self, state: Any) -> Any:
        """The state at the model's levels. Round-off would add up, and break a limit that the model keeps."""
        return self._state_map.without_round_off(state) if self._state_map.codec.gridless else state

    def ranked_actions(self, state: Any, season: int, last: Label) -> Iterator[Label]:
        condition = self._plan._condition(season, last)
        position = self._state_map.find(state, condition)
        if position < 0:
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
    """Run the policy through `warm_up`, which is not scored, and then through `series`.

    Each step takes the first of the policy's ranked actions that the true state allows.
    """
    if len(series) < period:
        raise ValueError(f"The series has {len(series):,} steps, which is less than one period of {period:,}.")
    state, last = start, None
    costs: list[float] = []
    states, actions = [], []
    stretches = [series] if warm_up is None else [warm_up, series]
    steps = (step for each in stretches for step in zip(calendar_of(each).seasons.tolist(), each, strict=True))
    for season, value in steps:
        state = stepper.codec.given(policy.without_round_off(state), arrays=False)
        refused = []
        for action in policy.ranked_actions(state, season, last):
            if allowed is None or action in allowed(state):
                following, _, cost = stepper.once(state, action, value, season)
                if cost < math.inf:
                    break
            refused.append(action)
        else:
            others = ", nor is any other" if len(refused) > 1 else ""
            raise ValueError(
                f"At step {len(costs)} the policy picks action {refused[0]!r} in state {state!r}, "
                f"where it is not allowed{others}."
            )
        costs.append(cost)
        states.append(state)
        actions.append(restored(action, stepper.given_actions.get(action), arrays=False))
        state, last = following, value
    if isinstance(policy, PlanController) and policy.unmodelled > 0.01 * len(costs):
        warn(
            f"In {policy.unmodelled:,} of {len(costs):,} steps the state was one that the model never reaches, "
            "and the nearest stood in. A Grid would cover them."
        )
    scored = np.array(costs[-len(series) :])
    return Backtest(scored, period_totals(scored, period), states[-len(series) :], actions[-len(series) :])


def as_controller(
    policy: PolicyLike, series: Series, stepper: Stepper, state_maps: Sequence[StateMap], allowed: Allowed
) -> Controller:
    """The controller for any form of policy. `state_maps` are those of the models that the system has made."""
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
    """A trained agent's policy as a plan."""
    state_map = _state_map_of(agent, state_maps)
    states, actions, mask = state_map.states, state_map.actions, state_map.mask
    if getattr(agent, "observation_space", None) is not None:  # an environment numbers its states and actions
        states, actions = Labels(range(len(states))), Labels(range(len(actions)))
    chosen = policy_table(agent, states, actions, mask)
    # Where the agent has no advice, as in a state that it never met, any allowed action is as good as another.
    return Plan(state_map, np.where(mask, -chosen, np.inf), allowed, getattr(agent, "risk", None), math.nan)  # type: ignore[arg-type]


def _state_map_of(agent: object, state_maps: Sequence[StateMap]) -> StateMap:
    """The state map of the model that the agent learned: its environment's, or the only one that fits."""
    env = getattr(agent, "env", None)
    env = getattr(getattr(env, "unwrapped", None), "envs", [env])[0]  # a vector's first sub-environment
    own = getattr(getattr(env, "unwrapped", None), "state_map", None)
    if isinstance(own, StateMap) and not any(map(_changes_spaces, wrappers_of(env))):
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


def _changes_spaces(wrapper: Any) -> bool:
    inner = wrapper.env
    return bool((wrapper.observation_space, wrapper.action_space) != (inner.observation_space, inner.action_space))
