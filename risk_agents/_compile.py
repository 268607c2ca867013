"""The decorators behind every compiled loop, and their disk cache."""

import functools
import hashlib
import logging
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, overload, register_jitable
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
# What a Numba intrinsic returns: its signature, and the function that emits its machine code.
Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, list[ir.Value]], ir.Value]]

# Without Numba's runtime a kernel cannot allocate, and passing arrays costs no atomic counting.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "fastmath": False}
# For each module with kernels, the files that its machine code is built from.
_sources: dict[str, set[str]] = {}
# These modules run the kernel of whichever measure or update they are given, so they depend on these files too.
_DISPATCHERS = {"risk_agents.risk.base": "*.py", "risk_agents.agents.qtable.table": "../**/*.py"}


@functools.cache
def _announce_compiling() -> None:
    message = "risk-agents: compiling numerical kernels; later runs load them from disk."
    logging.getLogger("risk_agents").warning(message)


def _source_files(function: Callable[..., object]) -> set[str]:
    """The files that the machine code of the function's module is built from. The first call records them."""
    if function.__module__ not in _sources:
        files = {__file__, function.__code__.co_filename}
        for imported in function.__globals__.values():
            files |= _sources.get(getattr(imported, "__module__", ""), set())
        if pattern := _DISPATCHERS.get(function.__module__):
            files |= set(map(str, Path(function.__code__.co_filename).parent.glob(pattern)))
        _sources[function.__module__] = files
    return _sources[function.__module__]


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Cache files with a digest, since damaged machine code would crash the process. A damaged entry is a miss."""

    def _load_index(self) -> object:
        try:
            return super()._load_index()
        except Exception:
            return {}

    def save(self, key: object, data: object) -> None:
        content = self._dump((key, self._source_stamp, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> object:
        with suppress(Exception):
            digest, content = super().load(key)
            if hashlib.sha256(content).digest() == digest:
                *built_for, data = pickle.loads(content)
                return data if built_for == [key, self._source_stamp] else None
        return None


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba watches only a kernel's own file. This also watches the files of the kernels it calls."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stats = [Path(file).stat() for file in sorted(_source_files(function))]
        stamp = [(stat.st_mtime, stat.st_size) for stat in stats]
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Signature, data: object) -> None:
        with suppress(OSError):  # a full or read-only disk: compile again next time
            super().save_overload(signature, data)

    def load_overload(self, signature: Signature, context: BaseContext) -> object:
        loaded = super().load_overload(signature, context)
        if loaded is None:
            _announce_compiling()
        return loaded


def native(in_python: F) -> Callable[[Callable[..., Intrinsic]], F]:
    """Decorate a Numba intrinsic. Under NUMBA_DISABLE_JIT, the function `in_python` takes its place."""
    return lambda generator: in_python if numba.config.DISABLE_JIT else cast(F, intrinsic(generator))


def kernel(function: F) -> F:
    """Compile a function that Python calls. Other kernels may call it too."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # compiled arithmetic overflows and divides by zero silently too
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder to cache in: compile on every run
        dispatcher._cache = _KernelCache(function)
    return cast(F, dispatcher)


def _within_kernels(**options: object) -> Callable[[F], F]:
    """A decorator for the helpers of kernels. They get no entry for Python, which would double the compile time."""

    def decorate(function: F) -> F:
        _source_files(function)
        return cast(F, register_jitable(no_cfunc_wrapper=True, **_OPTIONS | options)(function))

    return decorate


# A function that only kernels call.
compiled = _within_kernels()
# A small step of a hot loop.
inlined = _within_kernels(forceinline=True)
# The same, with sums that may be reordered so that they vectorise. Infinities and NaN keep their meaning.
vectorised = _within_kernels(fastmath={"reassoc", "nsz", "contract"}, forceinline=True)


def with_arguments(function: Callable[..., None], *arguments: object) -> Callable[[], None]:
    """Bind a kernel to its arguments, so that Numba need not find the types of its named tuples at every call."""
    if isinstance(function, numba.core.dispatcher.Dispatcher):
        function = function.compile(tuple(map(numba.typeof, arguments)))
    return functools.partial(function, *arguments)


def method_call(name: str) -> Callable[..., Any]:
    """A function that calls a named tuple's compiled method. Numba picks the method by type, as it compiles."""

    def call(owner: object, *arguments: object) -> object:
        return getattr(type(owner), name)(owner, *arguments)

    @overload(call, jit_options=_OPTIONS | {"forceinline": True, "no_cfunc_wrapper": True}, strict=False)  # type: ignore[untyped-decorator]
    def compiled_call(owner: types.BaseNamedTuple, *arguments: types.Type) -> Callable[..., object]:
        method = getattr(owner.instance_class, name)
        return lambda owner, *arguments: method(owner, *arguments)

    return call


def _no_prefetch(array: NDArray[np.generic], index: int | np.int64) -> None:
    pass


@native(_no_prefetch)
def prefetch(typing_context: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """Start loading `array[index]` into the cache. An index out of range does no harm."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep close, data
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until a kernel and its bookkeeping are both done, except while compiling."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def hold(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        if global_compiler_lock.is_locked():
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt
