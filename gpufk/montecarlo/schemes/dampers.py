"""Steps of a system with dampers or friction, whose forces are solved for together with their links' speeds.

The rest of the drift is explicit, in an additive Runge-Kutta rule whose implicit part is L-stable.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufk.codegen.lines import Builtin
from gpufk.codegen.operations import absolute, copysign, exp, larger, log, setting
from gpufk.codegen.routine import Routine, Values
from gpufk.montecarlo.step import LONGEST
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, along, substituted

from .runge_kutta import AdditiveTableau

# As in kernels/dampers.h.
_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE, _LEAST_COMPLIANCE, _MOST_COMPLIANCE = 30, 1e-5, 1e-9, 1e12
_NUMBERS_OF_A_DAMPER = 7
OPERATIONS_OF_A_SOLVE = 200  # for each damper, in about two of Newton's steps

Matrix = Sequence[Sequence[Node]]


def crossing_step() -> Node:
    """About the step in which a damper's speed passes 0. It falls as the fourth power of the others."""
    return LONGEST * setting("grading") * setting("grading") * setting("grading") * 1e-3


def undamped_drifts(system: Dynamics) -> dict[str, Node]:
    """The drifts, with no damper's force on a velocity."""
    pushed, zeros = {key for pushes in system.pushes for key in pushes}, {one.key: ZERO for one in system.dampers}
    return {key: substituted(drift, zeros) if key in pushed else drift for key, drift in system.drifts.items()}


class Dampers:
    def __init__(self, system: Dynamics, routine: Routine) -> None:
        self.system, self.routine, self.let = system, routine, routine.let
        self.keys = [damper.key for damper in system.dampers]
        # [j][k]: how fast a unit of force k slows link j.
        self.mobilities = [[self.let(-along(one.speed, pushes)) for pushes in system.pushes] for one in system.dampers]

    def speeds(self, at: Values) -> list[Node]:
        return [self.let(damper.speed, at) for damper in self.system.dampers]

    def solved(self, free: Sequence[Node], guesses: Sequence[Node], matrix: Matrix) -> tuple[list[Node], list[Node]]:
        """The forces and the speeds, where the speeds are `free` less the matrix times the forces."""
        count = len(self.keys)
        band = max(abs(j - k) for j, row in enumerate(matrix) for k, entry in enumerate(row) if entry != ZERO)
        numbers = [one for j, damper in enumerate(self.system.dampers) for one in _numbers(*damper[2:], matrix[j][j])]
        places = ((j, k) for j in range(count) for k in range(j - band, j + band + 1))
        entries = [matrix[j][k] if 0 <= k < count else ZERO for j, k in places]
        builtin = Builtin(f"damper_forces<{count}, {band}>", 2 * count, partial(_damper_forces, count, band))
        solution = self.routine.call(builtin, [*free, *guesses, *numbers, *entries])
        return solution[:count], solution[count:]

    def _over(self, span: Node) -> Matrix:
        return [[self.let(span * entry) for entry in row] for row in self.mobilities]

    def advanced(
        self, tableau: AdditiveTableau, at: Values, h: Node, slopes_at: Callable[[list[Node], float], list[Node]]
    ) -> tuple[dict[str, Node], list[Node]]:
        """The states after a step, and the links' speeds, which keep their digits where they are next to 0.

        `slopes_at` gives the `undamped_drifts` of a stage, at its part of the step.
        """
        keys, span = list(self.system.by_key), self.let(h * tableau.diagonal)
        stage, matrix = {key: at[key] for key in keys}, self._over(span)
        forces, speeds = [at[key] for key in self.keys], list[Node]()
        slopes, pushed = list[dict[str, Node]](), [self._accelerations(forces)]

        def moved(explicit: Sequence[float], implicit: Sequence[float]) -> dict[str, Node]:
            part = math.fsum(tableau.explicit[len(slopes) - 1]) if slopes else 0
            slopes.append(dict(zip(keys, map(self.let, slopes_at(list(stage.values()), round(part, 12))), strict=True)))
            terms = [*zip(implicit, pushed, strict=True), *zip(explicit, slopes, strict=True)]
            return {key: self.let(sum((h * w * rates.get(key, ZERO) for w, rates in terms), at[key])) for key in keys}

        for explicit, implicit in zip(tableau.explicit, tableau.implicit, strict=True):
            stage = moved(explicit, implicit)
            forces, speeds = self.solved(self.speeds(stage), forces, matrix)
            pushed.append(self._accelerations(forces))
            stage |= {key: self.let(stage[key] + span * rate) for key, rate in pushed[-1].items()}
            stage |= zip(self.keys, forces, strict=True)
        if tableau.weights:
            stage = moved(tableau.weights, tableau.weights) | dict(zip(self.keys, forces, strict=True))
        return stage, speeds

    def _accelerations(self, forces: Sequence[Node]) -> dict[str, Node]:
        rates = dict[str, Node]()
        for force, pushes in zip(forces, self.system.pushes, strict=True):
            rates |= {key: self.let(rates.get(key, ZERO) + push * force) for key, push in pushes.items()}
        return rates

    def forces_at(self, at: Values, speeds: Sequence[Node]) -> dict[str, Node]:
        """The forces that the motion has a moment on. Those of a last stage are too rough to be observed."""
        moment, drifts = self.let(crossing_step() * 2), undamped_drifts(self.system)
        accelerations = (self.let(along(damper.speed, drifts), at) for damper in self.system.dampers)
        free = [speed + moment * rate for speed, rate in zip(speeds, accelerations, strict=True)]
        forces = self.solved(free, [at[key] for key in self.keys], self._over(moment))[0]
        return dict(zip(self.keys, forces, strict=True))


def _numbers(coefficient: Node, exponent: Node, mobility: Node) -> list[Node]:
    """What `point_near` in kernels/dampers.h takes."""
    reciprocals = (ONE / (one + 1e-300) for one in (exponent + 1, coefficient, exponent, mobility))
    return [coefficient, exponent, _corner(mobility * coefficient, exponent), *reciprocals]


def _corner(strength: Node, exponent: Node) -> Node:
    """speed + mobility × force where the two change alike along a law. `strength` is its mobility × c."""
    if exponent == ZERO:
        return strength
    power = ONE / copysign(larger(absolute(ONE - exponent), 1e-9), ONE - exponent)
    return exp(log(strength * exponent) * power) * (ONE / exponent + 1)


def _points_near(
    speed: Any, force: Any, coefficient: Any, exponent: Any, corner: Any, mobility: Any
) -> tuple[Any, ...]:
    """What `point_near` in kernels/dampers.h does."""
    both = speed + mobility * force
    size, sign, share = np.abs(both), np.copysign(1, both), 1 / (1 + exponent)
    is_steep = np.where(exponent <= 1, size <= corner, size > corner)
    f = np.fmin(np.fmax(force * sign, size * share / mobility), size / mobility)
    v = np.fmin(np.fmax(speed * sign, size * share * exponent), size)
    power = np.where(is_steep, f / coefficient, v) ** np.where(is_steep, 1 / exponent, exponent)
    power = np.where(exponent > 0, np.fmax(power, 0), ~is_steep)
    v, f = np.where(is_steep, power, v), np.where(is_steep, f, coefficient * power)
    compliance = np.where(exponent > 0, v / (exponent * f), np.where(is_steep, 0, np.inf))
    return (
        v * sign,
        f * sign,
        np.fmin(np.fmax(compliance, mobility * _LEAST_COMPLIANCE), mobility * _MOST_COMPLIANCE),
        size,
    )


def _damper_forces(count: int, band: int, _: Mapping[str, Any], __: Any, *arguments: Any) -> list[np.ndarray]:
    """What `damper_forces` in kernels/dampers.h does. Arrays are [lane, damper]."""
    given = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, arguments))) * 1.0
    free, forces, numbers, entries = np.split(given, np.array([1, 2, 2 + _NUMBERS_OF_A_DAMPER]) * count, axis=1)
    coefficients, exponents, corners = (numbers[:, n::_NUMBERS_OF_A_DAMPER] for n in range(3))
    rows, offsets = np.divmod(np.arange(count * (2 * band + 1)), 2 * band + 1)
    padded = np.zeros((len(given), count, count + 2 * band))
    padded[:, rows, rows + offsets] = entries
    matrix = padded[:, :, band : band + count]
    own = np.diagonal(matrix, axis1=1, axis2=2)
    speeds, is_open = free - (matrix @ forces[..., None])[..., 0], np.ones((len(given), 1), bool)
    for _step in range(_MOST_NEWTON_STEPS):
        v, f, compliance, size = _points_near(speeds, forces, coefficients, exponents, corners, own)
        left = free - v - (matrix @ f[..., None])[..., 0]
        if count == 1:
            changes = left / (own + compliance)
        else:
            is_sound = own.min(axis=1)[:, None, None] > 0  # a path that has blown up must not stop the others
            whole = np.where(is_sound, matrix + compliance[..., None] * np.eye(count), np.eye(count))
            changes = np.linalg.solve(whole, left[..., None])[..., 0]
        forces, speeds = np.where(is_open, f + changes, forces), np.where(is_open, v + compliance * changes, speeds)
        allowed = _NEWTON_TOLERANCE * (size + 1e-6 * size.sum(axis=1, keepdims=True))
        is_open &= (np.abs(changes) * (own + compliance) > allowed).any(axis=1, keepdims=True)
        if not is_open.any():
            break
    return [*forces.T, *speeds.T]
