"""Numba's compiler, with one more pass: each operator gives way to its stand-in, and what has none is refused."""

from typing import Any

from numba.core import analysis, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.postproc import PostProcessor
from numba.core.untyped_passes import InlineClosureLikes

from risk_agents.applications.systems.compiling.arithmetic import STAND_INS, Function


class Unsafe(Exception):
    """Compiled, this could mean something else than in Python."""


@register_pass(mutates_CFG=False, analysis_only=False)
class _PythonArithmetic(FunctionPass):  # type: ignore[misc]
    _name = "risk_agents_python_arithmetic"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        old, blocks = state.func_ir, state.func_ir.blocks
        _require_assigned(blocks)
        for block in blocks.values():
            block.body = [new for statement in block.body for new in _rewritten(statement, block.scope)]
        state.func_ir = ir.FunctionIR(
            blocks, old.is_generator, old.func_id, old.loc, build_definitions(blocks), old.arg_count, old.arg_names
        )
        PostProcessor(state.func_ir).run()
        return True


class PythonCompiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PythonArithmetic, InlineClosureLikes)  # so that it sees comprehensions too
        passes.finalize()
        return [passes]


def _require_assigned(blocks: dict[int, Any]) -> None:
    """Numba reads a variable that only another branch has set as 0."""
    uses = analysis.compute_use_defs(blocks)
    needed = {label: set(names) for label, names in uses.usemap.items()}  # on entering each block
    edges = [(label, target) for label, block in blocks.items() for target in block.terminator.get_targets()]
    while more := [(a, names) for a, b in edges if (names := needed[b] - uses.defmap[a] - needed[a])]:
        for label, names in more:
            needed[label] |= names
    if unset := needed[min(blocks)]:
        raise Unsafe(f"a branch may leave {min(unset)} unset")


def _rewritten(statement: Any, scope: Any) -> list[Any]:
    if isinstance(statement, ir.Assign) and isinstance(found := statement.value, ir.Global):
        # Numba would object to a `range` or `len` that is not its own.
        return [ir.Assign(ir.Global("stand_in", found.value, found.loc), statement.target, statement.loc)]
    if not (isinstance(statement, ir.Assign) and isinstance(value := statement.value, ir.Expr)):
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


def _call(function: Function, arguments: list[Any], target: Any, scope: Any) -> list[Any]:
    callee, place = scope.make_temp(target.loc), target.loc
    return [
        ir.Assign(ir.Global("stand_in", function, place), callee, place),
        ir.Assign(ir.Expr.call(callee, arguments, (), place), target, place),
    ]
