"""Planning against mdpsolver, pymdptoolbox, SciPy and a plain loop."""

import math
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, stats

from benchmarks.timing import at_most, faster, in_turns, print_row, require_close, timed
from risk_agents import MDP, OCE, Expectile, Mean, evaluate, parse_risk, solve
from risk_agents.mdp.model import outcomes_of
from risk_agents.planning.bellman import Bellman
from risk_envs import RandomMDPEnv

TOL, ACTIONS, SUCCESSORS = 1e-8, 5, 20
RISKS = ("expectile:0.9", "mean-cvar:0.5,0.9")


def random_model(n_states: float) -> MDP:
    return RandomMDPEnv(max(int(n_states), 2 * SUCCESSORS), ACTIONS, branching=SUCCESSORS).mdp


def as_scipy(mdp: MDP) -> tuple[Any, Any]:
    """One row a pair, with 32-bit indices like ours, and each pair's cost."""
    model = outcomes_of(mdp)
    return sparse.csr_array((model.prob, model.next_state, model.first_row.astype(np.int32))), model.pair_cost


def relative_value_iteration(q_of: Callable[[Any], Any], n_states: int) -> float:
    v = np.zeros(n_states)
    while True:
        residual = q_of(v).reshape(n_states, ACTIONS).min(axis=1) - v
        if np.ptp(residual) <= TOL:
            return float(residual.mean())
        v += residual - residual[0]


def mdpsolver_runs(mdp: MDP) -> Iterator[tuple[float, str, list[int]]]:
    """Each of its algorithms twice, by solve time alone."""
    import mdpsolver

    model, shape = outcomes_of(mdp), (len(mdp.states), ACTIONS, SUCCESSORS)
    arguments = {
        "rewards": (-model.pair_cost).reshape(shape[:2]).tolist(),
        "tranMatProbs": model.prob.reshape(shape).tolist(),
        "tranMatColumns": model.next_state.reshape(shape).tolist(),
    }
    for algorithm in ("vi", "mpi", "pi") * 2:
        solver = mdpsolver.model()  # a used one would start from its last answer
        solver.mdp(**arguments)
        solver.solve(algorithm=algorithm, tolerance=TOL, criterion="average")
        yield solver.getRuntime() / 1000, algorithm, solver.getPolicy()


def large_model(scale: float) -> None:
    mdp = random_model(100_000 * scale)
    n, (matrix, costs) = len(mdp.states), as_scipy(mdp)
    solvers = {spec: partial(solve, mdp, parse_risk(spec), tol=TOL) for spec in ("mean", *RISKS)}
    # Ours runs after each of the peer's, so that both meet the same spells of a busy machine.
    rounds = [(run, *(timed(solver, 1)[0] for solver in solvers.values())) for run in mdpsolver_runs(mdp)]
    (theirs, algorithm, policy), ours, *cautious = map(min, zip(*rounds, strict=True))
    solution = solvers["mean"]()
    require_close("mdpsolver", solution.average_risk, evaluate(mdp, Mean(), policy).average_risk, 1e-7)
    faster(f"{n:,} states, mean", ours, f"mdpsolver ({algorithm})", theirs, 5)
    loop, gain = timed(lambda: relative_value_iteration(lambda v: costs + matrix @ v, n))
    require_close("SciPy's loop", solution.average_risk, gain, 1e-7)
    faster(f"{n:,} states, mean", ours, "RVI on SciPy's product", loop)
    for spec, duration in zip(RISKS, cautious, strict=True):
        faster(f"{n:,} states, `{spec}`", duration, "mdpsolver, risk-neutral", theirs, 3)
        v = solvers[spec]().values
        sweep, product = in_turns([partial(Bellman(mdp, parse_risk(spec)).advantages, v), partial(matrix.dot, v)], 30)
        at_most(f"One warm sweep of every pair, `{spec}`", sweep, "SciPy's product", product, 2)


def toolbox_model(scale: float) -> None:
    from mdptoolbox.mdp import RelativeValueIteration

    mdp = random_model(3000 * scale)
    matrix, costs = as_scipy(mdp)

    def toolbox() -> tuple[float, Any]:
        with warnings.catch_warnings(action="ignore"):
            solver = RelativeValueIteration(
                [sparse.csr_matrix(matrix[a::ACTIONS]) for a in range(ACTIONS)], -costs.reshape(-1, ACTIONS), TOL
            )
        return timed(solver.run, 1)[0], -solver.average_reward

    ours, solution = timed(lambda: solve(mdp, Mean(), tol=TOL))
    theirs, gain = min(toolbox(), toolbox())
    require_close("pymdptoolbox", solution.average_risk, gain, 1e-7)
    faster(f"{len(mdp.states):,} states, mean", ours, "pymdptoolbox's RVI", theirs)

    small = random_model(100 * scale)
    matrix, costs = as_scipy(small)

    def root_for_each_pair(v: Any) -> Any:
        rows = zip(matrix.indices.reshape(-1, SUCCESSORS), matrix.data.reshape(-1, SUCCESSORS), strict=True)
        return costs + np.array([stats.expectile(v[y], 0.9, weights=p) for y, p in rows])

    ours, solution = timed(lambda: solve(small, Expectile(0.9), tol=TOL))
    theirs, gain = timed(lambda: relative_value_iteration(root_for_each_pair, len(small.states)), 1)
    require_close("The plain loop", solution.average_risk, gain, 1e-7)
    faster(f"{len(small.states)} states, `expectile:0.9`", ours, "RVI with `scipy.stats.expectile`", theirs)


def scaling(scale: float) -> None:
    small, large = random_model(100_000 * scale), random_model(1_000_000 * scale)
    size = sum(array.nbytes for array in outcomes_of(large))
    for spec in ("mean", *RISKS):
        work = partial(solve, risk=parse_risk(spec), tol=TOL)
        tenth, whole = in_turns([partial(work, small), partial(work, large)], 3)
        at_most(f"{len(large.states):,} states, `{spec}`", whole, f"{len(small.states):,} states", tenth, 20)
    tracemalloc.start()  # sees everything, since kernels cannot allocate
    work(large)
    peak = size + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    at_most("Its peak memory, model included", peak, "the model's arrays", size, 2.5, lambda n: f"{n / 1e6:,.0f} MB")


def queue_model(n_states: int) -> MDP:
    """Jobs arrive with probability 0.4. Three service rates, the dearest only just above that."""
    length, speed, move = np.indices((n_states, 3, 3))
    service = np.array([0.3, 0.38, 0.42])[speed]
    probs = np.choose(move, [service, 0.6 - service, 0.4])
    following = np.clip(length + move - 1, 0, n_states - 1)
    return MDP.from_outcomes(*(each.ravel() for each in (length, speed, following, probs, length / 100 + speed**2)))


def queue(scale: float) -> None:
    mdp = queue_model(max(int(2000 * scale), 20))
    for spec in ("mean", "expectile:0.55"):
        ours, solution = timed(partial(solve, mdp, parse_risk(spec)))
        theirs, plain = timed(partial(solve, mdp, parse_risk(spec), method="rvi"), 1)
        require_close("RVI", solution.average_risk, plain.average_risk, 1e-6)
        faster(f"Queue of {len(mdp.states):,} states, `{spec}`", ours, "our own RVI", theirs, 20)
        goal = "at most 60" + ("" if solution.iterations <= 60 else ", **missed**")
        print_row("Its iterations", str(solution.iterations), f"our own RVI: {plain.iterations:,}", "", goal)


def softened_excess(x: float) -> float:
    """A user's loss for an OCE: half linear, half exponential."""
    return 0.5 * x + 0.5 * math.expm1(x)


def searched_measures(scale: float) -> None:
    """Those whose every evaluation searches for a root or a minimum."""
    mdp = random_model(100_000 * scale)
    risks = {f"`{spec}`": parse_risk(spec) for spec in ("polynomial:0.3,0.7,0.5,0.5", "evar:0.5", "evar:0.9")}
    risks["OCE with a user's exponential loss"] = OCE(softened_excess)
    risks["OCE with `x + 0.1 * max(x, 0) ** 2`"] = OCE(lambda x: x + 0.1 * max(x, 0) ** 2)
    mean, *others = in_turns([partial(solve, mdp, risk, tol=TOL) for risk in (Mean(), *risks.values())], 2)
    for name, duration in zip(risks, others, strict=True):
        at_most(f"{len(mdp.states):,} states, {name}", duration, "our mean", mean, 15)
