"""The linear system of one Newton step."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from risk_agents._types import Floats
from risk_agents.planning.chains import Chain

_DENSE_STATES = 80  # up to which LAPACK is as fast, uses one thread, and spares a first solve the compiling
_KRYLOV_STEPS = 150


class _BlasLimit:
    """Shared by all threads, so that the last to leave restores the user's setting."""

    lock, users = threading.Lock(), 0
    limiter: Any = None


@functools.cache
def _blas() -> Any:
    import scipy.sparse.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our vectors are too short to gain from threads, and on a busy machine each call would wait for them."""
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


def _is_narrow(n_states: int, sources: Any, targets: Any) -> bool:
    """Whether an LU will stay sparse: states lead to neighbours, apart from a few hubs such as a restart."""
    far = np.abs(sources - targets) > 64
    return n_states <= 500 or int(np.count_nonzero(np.bincount(targets[far]))) <= 64


class StepSolver:
    """Solves ((1 + eps) I - P) step + g = residual for a step of mean 0 and a constant g."""

    def __init__(self, discount: float) -> None:
        self._discount, self._by_components = discount, True
        self._direct: bool | None = None

    def __call__(self, chain: Chain, eps: float, residual: Floats) -> Floats:
        residual = residual - residual.mean()
        step: Floats | None = None
        if len(chain) <= _DENSE_STATES:
            step = _densely(chain, eps, residual)
        elif self._by_components:
            step = self._eliminated(chain, eps, residual)
        if step is None:
            self._by_components = False
            with one_blas_thread():
                step = self._by_scipy(chain.matrix(), eps, residual)
        return np.asarray(step - step.mean())

    def _eliminated(self, chain: Chain, eps: float, residual: Floats) -> Floats | None:
        leak = np.full(len(residual), eps + (1 - self._discount))
        if (step := chain.solve(leak, residual)) is None or leak[0] >= 1e-6:
            return step
        return chain.solve(leak, residual - leak[0] * step.mean())  # g / leak took the first answer's digits

    def _by_scipy(self, chain: Any, eps: float, residual: Floats) -> Floats:
        from scipy.sparse import linalg

        n = len(residual)
        if self._direct is None:
            self._direct = _is_narrow(n, np.repeat(np.arange(n), np.diff(chain.indptr)), chain.indices)
        if not self._direct:
            # On a fast-mixing chain an LU fills in, and a Krylov method needs few steps.
            operator = linalg.LinearOperator((n, n), lambda x: (1 + eps) * x - chain @ x + x.mean(), dtype=float)
            scale = np.abs(residual).max() or 1.0  # the solver's tests for breakdown are absolute
            with np.errstate(all="ignore"):
                step, failed = linalg.bicgstab(operator, residual / scale, rtol=1e-9, maxiter=_KRYLOV_STEPS)
            if not failed:
                return np.asarray(step * scale)
            self._direct = True
        if eps >= 1e-7 and n > 500:  # the diagonal dominates, so no pivoting spoils the sparse order
            matrix = (1 + eps) * sparse.eye_array(n, format="csc") - chain.tocsc()
            return np.asarray(linalg.splu(matrix, diag_pivot_thresh=0.0, relax=4, panel_size=2).solve(residual))
        step = linalg.splu(_with_gain_column(chain, eps)).solve(residual)
        step[0] = 0.0
        return np.asarray(step)


def _densely(chain: Chain, eps: float, residual: Floats) -> Floats:
    n = len(chain)
    matrix = (1 + eps) * np.eye(n) - np.bincount(chain.sources * n + chain.targets, chain.probs, n * n).reshape(n, n)
    matrix[:, 0] = 1.0  # g takes the place of step[0]
    step = np.linalg.solve(matrix, residual)
    step[0] = 0.0
    return np.asarray(step, float)


def _with_gain_column(chain: Any, eps: float) -> Any:
    """(1 + eps) I - P, in which g takes the place of step[0]. SciPy's stacking would take longer than a small LU."""
    states = np.arange(n := chain.shape[0])
    kept = chain.indices > 0
    rows = np.concatenate([np.repeat(states, np.diff(chain.indptr))[kept], states[1:], states])
    columns = np.concatenate([chain.indices[kept], states[1:], np.zeros(n, int)])
    entries = np.concatenate([-chain.data[kept], np.full(n - 1, 1 + eps), np.ones(n)])
    return sparse.csc_array((entries, (rows.astype(np.int32), columns.astype(np.int32))), shape=(n, n))
