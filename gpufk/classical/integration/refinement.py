"""Refining the grid and the step, each by what it is seen to cause."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from gpufk import backends
from gpufk.accuracy.extrapolation import error_of_the_last
from gpufk.accuracy.refinement import refine
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.reduction import in_general
from gpufk.analysis.timeline import pieces
from gpufk.base import budget
from gpufk.classical.readings import Reading, read_with_sizes
from gpufk.pde.domain.domain import Domain
from gpufk.pde.linear.solver import require_memory
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import switches
from gpufk.problem.methods import PathIntegration
from gpufk.services.context import Context

from .evolution import Evolution
from .nodes import grid_on

_GOAL, _PROMISED, _LEAST_CLAIMED, _UNSURE = 0.009, 0.01, 3e-4, 0.2  # relative errors
# Walls and jumps add an error that falls slowly with the step, and that a faster one of the other sign can hide. This
# times √(step / time scale) stands for it. In 100 draws of test_path_integration_hunt one needed any, and 0.0056: a
# third of this.
_HIDDEN_AT_WALLS = 0.016
_NEGLIGIBLE = 1e-4  # of the size that a reading has over the whole grid
_SLACK_OF_A_DENSITY = 10  # its errors are added over all cells, each with the worst of its neighbours'
_FIRST_RESOLUTION, _GROWTH = 27, 1.5
_FIRST_STEP = 1 / 16  # of the time scale
_MOST_WORK = 2e8  # nodes times steps
_CORRELATION_TIMES_OF_A_LIMIT, _STEPS_FOR_A_NEW_MATRIX, _NODES_OF_A_LAUNCH = 8, 10, 2000
_LAUNCHES_A_STEP, _BYTES_A_NODE = 6, 1000

_Values = list[tuple[np.ndarray, np.ndarray]]  # the values of each reading, and what their errors are relative to


class _Discretization(NamedTuple):
    domain: Domain
    resolution: float
    step: float
    widenings: int = 0

    def coarser(self, times: int) -> "_Discretization":
        return self._replace(resolution=self.resolution / _GROWTH**times)

    def longer(self, times: int) -> "_Discretization":
        return self._replace(step=self.step * 2**times)


class _Judged(NamedTuple):
    level: _Discretization
    values: _Values
    errors: dict[str, list[np.ndarray]]  # by cause, for each reading


def _of_the_last(values: np.ndarray) -> np.ndarray:
    """How a step's reach falls among the nodes adds an error that has no order, so the earlier change counts too."""
    return np.maximum(1.5 * error_of_the_last(values), np.abs(values[1] - values[0]) / 3)


def _among_neighbours(reading: Reading, error: np.ndarray) -> np.ndarray:
    """A single cell may agree by chance."""
    for part in reading.cells.split(error).values() if reading.cells else ():
        part[:] = maximum_filter(part, [1, *(3 if count > 2 else 1 for count in part.shape[1:])])
    return error


def _relative(reading: Reading, error: np.ndarray, size: np.ndarray) -> float:
    if reading.cells is None:
        return float((error / size).max())
    return float(reading.cells.split(error)["joint"].sum(axis=(1, 2)).max()) / _SLACK_OF_A_DENSITY


@dataclass
class Refinement:
    """The refinement of readings that are all at finite times, or all in the limit."""

    dynamics: Dynamics
    readings: Sequence[Reading]
    method: PathIntegration
    context: Context
    horizon: float
    _solved: dict[tuple[Any, ...], _Values] = field(default_factory=dict)

    def _backend(self, level: _Discretization) -> backends.Backend:
        nodes = (2 * level.resolution + 1) ** (level.domain.dimension)
        steps = min(self.horizon, _CORRELATION_TIMES_OF_A_LIMIT * level.domain.correlation_time) / level.step
        workload = backends.Workload(steps * _LAUNCHES_A_STEP, bytes=steps * _BYTES_A_NODE * nodes)
        return backends.select(self.method.backend, workload)

    def _at(self, level: _Discretization, splits: int = 4, wider: Domain | None = None) -> _Values:
        times = np.unique(np.concatenate([[0], *(reading.times for reading in self.readings)]))
        resolution = max(round(level.resolution), 3)
        counts = splits * np.ceil(np.diff(times) / (splits * level.step) - 1e-9)
        if (key := (level.domain, resolution, level.step, wider, *counts)) not in self._solved:
            self.context.progress.show(f"resolution {resolution}, steps of {level.step:.2g}")
            backend = self._backend(level)
            grid = grid_on(level.domain, resolution, wider)
            require_memory(backend, resolution, "ilu", high_order=True, vectors=600, axes=level.domain.dimension)
            with backend.explained_errors():
                evolution = Evolution(in_general(self.dynamics), grid, level.step, splits, backend)
                with_sizes = read_with_sizes(self.readings, evolution)
                floors = [
                    0
                    if reading.cells
                    else _NEGLIGIBLE * np.abs(reading.read(evolution.everywhere(self.horizon, reading.totals)))
                    for reading in self.readings
                ]
                pairs = zip(with_sizes, floors, strict=True)
                self._solved[key] = [(value, np.maximum(size, floor)) for (value, size), floor in pairs]
        return self._solved[key]

    def _judged(self, level: _Discretization) -> _Judged:
        def of_the_last(runs: list[_Values]) -> list[np.ndarray]:
            by_reading = zip(*runs, strict=True)
            return [_of_the_last(np.array([value for value, _ in of_reading])) for of_reading in by_reading]

        by_grid = [self._at(level.coarser(n)) for n in (2, 1, 0)]
        by_step = [self._at(level.longer(n), 4 >> n) for n in (2, 1, 0)]
        wider = self._at(level.coarser(2), wider=level.domain.widened())
        of_truncation = [2 * np.abs(one[0] - other[0]) for one, other in zip(by_grid[0], wider, strict=True)]
        jumps = (switch.variables - {"t"} for node in self.dynamics.coefficients for switch in switches(node))
        has_edges = level.domain.has_walls or any(jumps)
        hidden = _HIDDEN_AT_WALLS * math.sqrt(level.step / level.domain.time_scale) * has_edges
        sizes = [
            size if reading.cells is None else value
            for (value, size), reading in zip(by_grid[-1], self.readings, strict=True)
        ]
        of_steps = [error + hidden * size for error, size in zip(of_the_last(by_step), sizes, strict=True)]
        errors = {"grid": of_the_last(by_grid), "time steps": of_steps, "cuts": of_truncation}
        smoothed = {k: list(map(_among_neighbours, self.readings, v)) for k, v in errors.items()}
        return _Judged(level, by_grid[-1], smoothed)

    def _work(self, level: _Discretization) -> float:
        nodes = (2 * level.resolution + 1) ** (level.domain.dimension) + _NODES_OF_A_LAUNCH
        until_settled = _CORRELATION_TIMES_OF_A_LIMIT * level.domain.correlation_time
        span = self.horizon if self.horizon < math.inf else until_settled
        return nodes * span / level.step * (_STEPS_FOR_A_NEW_MATRIX if self.dynamics.depends_on_time else 1)

    def _first(self, domain: Domain) -> _Discretization:
        rates = [rate for *_, rate in pieces(self.dynamics, self.horizon)] if self.dynamics.depends_on_time else []
        step = _FIRST_STEP / max([1 / domain.time_scale, 1 / self.horizon, *rates])
        resolution = self.method.resolution or max(_FIRST_RESOLUTION, domain.deviations)
        level = _Discretization(domain, resolution, self.method.dt or step)
        if self._work(level) > 300 * _MOST_WORK:
            raise ValueError(
                "path integration would take hours here: lengthen dt, ask for earlier times, or use the PDE"
            )
        return level

    def _next(self, judged: _Judged) -> _Discretization | None:
        """What the user has fixed stays, and the rest need only be small beside its error."""
        level = judged.level
        sizes = [size for _, size in judged.values]
        shares = {cause: max(map(_relative, self.readings, errors, sizes)) for cause, errors in judged.errors.items()}
        wider = level._replace(domain=level.domain.widened(), widenings=level.widenings + 1)
        ways = {
            "grid": not self.method.resolution and level.coarser(-1),
            "time steps": not self.method.dt and level.longer(-1),
            "cuts": level.widenings < budget.current().widenings and wider.domain != level.domain and wider,
        }
        reducible = {cause: share for cause, share in shares.items() if ways[cause]}
        fixed = sum(shares.values()) - sum(reducible.values())
        if sum(reducible.values()) <= max(_GOAL - fixed, _GOAL / 2, fixed / 4):
            return None
        finer = ways[max(reducible, key=reducible.__getitem__)]
        return finer if finer and self._work(finer) <= _MOST_WORK else None

    def run(self, domain: Domain) -> list[Estimate]:
        judged, is_cut_short = refine(self._judged, self._first(domain), self._next, failures=())
        return [self._estimate(judged, n, is_cut_short) for n in range(len(self.readings))]

    def _estimate(self, judged: _Judged, n: int, is_cut_short: bool) -> Estimate:
        (value, size), level, reading, method = judged.values[n], judged.level, self.readings[n], self.method
        errors = {cause: parts[n] for cause, parts in judged.errors.items()}
        error = np.sum(list(errors.values()), axis=0) + _LEAST_CLAIMED * size
        info: dict[str, Any] = {"resolution": round(level.resolution), "dt": level.step}
        info["errors"] = {cause: float(part.max()) for cause, part in errors.items()}
        estimate = Estimate(value.ravel(), error.ravel(), self._backend(level).name, info, is_cut_short=is_cut_short)
        relative = _relative(reading, error - _LEAST_CLAIMED * size, size)
        if is_cut_short:
            caution = f"time_limit={method.time_limit:g} s ended the run at resolution {info['resolution']}"
            estimate.cautions.append(caution)
        if relative > (_UNSURE if method.resolution or method.dt else _PROMISED):
            cause = max(errors, key=lambda name: _relative(reading, errors[name], size))
            estimate.cautions.append(
                f"the error of path integration is {relative:.1%}, mostly from the {cause}: "
                + (
                    "neither it nor the value can be trusted. Use the PDE"
                    if relative > _UNSURE
                    else "for less, use the PDE"
                )
            )
        return estimate
