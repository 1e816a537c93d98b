"""Richardson's iteration, x += P⁻¹(b − A x), for as long as the preconditioner alone gains digits quickly.

That holds in the short time steps of the upwind scheme. The kernels judge each iteration themselves, and those after
the end change nothing. So a GPU is given as many as the last solve took before it is asked, and no bit depends on that.
"""

from collections.abc import Hashable

from gpufk.backends import Backend
from gpufk.backends.base import CHUNK, Array

from .arnoldi import Map

_RUNNING, _CONVERGED, _TOO_SLOW, _HAD_CONVERGED = range(4)  # as in kernels/vectors.cu
_GOOD_GAIN = 0.05


class Richardson:
    def __init__(self, backend: Backend, residual: Array, change: Array) -> None:
        """The two arrays are room, which others may use between solves."""
        self._backend, self._residual, self._change = backend, residual, change
        self._squares, self._progress = backend.xp.empty((3, -(-residual.size // CHUNK))), backend.xp.empty(3)
        self._replay = backend.replayer()
        self._expected = 1

    def solve(
        self, matrix: Map, preconditioner: Map, rhs: Array, x: Array, tolerance: float, margin: float, key: Hashable
    ) -> tuple[int, bool]:
        """Improve x in place. Return the iterations, and whether its error is now under tolerance × |x|.

        `margin` is by how much the matrix is diagonally dominant, so a residual over it bounds the error. `key` stands
        for both maps, or is None if they do more than launch kernels.
        """
        backend, squares, chunks = self._backend, self._squares, self._squares.shape[1]
        bounds = tolerance**2, (margin * tolerance) ** 2, _GOOD_GAIN**2

        def form_residual() -> None:
            matrix(x, self._residual)
            backend.by_chunks("form_residual", x.size, rhs, self._residual, squares, rows=2)

        def iterate() -> None:
            preconditioner(self._residual, self._change)
            backend.by_chunks("add_change", x.size, self._progress, self._change, x, squares, rows=2)
            form_residual()
            backend.module("vectors.cu").launch("judge_iteration", 1, chunks, chunks, squares, *bounds, self._progress)

        self._progress.fill(0)
        form_residual()
        status, count = _RUNNING, 1 if backend.on_host else self._expected
        while status == _RUNNING:
            for _ in range(count):
                iterate() if key is None else self._replay(iterate, key, rhs, x, bounds)
            (status, iterations, _), count = backend.to_host(self._progress).tolist(), 1
        self._expected = int(iterations)
        return self._expected - (status == _HAD_CONVERGED), status != _TOO_SLOW
