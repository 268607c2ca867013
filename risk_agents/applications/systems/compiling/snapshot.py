"""A copy of a function that is fit to compile: all that it reads from outside, as it stands now, and nothing unsafe."""

import builtins
import dis
import inspect
import math
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from risk_agents.applications.systems.compiling.arithmetic import STAND_INS
from risk_agents.applications.systems.compiling.pipeline import PythonCompiler, Unsafe
from risk_agents.applications.systems.states import LARGEST


class Snapshot:
    """Numba freezes globals. Two snapshots are equal if they froze the same, so a changed global is never missed."""

    def __init__(self, step: Any) -> None:
        self._frozen: list[Any] = []
        self._callers: list[Any] = []
        self.function = self._copy(step, set())

    def __hash__(self) -> int:
        return hash(tuple(self._frozen))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._frozen == other._frozen

    def _copy(self, value: Any, attributes: set[str]) -> Any:
        value = value.py_func if isinstance(value, numba.core.dispatcher.Dispatcher) else value
        if inspect.isfunction(value):
            return self._function(value)
        if isinstance(value, ModuleType) and attributes:
            module = ModuleType(value.__name__)
            for name in sorted(attributes & vars(value).keys()):
                with suppress(Unsafe):  # `size` may be a field, and not NumPy's function
                    setattr(module, name, self._copy(getattr(value, name), set()))
            return module
        if type(value) in (tuple, list) or _is_plain_named(type(value)):
            self._frozen += [type(value), len(value)]
            return getattr(value, "_make", tuple)([self._copy(part, set()) for part in value])
        if type(value) is np.ndarray and value.dtype in (np.int64, np.float64) and _is_exact(value):
            self._frozen.append((value.dtype.str, value.shape, value.tobytes()))
            return value.copy()
        if type(value) in (int, float, bool, np.int64, np.float64) and _is_exact(value):
            self._frozen.append((type(value), repr(value)))
            return value
        if value is None or type(value) is str or _is_plain_named(value):
            self._frozen.append(value)
            return value
        if inspect.isclass(value) and issubclass(value, Exception):
            return Exception  # Python runs the call again, and raises the real one
        if any(value is each for each in STAND_INS):
            self._frozen.append(value)
            return STAND_INS[value]
        raise Unsafe(f"it uses {getattr(value, '__name__', None) or f'a {type(value).__name__}'}")

    def _function(self, function: FunctionType) -> Any:
        codes = list(_with_inner(function.__code__))
        if function in self._callers or any(map(_catches, codes)):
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
        return numba.njit(boundscheck=True, pipeline_class=PythonCompiler)(copy)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _catches(code: CodeType) -> bool:
    """It would catch what the stand-ins raise."""
    return any(each.opname == "PUSH_EXC_INFO" for each in dis.get_instructions(code))


def _is_plain_named(kind: Any) -> bool:
    return inspect.isclass(kind) and kind.__bases__ == (tuple,) and hasattr(kind, "_fields")


def _is_exact(numbers: Any) -> bool:
    """Integers that a float holds, and floats that are no NaN, which `min` and `max` would order differently."""
    most = math.inf if np.asarray(numbers).dtype.kind == "f" else LARGEST
    return bool(np.all(abs(numbers) <= most))
