"""Perishable stock from a plain step function, against mdpax. Each side runs in a fresh process."""

import itertools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

ANSWERS = {4: 14.587878, 5: 14.58678}


def perishable_step(stock: tuple[int, ...], order: int, demand: int) -> tuple[tuple[int, ...], int]:
    """Stock by age, oldest first, which is also sold first. An order arrives the next day."""
    expired, unmet = max(stock[0] - demand, 0), max(demand - stock[0], 0)
    b, unmet = max(stock[1] - unmet, 0), max(unmet - stock[1], 0)
    c, unmet = max(stock[2] - unmet, 0), max(unmet - stock[2], 0)
    d, unmet = max(stock[3] - unmet, 0), max(unmet - stock[3], 0)
    e, unmet = max(stock[4] - unmet, 0), max(unmet - stock[4], 0)
    return (b, c, d, e, order), 3 * order + 5 * unmet + 7 * expired + b + c + d + e


def shorter_lived_step(stock: tuple[int, ...], order: int, demand: int) -> tuple[tuple[int, ...], int]:
    expired, unmet = max(stock[0] - demand, 0), max(demand - stock[0], 0)
    b, unmet = max(stock[1] - unmet, 0), max(unmet - stock[1], 0)
    c, unmet = max(stock[2] - unmet, 0), max(unmet - stock[2], 0)
    d, unmet = max(stock[3] - unmet, 0), max(unmet - stock[3], 0)
    return (b, c, d, order), 3 * order + 5 * unmet + 7 * expired + b + c + d


def ours(shelf_life: int) -> Callable[[], float]:
    import numpy as np
    from scipy import stats

    from risk_agents import Mean, System

    demand = np.diff(stats.gamma(4).cdf([0, *np.arange(0.5, 100), np.inf]))  # mean 4, rounded to whole units
    system = System({4: shorter_lived_step, 5: perishable_step}[shelf_life], actions=range(11), start=(0,) * shelf_life)
    return lambda: system.plan(dict(enumerate(demand)), Mean()).average_risk


def mdpax(shelf_life: int) -> Callable[[], float]:
    import jax

    jax.config.update("jax_enable_x64", True)  # with its probabilities in single precision, it never reaches 1e-6
    from mdpax.problems.perishable_inventory.de_moor_single_product import DeMoorSingleProductPerishable
    from mdpax.solvers.relative_value_iteration import RelativeValueIteration

    def work() -> float:
        problem = DeMoorSingleProductPerishable(max_useful_life=shelf_life, issue_policy="fifo")
        return -float(RelativeValueIteration(problem, epsilon=1e-6, verbose=0).solve().info.gain)

    return work


def our_two_products(most: int) -> Callable[[], float]:
    from benchmarks.hendrix import average_cost

    return lambda: average_cost(most)


def mdpax_two_products(most: int) -> Callable[[], float]:
    import jax

    jax.config.update("jax_enable_x64", True)
    from mdpax.problems.perishable_inventory.hendrix_two_product import HendrixTwoProductPerishable
    from mdpax.solvers.relative_value_iteration import RelativeValueIteration

    def work() -> float:
        problem = HendrixTwoProductPerishable(max_order_quantity_a=most, max_order_quantity_b=most)
        return -float(RelativeValueIteration(problem, epsilon=1e-4, verbose=0).solve().info.gain)

    return work


def _measured(python: str, side: str, size: int) -> Any:
    command = [python, str(Path(__file__)), side, str(size)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])


def perishable(scale: float) -> None:
    from benchmarks.timing import at_most, faster, require_close

    _measured(sys.executable, "ours", 4)  # fills the kernel cache; the step function is compiled in every run
    for life in [4, 5] if scale >= 1 else [4]:
        our, their = (
            _measured(sys.executable, "ours", life),
            _measured(os.environ.get("MDPAX_PYTHON", sys.executable), "mdpax", life),
        )
        for side, result in (("Ours", our), ("mdpax", their)):
            require_close(side, result["answer"], ANSWERS[life], 1e-5)
        faster(f"Perishable stock, {11**life:,} states: build and solve", our["seconds"], "mdpax", their["seconds"], 3)
        at_most("Its peak memory", our["bytes"], "mdpax", their["bytes"], 2, lambda n: f"{n / 1e6:,.0f} MB")


def two_products(scale: float) -> None:
    """mdpax cuts demand off at 24 units and stops at 1e-4, so the answers agree to about that."""
    from benchmarks.hendrix import AVERAGE_PROFIT
    from benchmarks.timing import at_most, require_close

    if scale < 1:
        return
    _measured(sys.executable, "our_two_products", 3)
    our = _measured(sys.executable, "our_two_products", 10)
    their = _measured(os.environ.get("MDPAX_PYTHON", sys.executable), "mdpax_two_products", 10)
    for side, result in (("Ours", our), ("mdpax", their)):
        require_close(side, result["answer"], -AVERAGE_PROFIT, 1e-4)
    work = f"Two perishable products: {-our['answer']:.6f}, and by mdpax {-their['answer']:.6f}"
    at_most(work, our["seconds"], "mdpax", their["seconds"], 1)
    at_most("Its peak memory", our["bytes"], "mdpax", their["bytes"], 2, lambda n: f"{n / 1e6:,.0f} MB")


def _two_stocks(stocks: tuple[int, int], orders: tuple[int, int], demands: tuple[int, int]) -> Any:
    a, b = stocks[0] + orders[0] - demands[0], stocks[1] + orders[1] - demands[1]
    return (min(max(a, 0), 19), min(max(b, 0), 19)), abs(a) + abs(b)


def noise_function(scale: float) -> None:
    from benchmarks.timing import at_most, in_turns
    from risk_agents import System

    chances = dict.fromkeys(itertools.product(range(10), repeat=2), 0.01)
    system = System(_two_stocks, actions=list(itertools.product(range(9), repeat=2)), start=(0, 0))
    noises: list[Any] = [chances, lambda *_: chances, lambda *_: dict(chances)]
    direct, *others = in_turns([partial(system.plan, noise, "mean") for noise in noises], 3)
    for which, duration in zip(("one dict", "a new dict each time"), others, strict=True):
        at_most(f"Noise from a function that returns {which}", duration, "the dict itself", direct, 3)


def _peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, getrusage would count the parent's size in.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])  # its neighbours, such as `logs`, must not hide other modules
    job = globals()[sys.argv[1]](int(sys.argv[2]))
    started = time.perf_counter()
    answer = job()
    print(json.dumps({"answer": answer, "seconds": time.perf_counter() - started, "bytes": _peak_bytes()}))
