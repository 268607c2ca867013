"""A stochastic system, given by its step function."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import gymnasium as gym

from risk_agents._checks import integer, warn, warning_once
from risk_agents._progress_bar import title_if
from risk_agents._types import Label
from risk_agents.applications.backtests.backtest import Backtest, PeriodScorer, concatenated, period_of
from risk_agents.applications.backtests.choice import Choice
from risk_agents.applications.backtests.results import Baseline, Planned, ValidationResults, measures_of
from risk_agents.applications.backtests.validation import (
    Evaluator,
    cross_validate,
    period_to_choose_by,
    setting_name,
    users_baselines,
    warn_if_nothing_costs,
)
from risk_agents.applications.histories.series import Series
from risk_agents.applications.systems.batch_stepping import Miscompiled, warn_of_running_in_python
from risk_agents.applications.systems.building import ModelBuilder, SystemModel
from risk_agents.applications.systems.noise import Noise, NoiseLike, as_noise, history_noise
from risk_agents.applications.systems.plan import Allowed, Plan
from risk_agents.applications.systems.replay import (
    PolicyLike,
    as_controller,
    replay,
)
from risk_agents.applications.systems.rounding import Grids, Mismatch, mismatch_of
from risk_agents.applications.systems.state_map import StateMap
from risk_agents.applications.systems.states import Grid, StateCodec, action_labels
from risk_agents.applications.systems.stepping import Stepper
from risk_agents.applications.systems.validation import Fold, TunedBaseline, blocked_folds, warn_of_drift
from risk_agents.mdp.model import MDP
from risk_agents.mdp.tabular_env import USUAL_TIME_LIMIT, TabularEnv
from risk_agents.planning.solution import Solution
from risk_agents.planning.solving import solve_from_any_start
from risk_agents.risk.base import RiskMeasure
from risk_agents.risk.mean import Mean, is_neutral
from risk_agents.risk.specs import as_measure

_MOST_STATES_TRIED = 100_000  # in the search for a grid that works

T = TypeVar("T")


class System:
    """A task that never ends, as a step function. With its noise it gives a model, an environment or a plan.

    The noise is a `Series`; a dict {value: probability}; a function of (state, action) that returns such a dict; or a
    `scipy.stats` distribution. A discrete one is cut where a tail falls below 1e-12, and a continuous one becomes
    100 equally likely values. Both keep their mean.

    Args:
        step: A function (state, action, noise) -> (next state, cost). If it takes a fourth argument, that is the
            season. It must draw no random numbers. An infinite cost forbids the action.
        actions: A list, or a function of the state that returns one.
        start: The first state: a number or a label; or a tuple, named tuple, array or dict of them. `step` gets
            states and actions of the kinds given here.
        grid: A `Grid` for a continuous state; for several parts, a tuple of `Grid` or None, or a dict by field.
            Without one, the states are those that can be reached from `start`.

    Raises:
        TypeError: `step` takes other arguments.
        ValueError: `grid` does not fit `start`, or there is no action.
    """

    def __init__(
        self,
        step: Callable[..., tuple[Any, float]],
        *,
        actions: Iterable[Any] | Callable[[Any], Iterable[Any]],
        start: Any,
        grid: Grid | Sequence[Grid | None] | Mapping[Any, Grid | None] | None = None,
    ) -> None:
        self._stepper, self._start = Stepper(step, StateCodec(start, grid)), start
        self._actions = actions if callable(actions) else action_labels(actions, self._stepper.given_actions)
        self._state_maps: list[StateMap] = []  # of the models made so far, so that an agent's can be found again
        self._stepper.codec.require_inside(start)
        self._allowed(start)

    def model(self, noise: NoiseLike, *, regimes: int = 1) -> MDP:
        """The finite model. With seasons or regimes, a state's label is (state, season, regime), less what is unused.

        Args:
            noise: A `Series`, a dict {value: probability}, a `scipy.stats` distribution, or a function; see `System`.
            regimes: For a `Series`: how many equally likely bands of the last value the next one depends on.

        Raises:
            ValueError: `step` fails, the states grow without end, or the series lacks a season or regime.
        """
        return self._sorted_model(noise, regimes)[1]

    def env(self, noise: NoiseLike, *, regimes: int = 1) -> gym.Env[int, int]:
        """The `model` as a Gymnasium environment, with discrete states and actions.

        It starts anywhere, so that a learner meets every state, and is truncated after 1,000 steps.
        """
        state_map, mdp = self._sorted_model(noise, regimes)
        return gym.wrappers.TimeLimit(_SystemEnv(mdp, state_map), USUAL_TIME_LIMIT)

    def plan(self, noise: NoiseLike, risk: RiskMeasure | str, *, regimes: int = 1) -> Plan:
        """Build the `model` and solve it, for the policy with the least long-run average risk.

        Args:
            risk: A measure, or a spec such as "expectile:0.8".

        Raises:
            ValueError: The grid is so coarse or narrow that the plan's true cost differs from the model's by a tenth;
                the message names one that works. Or as in `model`.
        """
        risk, distributions = as_measure(risk), as_noise(noise, regimes)
        plan, mismatch = self._checked_plan(distributions, risk)
        if mismatch is None:
            return plan
        is_resolved, latest = False, mismatch
        with suppress(ValueError):  # a grid may be past the limits of a model
            for grids in mismatch.better_grids(_MOST_STATES_TRIED / len(plan._q)):
                plan, remaining = self._on_grids(grids)._checked_plan(distributions, risk)
                if remaining is None:
                    is_resolved = True
                    break
                latest = remaining
        return self._resolve_mismatch(plan, mismatch if is_resolved else latest, is_resolved)

    def backtest(self, policy: PolicyLike, series: Series, *, period: int | None = None) -> Backtest:
        """Replay a history from `start`, with the true state. The policy sees only the past.

        Args:
            policy: A `Plan`, an agent trained on `env`, or a function of (state) or of (state, season, last).
            series: The noise, step by step.
            period: The number of steps whose costs make one total; by default one cycle.

        Raises:
            ValueError: There is neither a cycle nor a `period`, `step` fails, or an action is not allowed.
        """
        return self._replay(period_of(series, period), policy, series, None)

    def choose(
        self,
        series: Series,
        *,
        risks: Iterable[RiskMeasure | str] | None = None,
        regimes: Iterable[int] | int = (1, 3),
        tail: float = 0.1,
        weight: float = 0.5,
        period: int | None = None,
        rivals: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress_bar: bool | None = None,
    ) -> Choice[Plan]:
        """Choose a measure and a number of regimes by blocked cross-validation, and plan with them on the whole series.

        The series is cut into four blocks of whole periods. Each candidate is planned on three and replayed on the
        fourth, in turn, after a warm-up that is not scored. The least `weight * tail + (1 - weight) * mean` of
        the held-out periods' costs wins.

        Args:
            series: The history of the noise.
            risks: Measures or specs; by default the mean and the expectiles 0.6 to 0.9.
            regimes: The numbers of regimes to try.
            tail: The share of periods that count as the bad ones: their mean cost is the tail, a CVaR.
            weight: How much the bad periods count beside the mean, from 0 to 1.
            period: The number of steps whose costs make one total; by default one cycle, or a part of one if there
                are fewer than eight.
            rivals: Baselines to test on the same periods, as {name: a policy that `backtest` takes}. A list is one rule
                with several settings, of which each fold takes the best on its training blocks.
            n_jobs: The number of processes; -1 for every core.
            progress_bar: Whether to show one; by default only on a terminal.

        Raises:
            ValueError: There are fewer than eight periods, or as in `model`.
        """
        scorer = PeriodScorer[Backtest](tail, weight)
        measures, tried = measures_of(risks)
        built_in = self._baselines()
        rules = built_in | users_baselines(rivals, built_in)
        counts = sorted({integer("regimes", n) for n in (regimes if isinstance(regimes, Iterable) else [regimes])})
        if not counts:
            raise ValueError("There is nothing to choose from: regimes is empty.")

        with warning_once():
            period = period_to_choose_by(series, period)
            warn_of_drift(series, period)
            self._refine_grid(series)
            baselines = {
                name: TunedBaseline(name, settings, name in built_in, partial(self._replay, period), period, scorer)
                for name, settings in rules.items()
            }
            evaluators: dict[str, Evaluator[Fold, Backtest]] = {
                f"regimes={n}": partial(self._evaluate_fold, period, n, tried) for n in counts
            }
            evaluators |= {f"rule {name}": baseline for name, baseline in baselines.items()}
            title = title_if("Choosing", progress_bar)
            candidates = cross_validate(evaluators, blocked_folds(series, period), concatenated, n_jobs, title)

            # The setting to go on with is tuned on the whole series.
            best = {name: baseline.best_setting([series]) for name, baseline in baselines.items()}
            for i, each in enumerate(candidates):
                if isinstance(each, Baseline):
                    candidates[i] = replace(each, setting=setting_name(rules[each.name], best[each.name]))
            results = ValidationResults(scorer, measures, candidates)
            warn_if_nothing_costs(results)
            chosen = results.chosen
            if isinstance(chosen, Baseline):
                plan = self._plan_of_rule(built_in[chosen.name][best[chosen.name]], series)
            else:
                plan = self.plan(series, chosen.risk, regimes=chosen.regimes)
        return Choice(plan, results, partial(_report_sections, results, scorer, plan, series, period))

    def _start_of_warm_up(self) -> Any:
        """The state that a held-out block's warm-up starts from."""
        return self._start

    def _refine_grid(self, series: Series) -> None:
        """Fix the grid before a cross-validation. Only a subclass that picks its own grid does anything here."""

    def _baselines(self) -> dict[str, list[Any]]:
        """The built-in baselines by name, each as a list of settings, which are functions of the state."""
        return {}

    def _plan_of_rule(self, rule: Callable[[Any], Any], series: Series) -> Plan:
        """A rule as a plan, by solving the system in which each state allows only the rule's action."""
        only = copy.copy(self)
        only._actions = lambda state: [rule(state)]
        model, solution = only._solve(as_noise(series, 1), Mean())
        return Plan(
            model.state_map, solution.q_values, None, Mean(), solution.average_risk, self._stepper.given_actions
        )

    def _checked_plan(self, noise: Noise, risk: RiskMeasure) -> tuple[Plan, Mismatch | None]:
        """The plan, and the mismatch between its model and the true step if there is one."""
        model, solution = self._solve(noise, risk)
        plan = self._plan(model, solution, risk)
        return plan, mismatch_of(plan, self._stepper, noise, self._start) if model.is_rounded else None

    def _on_grids(self, grids: Grids) -> Self:
        """A copy of the system with other grids."""
        other, codec = copy.copy(self), self._stepper.codec
        other._stepper = copy.copy(self._stepper)
        other._stepper.codec = StateCodec(self._start, list(grids) if codec.is_tuple else grids[0], codec.others)
        return other

    def _resolve_mismatch(self, plan: Plan, mismatch: Mismatch, is_resolved: bool) -> Plan:
        """Raise, and name the grid that works if there is one. `plan` is that of the last grid tried."""
        if not is_resolved:
            raise ValueError(
                f"{mismatch} No finer or wider grid of up to {_MOST_STATES_TRIED:,} states mends that. Bound the state "
                "in step, with min and max; or round it there, if the grid's points are all that it can take."
            )
        grids = plan._state_map.codec.grids
        texts = [f"Grid({each.low:.12g}, {each.high:.12g}, {each.spacing:.12g})" for each in grids if each]
        raise ValueError(f"{mismatch} They agree on {' and '.join(texts)}.")

    def _evaluate_fold(
        self, period: int, regimes: int, risks: Sequence[RiskMeasure], fold: Fold
    ) -> list[Planned[Backtest]]:
        """Plan under each measure, and replay the held-out block. The averages are unused, so the solver is quiet."""
        model = self._build(history_noise(fold.train, regimes))
        plans = (self._plan(model, solve_from_any_start(model.mdp, risk, quiet=True), risk) for risk in risks)
        return [Planned(plan.risk, regimes, self._replay(period, plan, fold.test, fold.warm_up)) for plan in plans]

    def _replay(self, period: int, policy: PolicyLike, series: Series, warm_up: Series | None) -> Backtest:
        self._stepper.check_seasons(series.seasons)
        # A fixed list of actions only makes the model finite, so it does not bind a user's rule.
        allowed = self._varying_actions
        controller = as_controller(policy, series, self._stepper, self._state_maps, allowed)
        start = self._start if warm_up is None else self._start_of_warm_up()
        return replay(self._stepper, allowed, start, controller, series, period, warm_up)

    def _build(self, noise: Noise) -> SystemModel:
        """The model, with outcomes of different cost kept apart, so that it serves any measure."""
        return self._with_builder(noise, lambda builder: builder.build(self._start), by_cost=True)

    def _solve(self, noise: Noise, risk: RiskMeasure) -> tuple[SystemModel, Solution]:
        """The model and its solution. The compiled calls that the policy rests on are checked in Python."""

        def build_and_solve(builder: ModelBuilder) -> tuple[SystemModel, Solution]:
            model = builder.build(self._start)
            solution = solve_from_any_start(model.mdp, risk)
            builder.check_compiled_calls(model, solution.policy)
            return model, solution

        return self._with_builder(noise, build_and_solve, by_cost=not is_neutral(risk))

    def _with_builder(self, noise: Noise, work: Callable[[ModelBuilder], T], by_cost: bool) -> T:
        """Do `work` with a builder that may compile the step, and again in Python if the compiled step was wrong."""
        self._stepper.check_seasons(noise.conditions.seasons)
        actions = self._varying_actions or self._allowed(None)
        try:
            return work(ModelBuilder(self._stepper, actions, noise, by_cost, may_compile=True))
        except Miscompiled as difference:
            warn_of_running_in_python(str(difference))
        return work(ModelBuilder(self._stepper, actions, noise, by_cost, may_compile=False))

    def _plan(self, model: SystemModel, solution: Solution, risk: RiskMeasure) -> Plan:
        given = self._stepper.given_actions
        return Plan(model.state_map, solution.q_values, self._varying_actions, risk, solution.average_risk, given)

    def _sorted_model(self, noise: NoiseLike, regimes: int) -> tuple[StateMap, MDP]:
        """The model for a user, with sorted states. Its state map is kept, to recognise agents that learn it."""
        model = self._build(as_noise(noise, regimes))
        if model.undone > 0.5:  # there is no plan yet whose cost could judge the grid
            warn(
                f"Rounding to the grid undoes {model.undone:.0%} of all moves, so the model barely moves. "
                "Use a finer spacing."
            )
        state_map, mdp = model.sorted()
        self._state_maps.append(state_map)
        return state_map, mdp

    @property
    def _varying_actions(self) -> Allowed:
        """The function that gives a state's actions, or None if all states have the same."""
        return self._allowed if callable(self._actions) else None

    def _allowed(self, state: Any) -> list[Label]:
        actions = self._actions
        if callable(actions):
            actions = action_labels(actions(self._stepper.codec.given(state)), self._stepper.given_actions)
        if not actions:
            raise ValueError(f"There is no action in state {state!r}; the task never ends, so every state needs one.")
        return actions


def _report_sections(
    results: ValidationResults[Backtest], scorer: PeriodScorer[Backtest], plan: Plan, series: Series, period: int
) -> list[str]:
    from risk_agents.applications.systems.report import sections  # which loads Matplotlib

    return sections(results, scorer, plan, series, period)


class _SystemEnv(TabularEnv):
    """A system's model as an environment. It carries the state map, so that an agent's policy can be backtested."""

    def __init__(self, mdp: MDP, state_map: StateMap) -> None:
        super().__init__(mdp)
        self.state_map = state_map
