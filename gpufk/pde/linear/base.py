"""What the evaluation asks of any linear solver."""

from abc import ABC, abstractmethod

from gpufk.backends.base import Array


class LinearSolver(ABC):
    """Solves (shift E − L) u = b, or its transpose, and counts its work."""

    solves = iterations = 0

    @abstractmethod
    def solve(
        self,
        shift: complex,
        rhs: Array,
        out: Array,
        *,
        transposed: bool = False,
        time: float = 0.0,
        frozen_at: float | None = None,
        rank_one: tuple[Array, Array] | None = None,
        lift: float = 0.0,
    ) -> Array:
        """Solve in place, starting from what `out` holds.

        `rank_one` = (column, row) adds their outer product to the matrix being solved, and `lift` is then added to the
        preconditioner's shift. The preconditioner may be that of the nearby time `frozen_at`.
        """
