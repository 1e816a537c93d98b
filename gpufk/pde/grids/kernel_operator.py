"""An oscillator's generator: applied by kernels, with no matrix, or assembled for factoring."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.caching import cached_property
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, evaluate
from gpufk.problem.oscillator import Q, Y

from .constraints import LineConstraints, build_constraints
from .grid import Grid
from .operator import GridOperator
from .sampling import split_cells
from .stencils import OFFSETS, REACH, position_weights, velocity_weights


@dataclass(frozen=True, eq=False)
class Drift:
    """L = velocity ∂/∂q + (acceleration + spring) ∂/∂y + diffusion ∂²/∂y², as in kernels/drift.h."""

    velocity: Array  # [i, j], or [1, j] if all lines agree
    acceleration: Array  # likewise
    spring: Array  # [i]
    diffusion: float

    @property
    def arguments(self) -> tuple[Any, ...]:
        def stride(array: Array) -> int:
            return array.shape[1] if len(array) > 1 else 0

        velocity, acceleration = self.velocity, self.acceleration
        return velocity, stride(velocity), acceleration, stride(acceleration), self.spring, self.diffusion


class KernelOperator(GridOperator):
    constraints: LineConstraints

    def __init__(self, dynamics: Dynamics, grid: Grid, backend: Backend) -> None:
        assert dynamics.oscillator is not None
        self.mass = mass = dynamics.oscillator
        super().__init__(dynamics, grid, backend, build_constraints(grid, mass.restitution))
        self._kernels = backend.module("operator.cu")  # now, so that all of a solve's kernels compile side by side
        padding = ((0, 0), (0, 0), (REACH, REACH))
        self._q_weights = backend.to_device(np.pad(position_weights(grid.q, grid.high_order), padding))
        self._y_weights = backend.to_device(np.pad(velocity_weights(grid.y, grid.high_order), padding))
        self._live = backend.to_device(self.constraints.live, np.float64)
        self._drift: tuple[float, Drift] | None = None

    def drift(self, time: float) -> Drift:
        time = time if self.varies else 0.0
        if self._drift is None or self._drift[0] != time:
            self._drift = time, self._sample_drift(time)
        return self._drift[1]

    @cached_property
    def _split_cells(self) -> list[tuple[str, int, np.ndarray, np.ndarray]]:
        """Where the force jumps it is averaged over the cell. Its value at the node would move the jump."""
        axes = {"q": self.grid.q, "y": self.grid.y} if self.grid.high_order else {}
        return [(name, *cell) for name, axis in axes.items() for cell in split_cells(self.mass.force, name, axis)]

    def _sample_drift(self, time: float) -> Drift:
        mass = self.mass

        def sample(node: Node, shape: tuple[int, int]) -> Array:
            # What has a single row or column costs the host less than it would cost a GPU to compile its kernels.
            is_whole = "plastic" in node.variables or {"q", "y"} <= node.variables
            backend = self.backend if is_whole else backends.get("numpy")
            q, y = backend.to_device(self.grid.q.nodes[:, None]), backend.to_device(self.grid.y.nodes[None])
            xp = backend.xp
            state = {"q": q, "y": y, "t": time}
            if "plastic" in mass.force.variables:
                state["plastic"] = is_whole and ((q >= mass.high) & (y > 0) | (q <= mass.low) & (y < 0)) * 1.0
            values = evaluate(node, state, xp) + xp.zeros(shape)
            for name, cell, middles, shares in self._split_cells if "plastic" not in state else ():
                if name in node.variables:
                    pieces = (evaluate(node, state | {name: middle}, xp) for middle in middles.tolist())
                    place = np.s_[cell : cell + 1] if name == "q" else np.s_[:, cell : cell + 1]
                    values[place] = sum(share * piece for share, piece in zip(shares.tolist(), pieces, strict=True))
            if not backend.is_finite(values):
                raise self._not_finite(time)
            return values if is_whole else self.backend.to_device(values)

        along, across = -(Y * mass.damping), -(Q * mass.stiffness)
        if mass.force.variables <= {"q", "t"}:
            across += mass.force
        else:
            along += mass.force
        lines, length = self.grid.shape
        spring = sample(across, (lines, 1)).ravel()
        strength = mass.load.sigma * float(evaluate(mass.envelope, {"t": time}))
        if not np.isfinite(strength):
            raise ValueError(f"the envelope is not a finite number at t = {time:g}")
        return Drift(sample(mass.velocity, (1, length)), sample(along, (1, length)), spring, strength**2 / 2)

    @cached_property
    def _constraint_rows(self) -> list[tuple[Array, ...]]:
        """The constraints and their transpose, as CSR matrices of only the rows in use."""
        rows, columns, values = self.constraints.triplets()
        both = []
        for keyed, other in ((rows, columns), (columns, rows)):
            order = np.argsort(keyed, kind="stable")
            used, starts = np.unique(keyed[order], return_index=True)
            arrays = used, np.append(starts, len(keyed)), other[order], values[order]
            both.append(tuple(map(self.backend.to_device, arrays)))
        return both

    def apply(self, shift: float, time: float, transposed: bool, vector: Array, out: Array) -> None:
        lines, length = self.grid.shape
        reach = REACH if self.grid.high_order else 1
        stencil = *self.drift(time).arguments, self._live, self._q_weights, self._y_weights
        self._kernels.launch(
            "apply_operator", lines, length, lines, length, reach, transposed, shift, *stencil, vector, out
        )
        rows = self._constraint_rows[transposed]
        self.backend.module("vectors.cu").launch("add_sparse_rows", len(rows[0]), 1, *rows, vector, out)

    def matrix(self, shift: complex, time: float) -> Any:
        xp = self.backend.xp
        lines, length = self.grid.shape
        drift = self.drift(time)
        live = xp.concatenate([self._live[:1], xp.broadcast_to(self._live[1], (lines - 2, length)), self._live[2:]])
        acceleration = drift.acceleration + drift.spring[:, None]
        nodes = xp.arange(self.grid.size, dtype=np.int32)
        diagonal = shift * live.ravel()
        entries = [tuple(map(self.backend.to_device, self.constraints.triplets()))]
        for k, offset in enumerate(OFFSETS.tolist()):
            if offset == 0 or (abs(offset) > 1 and not self.grid.high_order):
                continue
            q_weights, y_weights = self._q_weights[:, k, REACH:-REACH, None], self._y_weights[:, k, REACH:-REACH]
            q_rate = drift.velocity * xp.where(drift.velocity > 0, q_weights[0], q_weights[1])
            y_rate = acceleration * xp.where(acceleration > 0, y_weights[0], y_weights[1])
            for distance, rate in ((offset * length, q_rate), (offset, y_rate + drift.diffusion * y_weights[2])):
                rate = (rate * live).ravel()
                diagonal += rate
                rows = nodes[rate != 0]
                entries.append((rows, rows + distance, -rate[rows]))
        entries.append((nodes, nodes, diagonal))
        rows, columns, values = (xp.concatenate(part) for part in zip(*entries, strict=True))
        indices = rows.astype(np.int32), columns.astype(np.int32)
        return self.backend.csr((values, indices), shape=(self.grid.size, self.grid.size))
