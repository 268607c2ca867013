"""A compiled step means what it means in Python."""

import collections
import functools
import math
import random
import types

import numba
import numpy as np
import pytest

from helpers import outcomes
from risk_agents import Grid, RiskAgentsWarning, System
from risk_agents.applications.systems import batch_stepping
from risk_agents.applications.systems.compiling import Snapshot

pytestmark = [pytest.mark.slow, pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")]
NOISE = {0: 0.25, 1: 0.25, 3: 0.25, 70: 0.25}
FORMS = [f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "*", "/", "//", "%")]
FORMS += ["({} ** k)", "(2 ** -k * {})", "({} ** 0.5)", "(-{})", "abs({})", "min({}, {})", "max({}, {})", "int({})"]
FORMS += ["round({})", "math.floor({})", "math.sqrt({})", "math.log({})", "({} if {} > {} else 1)", "({} * ({} < 2))"]
FORMS += ["sum([{}, {}])", "TABLE[int({})]"]
VALUES = [0, 1, -1, 2, 7, -3, 100, 4_000_000_000, 2**52, 0.5, -2.5, 1e-3]


def expression(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "x", "y", "k", "3", "0.5"])
    form = rng.choice(FORMS)
    return form.format(*(expression(rng, depth - 1) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("kinds", [(int, int), (float, int), (float, float)])
def test_generated_arithmetic_gives_pythons_result_or_raises(kinds):
    rng = random.Random(str(kinds))
    expressions = [expression(rng, 1 + i % 3) for i in range(45)]
    lines = [f"    if which == {i}: return {text}" for i, text in enumerate(expressions)]
    exec("\n".join(["def f(which, x, y, k):", *lines, "    return 0"]), names := {"math": math, "TABLE": (4, 5, 6)})
    compiled, answered, tried = Snapshot(names["f"]).function, 0, 3000
    for _ in range(tried):
        which, k = rng.randrange(len(expressions)), rng.randrange(4)
        # As in a model: a whole value is an integer in Python, even in a column of floats.
        x, y = (rng.choice([v for v in VALUES if kind is float or isinstance(v, int)]) for kind in kinds)
        try:
            got = compiled(which, kinds[0](x), kinds[1](y), k)
        except (ArithmeticError, IndexError):
            continue
        answered += 1
        assert got == pytest.approx(names["f"](which, x, y, k), rel=1e-14, abs=0), (expressions[which], x, y, k)
    assert answered > tried / 2


def model(step, **settings):
    return outcomes(System(step, **{"actions": [1, 2], "start": 0} | settings).model(NOISE))


@pytest.fixture
def python_batches(monkeypatch):
    """Compile from the first call on, and count the batches that run in Python all the same."""
    seen, real = [], batch_stepping.BatchStepper._in_python
    monkeypatch.setattr(batch_stepping, "_WORTH_COMPILING", -1)
    monkeypatch.setattr(batch_stepping.BatchStepper, "_in_python", lambda *given: seen.append(1) or real(*given))
    return seen


def stores_a_fraction(x, a, w):
    parts = [0, 0]
    parts[0] = w / 4
    return 0, parts[0]


def extends_by_a_fraction(x, a, w):
    parts = [0]
    parts += [w / 4]
    return 0, parts[1]


def appends_a_fraction(x, a, w):
    parts = [0]
    parts.append(w / 4)
    return 0, parts[1]


def catches(x, a, w):
    try:
        return 0, (w * 10**8) ** 2 % 7
    except Exception:
        return 0, -1


def passes_a_keyword(x, a, w):
    def charge(units, rate=1):
        return rate * units

    return 0, charge(w) + charge(a, rate=9)


def remembers(short=0):
    def step(x, a, w):
        nonlocal short
        short = max(w - a, 0)
        return 0, 9 * short

    return step


LIMITS = np.array([0.5, 2.0])


@pytest.mark.parametrize(
    "step",
    [
        lambda x, a, w: (0, (w * 100_000_000) * (w * 100_000_000) / 1e18),
        lambda x, a, w: (0, (a << w) % 7),
        lambda x, a, w: (0, round(w * 0.025 + 0.6, 2)),
        lambda x, a, w: (0, (w > LIMITS[0]) + (w > LIMITS[1])),
        lambda x, a, w: (0, min(math.inf - math.inf * (w + 1), 1) < 2),
        stores_a_fraction,
        extends_by_a_fraction,
        appends_a_fraction,
        catches,
        passes_a_keyword,
        remembers(),
        lambda x, a, w: (0, 0 if sum((0.7, 0.2, 0.1 * (a == 1))) >= 1 else 50),  # compensated from Python 3.12 on
    ],
)
@pytest.mark.filterwarnings("ignore:.*when compiled")
def test_where_numba_would_differ(python_batches, step):
    assert model(step) == model(functools.partial(step))  # a partial is never compiled


def unset(x, a, w):
    if w != 3:
        cost = 1
    return 0, cost


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (unset, "UnboundLocalError"),
        (lambda x, a, w: (0, max(0, math.sqrt(2 - w))), "ValueError"),
        (lambda x, a, w: (0, len(range(w / 2))), "TypeError"),
        (lambda x, a, w: (0, LIMITS[w]), "IndexError"),
    ],
)
def test_what_fails_in_python_fails_compiled(python_batches, step, message):
    with pytest.raises(ValueError, match=message):
        model(step)


def test_a_state_that_grows_a_part_is_refused(python_batches):
    with pytest.raises(ValueError, match=r"shape.*start"):
        model(lambda x, a, w: ([0] * (2 + (w == 1)), 0), start=(0, 0))


PRICE, PRICES, CONFIG = 1.0, [1, 2], types.ModuleType("config")
Order = collections.namedtuple("Order", "size express")


def fee(w):
    return PRICE * 2**-w


def test_usual_steps_compile_and_follow_what_changes_around_them(python_batches, monkeypatch):
    def step(x, order, w):
        stock = [part + order.size for part in x]
        cost = fee(w) + PRICES[order.express] + rates[0] + CONFIG.fine * (w == 3) + np.minimum(sum(stock), 1)
        return (min(stock[0], 2), 0), cost

    rates, settings = np.array([1.0]), {"actions": [Order(1, False), Order(2, True)], "start": (0, 0)}
    changes = [
        lambda: monkeypatch.setattr(CONFIG, "fine", 5, raising=False),
        lambda: monkeypatch.setitem(globals(), "PRICE", 3.0),
        lambda: monkeypatch.setitem(globals(), "PRICES", [1, 7]),
        lambda: rates.fill(2),
        lambda: monkeypatch.setattr(CONFIG, "fine", 6),
    ]
    system = System(step, **settings)
    for change in changes:
        change()
        expected = model(functools.partial(step), **settings)
        python_batches.clear()
        assert outcomes(system.model(NOISE)) == expected and not python_batches


def test_a_warning_says_why_a_step_is_not_compiled(python_batches, monkeypatch):
    monkeypatch.setattr(batch_stepping, "_SLOW", 0)
    prices = {"fine": 2}
    with pytest.warns(RiskAgentsWarning, match=r"Python.*dict"):
        assert model(lambda x, a, w: (0, prices["fine"]))[0][-1] == 2


@pytest.mark.parametrize("where", ["action", "policy"])
def test_a_difference_in_few_calls_is_found_and_named(where):
    """One action of 300 in any state; or the best action, in one state of 50."""
    is_anywhere = where == "action"

    def step(x, a, w):
        def charge(units, rate=1):
            return rate * units

        is_odd = a == 217 if is_anywhere else a == 0 and x == 31
        return (x + 1) % 50, charge(1, rate=-9) if is_odd else 1.0 + (a > 0)

    noise = dict.fromkeys(range(20), 1 / 20)
    system = System(step, actions=range(300), start=0, grid=Grid(0, 49, 1))
    with pytest.warns(RiskAgentsWarning, match=r"-9.0\).*Python.*\(\d+, 1.0\).*compiled"):
        assert system.plan(noise, "mean").average_risk == pytest.approx(-9 if is_anywhere else 1 - 10 / 50)


def test_infinity_and_slices_compile(python_batches):
    def step(state, a, w):
        return (state[1], min(sum(state[1:]) + a, 3)), float("inf") if a == 2 and state[0] else w

    compiled = model(step, start=(0, 0))
    assert not python_batches and compiled == model(functools.partial(step), start=(0, 0))
