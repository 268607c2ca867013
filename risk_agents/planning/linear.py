"""The one linear system of the planner, for a chain and a leak by state:

    leak * x + sum over the state's moves of prob * (x - x[target]) = right

Each method serves one kind of chain. Elimination, one strongly connected component at a time, is the fastest on small
components, and the only one under which a tiny leak keeps its digits. A sparse LU suits banded chains and grids. On a
large chain that mixes fast, an LU fills in, and BiCGSTAB needs few steps. A dense LU spares a small model's first solve
the compiling of the elimination.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from risk_agents._compile import kernel
from risk_agents._types import Floats, Ints
from risk_agents.planning.chains import Chain
from risk_agents.risk.base import EPSILON

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU
    from threadpoolctl import ThreadpoolController

_DENSE_STATES, _DENSE_LEAK = 80, 1e-7  # the most states and the least leak for a dense LU
_LARGEST_BLOCK = 1500  # states, held as a dense square
_FREE_WORK, _WORK_PER_ENTRY = 4_000_000, 500  # multiplications, past which the other methods are faster
_KRYLOV_STEPS = 150

Solve = Callable[[Floats], Floats]


class _BlasLimit:
    """Shared by all threads, so that the last to leave restores the user's setting."""

    lock, users = threading.Lock(), 0
    limiter: Any = None


@functools.cache
def _blas() -> "ThreadpoolController":
    import scipy.sparse.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Our vectors are too short to gain from more, and on a busy machine they would wait."""
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limiter = _blas().limit(limits=1)
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.limiter.restore_original_limits()


def solver(chain: Chain, leak: Floats, failed: set[str] | None = None) -> Solve:
    """A function from `right` to x. `failed` collects the methods that gave up, so that a similar chain skips them."""
    skipped = set() if failed is None else failed
    system = _System(chain, leak)
    methods = {"dense": system.by_dense_lu, "elimination": system.by_elimination, "krylov": system.by_krylov}

    def solve(right: Floats) -> Floats:
        for name, method in methods.items():
            if name not in skipped and (x := method(right)) is not None:
                return x
            skipped.add(name)
        return system.by_lu(right)

    return solve


class _System:
    """One system, and the methods that solve it. A method returns None if the chain does not suit it."""

    def __init__(self, chain: Chain, leak: Floats) -> None:
        self._chain, self._leak = chain, leak

    def by_dense_lu(self, right: Floats) -> Floats | None:
        chain, n = self._chain, len(right)
        if n > _DENSE_STATES or self._leak.min() < _DENSE_LEAK:
            return None
        moves = np.bincount(chain.sources * n + chain.targets, chain.probs, n * n).reshape(n, n)
        return np.asarray(np.linalg.solve(np.diag(self._leak + moves.sum(axis=1)) - moves, right))

    def by_elimination(self, right: Floats) -> Floats | None:
        chain, x = self._chain, np.empty(len(right))
        states, ends, _ = chain.components
        size = max(ends[0], (ends[1:] - ends[:-1]).max(initial=0))  # of the largest component
        if size > _LARGEST_BLOCK:
            return None
        scratch = np.empty((size + 2, size)), np.full(len(x) + size, -1)
        budget = _FREE_WORK + _WORK_PER_ENTRY * len(chain.probs)
        moves = chain.first, chain.targets, chain.probs
        return x if _eliminate(*moves, states, ends, self._leak, right, *scratch, budget, x) else None

    def by_krylov(self, right: Floats) -> Floats | None:
        """BiCGSTAB, with the constant vectors deflated, since the matrix maps them to the leak, which may be tiny."""
        from scipy.sparse import linalg

        if _is_banded(self._chain):
            return None
        matrix, diagonal = self._parts
        right, leak = right / diagonal, self._leak / diagonal
        shape, direction = matrix.shape, leak / leak.max()
        operator = linalg.LinearOperator(shape, lambda x: x - matrix @ x / diagonal + direction * x.mean(), dtype=float)
        scale = np.abs(right).max() or 1.0  # the tests for breakdown are absolute
        with one_blas_thread(), np.errstate(all="ignore"):
            x, has_failed = linalg.bicgstab(operator, right / scale, rtol=1e-9, maxiter=_KRYLOV_STEPS)
        return None if has_failed else np.asarray(scale * (x + x.mean() / leak.max()))

    def by_lu(self, right: Floats) -> Floats:
        with one_blas_thread():
            return np.asarray(self._factors.solve(right))

    @functools.cached_property
    def _parts(self) -> tuple[sparse.csr_array, Floats]:
        """The moves to other states, and the diagonal. Moves that stay put would cancel, and only add rounding."""
        chain = self._chain
        moves = Chain(chain.first, chain.targets, chain.probs * (chain.sources != chain.targets)).matrix()
        return moves, self._leak + moves @ np.ones(len(chain))

    @functools.cached_property
    def _factors(self) -> "SuperLU":
        from scipy.sparse.linalg import splu

        moves, diagonal = self._parts
        # The diagonal dominates, also after rounding, so no pivoting spoils the sparse order.
        matrix = (sparse.diags_array(diagonal * (1 + 4 * EPSILON)) - moves).tocsc()
        return splu(matrix, diag_pivot_thresh=0.0, relax=1, panel_size=1)


def _is_banded(chain: Chain) -> bool:
    """Whether states lead to their neighbours, apart from a few hubs such as a restart."""
    far = np.abs(chain.sources - chain.targets) > 64
    return int(np.count_nonzero(np.bincount(chain.targets[far]))) <= 64


@kernel
def _eliminate(
    first: Ints, targets: Ints, probs: Floats, states: Ints, ends: Ints, leak: Floats, right: Floats,
    block: Floats, places: Ints, budget: int, x: Floats,
) -> bool:  # fmt: skip
    """Gaussian elimination that skips zeros. As in the GTH algorithm a pivot is a sum, so a tiny leak keeps its digits.

    Row k ends as x[k] = value[k] + block[k, k + 1 : reach[k]] @ x, whose weights add up to 1 - lost[k].
    """
    start, value, lost, reach = 0, block[-1], block[-2], places[len(x) :]
    for end in ends:
        size = end - start
        for k in range(size):
            places[states[start + k]] = start + k
        for i in range(size):
            state, row, low, high = states[start + i], block[i], i, i + 1
            total, out = right[state], leak[state]
            for j in range(size):
                row[j] = 0.0
            for entry in range(first[state], first[state + 1]):
                j = places[targets[entry]] - start
                if j < 0:
                    total += probs[entry] * x[targets[entry]]  # a component that is solved already
                    out += probs[entry]
                else:
                    row[j] += probs[entry]
                    low, high = min(low, j), max(high, j + 1)
            for k in range(low, i):
                weight = row[k]
                if weight != 0:
                    for column in range(np.uint64(k + 1), np.uint64(reach[k])):
                        row[column] += weight * block[k, column]
                    total += weight * value[k]
                    out += weight * lost[k]
                    high = max(high, reach[k])
                    budget -= reach[k] - k
            if budget < 0:
                return False
            pivot = out
            for j in range(i + 1, high):
                pivot += row[j]
            for j in range(i + 1, high):
                row[j] /= pivot
            value[i], lost[i], reach[i] = total / pivot, out / pivot, high
        for i in range(size - 1, -1, -1):
            total = value[i]
            for j in range(i + 1, reach[i]):
                total += block[i, j] * value[j]
            x[states[start + i]] = value[i] = total
        start = end
    return True
