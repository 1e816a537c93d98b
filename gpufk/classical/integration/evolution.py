"""The probabilities of a grid's nodes, step by step, and those that a step leaves as they are."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.histogram import Cells, View
from gpufk.analysis.timeline import breakpoints
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.classical.readings import Snapshot
from gpufk.pde.evaluation.binning import Binning
from gpufk.pde.evaluation.requests import Histogram
from gpufk.pde.grids.grid import Grid
from gpufk.pde.grids.sampling import sample
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, at_time

from .transitions import Transitions

_SHARE_OF_CORRELATION_TIME, _MOST_RUNS = 0.25, 150


class _Factor:
    """A matrix [from, to] where the backend keeps its arrays."""

    def __init__(self, matrix: csr_array, backend: Backend) -> None:
        matrix = matrix.tocsc()
        reached = np.flatnonzero(np.diff(matrix.indptr))
        places = reached, np.append(matrix.indptr[reached], matrix.nnz), matrix.indices
        self._arrays = *(backend.to_device(part, np.int64) for part in places), backend.to_device(matrix.data)
        self._backend = backend
        self._size = len(reached), matrix.nnz // len(reached)

    def __call__(self, weights: Array) -> Array:
        out = self._backend.xp.zeros(len(weights))
        self._backend.module("vectors.cu").launch("add_sparse_rows", *self._size, *self._arrays, weights, out)
        return out


@dataclass
class _Nodes(Snapshot):
    evolution: "Evolution"
    weights: Array
    time: float = math.inf
    totals: Mapping[PathFunctional, float] = field(default_factory=dict)

    def mean(self, node: Node) -> float:
        return self.evolution.mean(self.weights, node, self.time)

    def masses(self, view: View, cells: Cells) -> np.ndarray:
        """The cells' probabilities, without the ripples that dip below zero."""
        parts = cells.split(self.evolution.binning(view, cells)(self.weights))
        masses = np.maximum(np.concatenate([parts["joint"], parts["plastic_lines"]]), 0)
        return masses / masses.sum()


class Evolution:
    def __init__(self, dynamics: Dynamics, grid: Grid, step: float, splits: int, backend: Backend) -> None:
        """The steps between two times are a multiple of `splits`, so that a run with fewer has longer ones."""
        self._splits = splits
        self._dynamics, self._grid, self._step, self._backend = dynamics, grid, step, backend
        self._transitions = Transitions(dynamics, grid)
        self._samples = dict[Node, Array]()
        self._factors: dict[object, tuple[tuple[float, float], _Factor]] = {}
        self._binnings: dict[tuple[View, Cells], Binning] = {}

    def mean(self, weights: Array, node: Node, time: float) -> float:
        if node not in self._samples or "t" in node.variables:
            self._samples[node] = sample(at_time(node, time), self._grid, self._backend)
        return float(self._backend.dots(weights[None], self._samples[node])[0])

    def binning(self, view: View, cells: Cells) -> Binning:
        if (view, cells) not in self._binnings:
            self._binnings[view, cells] = Binning(self._grid, self._backend, Histogram(cells, view))
        return self._binnings[view, cells]

    def everywhere(self, time: float, totals: Sequence[PathFunctional]) -> Snapshot:
        """A snapshot in which every node is as likely as any other, all the time."""
        weights = self._backend.xp.ones(self._grid.size) / self._grid.size
        return _Nodes(self, weights, time, {total: time * self.mean(weights, total.integral, time) for total in totals})

    def _factor(self, part: int | None, time: float, step: float) -> _Factor:
        """The transition matrix of the drift, or of a column of the noise. It is kept while it stays the same."""
        dynamics, transitions = self._dynamics, self._transitions
        nodes = dynamics.drifts.values() if part is None else dict(dynamics.noises[part]).values()
        key = time * any("t" in node.variables for node in nodes), float(f"{step:.11g}")
        if self._factors.get(part, (None,))[0] != key:
            matrix = (
                transitions.drift(time, step)
                if part is None
                else transitions.noise(dynamics.noises[part], time + step / 2, step / 2)
            )
            self._factors[part] = key, _Factor(matrix, self._backend)
        return self._factors[part][1]

    def _stepped(self, weights: Array, time: float, step: float) -> Array:
        deadline.check()
        columns = range(len(self._dynamics.noises))
        for part in (*columns, None, *reversed(columns)):
            weights = self._factor(part, time, step)(weights)
        return weights

    def _stationary(self) -> Array:
        """The stationary weights, by GMRES on a run of steps. A rank-one term fixes their total at 1."""
        backend = self._backend
        domain = self._grid.domain
        start = self._transitions.start()
        count = math.ceil(max(domain.time_scale, _SHARE_OF_CORRELATION_TIME * domain.correlation_time) / self._step)

        def change(given: np.ndarray) -> np.ndarray:
            weights = backend.to_device(given, float)
            for _ in range(count):
                weights = self._stepped(weights, 0.0, self._step)
            return given - backend.to_host(weights) + start * given.sum()

        operator = LinearOperator((len(start),) * 2, change, dtype=float)
        stationary, failed = gmres(operator, start, rtol=1e-8, restart=_MOST_RUNS, maxiter=2)
        if failed:
            raise SolverError(
                "path integration did not converge to a stationary state: ask for finite times, or use the PDE"
            )
        return backend.to_device(stationary / stationary.sum())

    def __call__(self, times: np.ndarray, totals: Sequence[PathFunctional]) -> Iterator[Snapshot]:
        def rates(weights: Array, time: float) -> np.ndarray:
            return np.array(
                [self.mean(weights, total.integral, time) * math.exp(-total.discount * time) for total in totals]
            )

        finite = times[np.isfinite(times)].tolist()
        stops = sorted({*finite, *(breakpoints(self._dynamics, finite[-1]) if any(finite) else ())})
        weights = self._backend.to_device(self._transitions.start())
        sums = np.zeros(len(totals))
        asked = set(finite)
        for begin, end in itertools.pairwise([0.0, *stops]):
            count = self._splits * math.ceil((end - begin) / (self._splits * self._step) - 1e-9)
            for n in range(count):
                step = (end - begin) / count
                before = weights
                weights = self._stepped(weights, begin + n * step, step)
                sums += step * rates((before + weights) / 2, begin + (n + 0.5) * step) if totals else 0
            if end in asked:
                yield _Nodes(self, weights, end, dict(zip(totals, sums.tolist(), strict=True)))
        if len(finite) < len(times):
            yield _Nodes(self, self._stationary())
