"""The decorators behind every compiled loop, and their disk cache."""

import functools
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# For each module with kernels, the files that its machine code is built from.
_sources: dict[str, set[str]] = {}


@functools.cache
def _announce() -> None:
    logging.getLogger("risk_agents").warning(
        "risk-agents: compiling numerical kernels; later runs load them from disk."
    )


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba watches only a kernel's own file. This also watches the files of the kernels it calls."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        if function.__module__ not in _sources:
            files = {__file__, function.__code__.co_filename}
            for imported in function.__globals__.values():
                files |= _sources.get(getattr(imported, "__module__", ""), set())
            _sources[function.__module__] = files
        stats = [Path(file).stat() for file in sorted(_sources[function.__module__])]
        self._cache_file._source_stamp = [(stat.st_mtime, stat.st_size) for stat in stats]

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = super().load_overload(signature, context)
        if loaded is None:
            _announce()
        return loaded


def _compiler(**options: Any) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        # Without Numba's runtime a kernel cannot allocate, and passing arrays costs no atomic counting.
        compiled = numba.njit(nogil=True, error_model="numpy", _nrt=False, **options)(function)
        with suppress(RuntimeError, OSError):  # no folder to cache in: compile on every run
            compiled._cache = _KernelCache(function)
        return cast(F, compiled)

    return decorate


# A function that Python or another kernel calls.
kernel = _compiler(fastmath=False)
# A small step of a hot loop.
inlined = _compiler(fastmath=False, forceinline=True)
# The same, with sums that may be reordered so that they vectorise. Infinities and NaN keep their meaning.
vectorised = _compiler(fastmath={"reassoc", "nsz", "contract"}, forceinline=True)


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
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
