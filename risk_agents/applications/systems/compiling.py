"""Compiles a user's step with Numba, so that it gives Python's results or is refused.

A `Snapshot` copies what the step reads, a compiler pass puts in the stand-ins of `arithmetic.py`, and a generated loop
calls the step for a whole batch. `batch_stepping.py` checks a sample of the results in Python.
"""

import builtins
import dis
import functools
import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import analysis, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder, StateDict
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.postproc import PostProcessor
from numba.core.untyped_passes import InlineClosureLikes

from risk_agents._types import Floats, Label
from risk_agents.applications.systems.arithmetic import STAND_INS, Function
from risk_agents.applications.systems.noise import Distributions
from risk_agents.applications.systems.states import LARGEST
from risk_agents.applications.systems.stepping import Batch, Step, Stepper

_LOOP = """


def run(states, actions, noise, pair_state, pair_action, pair_season, pair_noise, first, out):
    row = 0
    for pair in range(len(pair_state)):
        s, a = states[pair_state[pair]], actions[pair_action[pair]]
        state, action = {state}, {action}
        for k in range(first[pair_noise[pair]], first[pair_noise[pair] + 1]):
            following, cost = step(state, action, {noise}{season})
            {targets} = following
            out[row, -1] = cost
            row += 1
"""


class Unsafe(Exception):
    """The step cannot be compiled, or could mean something else than in Python. The message says why."""


class CompiledStep:
    """Runs the batches of one model through a compiled loop over the step."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    @functools.cached_property
    def _snapshot(self) -> "Snapshot":
        return Snapshot(self._stepper.step)

    def run(self, states: Floats, actions: list[Label], noise: Distributions, batch: Batch) -> Floats:
        """A row for each call: the encoded next state, then the cost. Raises `Unsafe` if Python must do it instead."""
        stepper, codec = self._stepper, self._stepper.codec
        if not all(codec.is_number) or numba.config.DISABLE_JIT:
            raise Unsafe("the state has a part that is no number")
        a_state, given_actions = codec.given(codec.label(states[0].tolist())), list(map(stepper.action, actions))
        kinds = state_kind, action_kind, noise_kind = _kind([a_state]), _kind(given_actions), _kind(noise.values)
        action_table, noise_table = _table(given_actions), _table(noise.values)
        targets = ", ".join(f"out[row, {i}]" for i in range(codec.size))
        source = _LOOP.format(
            state=_argument("State", state_kind, "s[{}]", states),
            action=_argument("Action", action_kind, "a[{}]", action_table),
            noise=_argument("Noise", noise_kind, "noise[k, {}]", noise_table),
            season=", pair_season[pair]" if stepper.takes_season else "",
            targets=f"{targets}," if codec.is_tuple else targets,
        )
        out = np.empty((batch.calls(noise), codec.size + 1))
        arguments = states, action_table, noise_table, *batch, noise.first, out
        loop = _compiled(self._snapshot, source, kinds, tuple(map(numba.typeof, arguments)))
        if isinstance(loop, str):
            raise Unsafe(loop)
        try:
            loop(*arguments)
        except Exception:
            raise Unsafe("a whole number in it passes 2^53") from None  # Python will raise any other error again
        if not (out.min() >= -LARGEST and (out.max() <= LARGEST or out[:, :-1].max() <= LARGEST)):
            raise Unsafe("a result passes 2^53")
        return out


@functools.lru_cache(32)
def _compiled(
    snapshot: "Snapshot", source: str, kinds: tuple[type, ...], signature: tuple[object, ...]
) -> Function | str:
    """The compiled loop, or the reason why there is none. A reason is returned so that it is cached too."""
    names = {"step": snapshot.function, **dict(zip(("State", "Action", "Noise"), kinds, strict=True))}
    exec(source, names)  # the loop above: nothing of the user's is in the text
    try:
        with warnings.catch_warnings(action="ignore"):
            loop: Function = numba.njit(signature, nogil=True)(names["run"])
    except Exception as error:  # Numba raises many kinds
        return str(error) if isinstance(error, Unsafe) else "Numba does not take it"
    return loop


def _kind(values: list[Any]) -> type:
    """`float` if all values are numbers, or else their one class of tuples of numbers."""
    numbers = {int, float, bool}
    kinds = set(map(type, values))
    if kinds <= numbers:
        return float
    kind = type(values[0])
    if len(kinds) > 1 or not issubclass(kind, tuple) or len(set(map(len, values))) > 1:
        raise Unsafe("it is given values that are neither numbers nor tuples of one shape")
    if not {type(part) for value in values for part in value} <= numbers:
        raise Unsafe("it is given tuples of more than numbers")
    return kind


def _table(values: list[Label]) -> Floats:
    """The values as rows of floats."""
    table = np.array(values, float).reshape(len(values), -1)
    if not (np.abs(table) < LARGEST).all():
        raise Unsafe("an action or a value of the noise passes 2^53")
    return table


def _argument(name: str, kind: type, form: str, table: Floats) -> str:
    """The source code that makes an argument of the step from a row. Whole columns become integers."""
    whole = (table == np.floor(table)).all(axis=0)
    parts = [f"int({form.format(i)})" if is_whole else form.format(i) for i, is_whole in enumerate(whole)]
    if kind is float:
        return parts[0]
    constructor = "" if kind is tuple else name
    return f"{constructor}({', '.join(parts)},)"


class Snapshot:
    """A copy of a step that is fit to compile, with the present values of all that it reads from outside.

    Numba freezes globals. Two snapshots are equal if they froze the same values, so a changed global is never missed.
    """

    def __init__(self, step: Step) -> None:
        self._frozen: list[object] = []
        self._callers: list[FunctionType] = []
        self.function = self._copy(step, set())

    def __hash__(self) -> int:
        return hash(tuple(self._frozen))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._frozen == other._frozen

    def _copy(self, value: Any, attributes: set[str]) -> Any:
        """A frozen copy of a value that the step reads. Of a module, only the named `attributes` are copied."""
        value = value.py_func if isinstance(value, numba.core.dispatcher.Dispatcher) else value
        if inspect.isfunction(value):
            return self._function(value)
        if isinstance(value, ModuleType) and attributes:
            module = ModuleType(value.__name__)
            for name in sorted(attributes & vars(value).keys()):
                with suppress(Unsafe):  # `size` may be a field, and not NumPy's function
                    setattr(module, name, self._copy(getattr(value, name), set()))
            return module
        if type(value) in (tuple, list) or _is_named_tuple_class(type(value)):
            self._frozen += [type(value), len(value)]
            return getattr(value, "_make", tuple)([self._copy(part, set()) for part in value])
        if type(value) is np.ndarray and value.dtype in (np.int64, np.float64) and _is_exact(value):
            self._frozen.append((value.dtype.str, value.shape, value.tobytes()))
            return value.copy()
        if type(value) in (int, float, bool, np.int64, np.float64) and _is_exact(value):
            self._frozen.append((type(value), repr(value)))
            return value
        if value is None or type(value) is str or _is_named_tuple_class(value):
            self._frozen.append(value)
            return value
        if inspect.isclass(value) and issubclass(value, Exception):
            return Exception  # Python runs the call again, and raises the real one
        if any(value is each for each in STAND_INS):
            self._frozen.append(value)
            return STAND_INS[value]
        name = getattr(value, "__name__", None) or f"a {type(value).__name__}"
        raise Unsafe(f"it uses {name}")

    def _function(self, function: FunctionType) -> object:
        """A Numba function with the same code, and copies of its globals, defaults and closure."""
        codes = list(_with_inner(function.__code__))
        if function in self._callers or any(map(_catches_errors, codes)):
            raise Unsafe(f"{function.__name__} is recursive or catches errors")
        self._callers.append(function)
        self._frozen.append(function.__code__)
        instructions = [each for code in codes for each in dis.get_instructions(code)]
        attributes = {each.argval for each in instructions if each.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        outside = vars(builtins) | function.__globals__
        names = sorted({each.argval for each in instructions if each.opname == "LOAD_GLOBAL"})
        copy = FunctionType(
            function.__code__,
            {"__name__": __name__} | {name: self._copy(outside.get(name, NameError()), attributes) for name in names},
            argdefs=self._copy(function.__defaults__, set()),
            closure=tuple(CellType(self._copy(cell.cell_contents, attributes)) for cell in function.__closure__ or ()),
        )
        self._callers.pop()
        return numba.njit(boundscheck=True, pipeline_class=_PythonCompiler)(copy)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of all functions defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _catches_errors(code: CodeType) -> bool:
    """Whether the code has an `except`, which would catch what the stand-ins raise."""
    return any(each.opname == "PUSH_EXC_INFO" for each in dis.get_instructions(code))


def _is_named_tuple_class(kind: object) -> bool:
    return inspect.isclass(kind) and kind.__bases__ == (tuple,) and hasattr(kind, "_fields")


def _is_exact(numbers: Any) -> bool:
    """Whether all are integers that a float holds, or floats other than NaN, which `min` and `max` order otherwise."""
    most = math.inf if np.asarray(numbers).dtype.kind == "f" else LARGEST
    return bool(np.all(abs(numbers) <= most))


@register_pass(mutates_CFG=False, analysis_only=False)
class _PythonArithmetic(FunctionPass):  # type: ignore[misc]
    """A Numba pass that replaces each operator by its stand-in, and refuses one that has none."""

    _name = "risk_agents_python_arithmetic"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: StateDict) -> bool:
        old, blocks = state.func_ir, state.func_ir.blocks
        _require_assigned(blocks)
        for block in blocks.values():
            block.body = [new for statement in block.body for new in _rewritten(statement, block.scope)]
        state.func_ir = ir.FunctionIR(
            blocks, old.is_generator, old.func_id, old.loc, build_definitions(blocks), old.arg_count, old.arg_names
        )
        PostProcessor(state.func_ir).run()
        return True


class _PythonCompiler(CompilerBase):  # type: ignore[misc]
    """Numba's usual compiler, with the pass above."""

    def define_pipelines(self) -> list[PassManager]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PythonArithmetic, InlineClosureLikes)  # so that it sees comprehensions too
        passes.finalize()
        return [passes]


def _require_assigned(blocks: dict[int, ir.Block]) -> None:
    """Refuse a function that may read an unset variable. Python raises there, but Numba reads 0."""
    uses = analysis.compute_use_defs(blocks)
    needed = {label: set(names) for label, names in uses.usemap.items()}  # on entering each block
    edges = [(label, target) for label, block in blocks.items() for target in block.terminator.get_targets()]
    has_grown = True
    while has_grown:
        has_grown = False
        for label, target in edges:
            if more := needed[target] - uses.defmap[label] - needed[label]:
                needed[label] |= more
                has_grown = True
    if unset := needed[min(blocks)]:
        raise Unsafe(f"a branch may leave {min(unset)} unset")


def _rewritten(statement: ir.Stmt, scope: ir.Scope) -> list[ir.Stmt]:
    """The statements that replace one statement."""
    value = statement.value if isinstance(statement, ir.Assign) else None
    if isinstance(value, ir.Global):
        # Numba would object to a `range` or `len` that is not its own.
        return [ir.Assign(ir.Global("stand_in", value.value, value.loc), statement.target, statement.loc)]
    if not isinstance(value, ir.Expr):
        return [statement]
    if value.op in ("make_function", "build_map", "build_set"):
        raise Unsafe("it makes a function, a dict or a set")
    if value.op not in ("binop", "inplace_binop", "unary"):
        return [statement]
    if value.fn not in STAND_INS:
        raise Unsafe(f"it uses the operator {value.fn.__name__}")
    if STAND_INS[value.fn] is value.fn:
        return [statement]
    arguments = [value.value] if value.op == "unary" else [value.lhs, value.rhs]
    return _call(STAND_INS[value.fn], arguments, statement.target, scope)


def _call(function: Function, arguments: list[ir.Var], target: ir.Var, scope: ir.Scope) -> list[ir.Stmt]:
    callee, place = scope.make_temp(target.loc), target.loc
    return [
        ir.Assign(ir.Global("stand_in", function, place), callee, place),
        ir.Assign(ir.Expr.call(callee, arguments, (), place), target, place),
    ]
