"""From the matrices of a structure to its modes, and from those to uncoupled equations of first order."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .matrices import Matrix

_MOST_DENSE = 600  # degrees of freedom, up to which all modes are found at once
_SINGULAR = 1e-12  # a pivot over its diagonal entry
_COUPLING = 1e-10  # of the damping, under which the modes count as uncoupled
_NEAR_CRITICAL = 1e-7  # two poles that meet have no residues, so the damping is kept this far from it


class Port(NamedTuple):
    """Where a link acts, counted from 0, and the part of its law that the linear structure takes."""

    first: int
    second: int | None
    stiffness: float
    damping: float


class Modes(NamedTuple):
    """x = shapes @ q, and q″ + damping @ q′ + frequencies² q = shapesᵀ forces. The shapes have unit modal mass."""

    frequencies: np.ndarray
    shapes: np.ndarray
    damping: np.ndarray
    kept: int  # true modes. The residual vectors of the links follow


class Poles(NamedTuple):
    """w′ = poles w + inputs @ modal forces, and q = Re(outputs @ w). Of two conjugate poles, one stands for both."""

    poles: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


def incidence(ports: tuple[Port, ...], size: int) -> np.ndarray:
    """The rows that give the links' displacements."""
    rows = np.zeros((len(ports), size))
    for row, port in zip(rows, ports, strict=True):
        row[port.first] = 1
        if port.second is not None:
            row[port.second] = -1
    return rows


def _solver(matrix: scipy.sparse.csr_array, name: str, advice: str) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of a matrix, which is positive definite exactly if elimination with no row swaps has such pivots."""
    diagonal = matrix.diagonal()
    weak = np.flatnonzero(diagonal <= 0)
    if not len(weak) and matrix.nnz > 0.1 * len(diagonal) ** 2:
        factor, failure = scipy.linalg.lapack.dpotrf(matrix.toarray())
        weak = np.array([failure - 1]) if failure else np.flatnonzero(factor.diagonal() ** 2 <= _SINGULAR * diagonal)
        if not len(weak):
            return lambda sides: scipy.linalg.cho_solve((factor, False), sides, check_finite=False)
    elif not len(weak):
        # The shift keeps an exactly singular matrix from ending the elimination.
        shifted = (matrix + scipy.sparse.diags_array(diagonal * 2e-16)).tocsc()
        factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        weak = np.flatnonzero(factors.U.diagonal()[factors.perm_c] <= _SINGULAR * len(diagonal) ** 0.5 * diagonal)
        if not len(weak):
            return factors.solve
    raise ValueError(f"{name} must be positive definite, and is not at degree of freedom {weak[0] + 1}: {advice}")


def _modes_within(mass: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the shapes of dense matrices. The inverse problem keeps the digits of the slow modes."""
    flexibilities, shapes = scipy.linalg.eigh(mass, stiffness, check_finite=False)
    if flexibilities[0] <= 1e-14 * flexibilities[-1]:
        raise ValueError(
            "the frequencies span more than seven decades, so rounding hides the highest: give modes, or make the "
            "stiffest parts softer"
        )
    return flexibilities[::-1] ** -0.5, (shapes / np.sqrt(flexibilities))[:, ::-1]


def _lowest_modes(
    mass: scipy.sparse.csr_array, stiffness: scipy.sparse.csr_array, count: int, solve: Callable
) -> np.ndarray:
    """Shapes that span the lowest modes."""
    size = mass.shape[0]
    if size <= _MOST_DENSE or 2 * count >= size:
        return scipy.linalg.eigh(mass.toarray(), stiffness.toarray(), subset_by_index=[size - count, size - 1])[1]
    inverse = scipy.sparse.linalg.LinearOperator((size, size), solve, dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    return scipy.sparse.linalg.eigsh(stiffness, count, mass, sigma=0, OPinv=inverse, v0=start)[1]


def _residual_vectors(shapes: np.ndarray, mass: scipy.sparse.csr_array, static: np.ndarray) -> np.ndarray:
    """What the static shapes under the links' forces have beyond the modes: modal truncation augmentation.

    With them each link feels the whole structure's flexibility.
    """
    vectors = static / np.sqrt((static * (mass @ static)).sum(axis=0))
    for _ in range(2):
        vectors = vectors - shapes @ (shapes.T @ (mass @ vectors))
    sizes, directions = np.linalg.eigh(vectors.T @ (mass @ vectors))
    is_kept = sizes > max(1e-12 * sizes[-1], 1e-20)
    return vectors @ (directions[:, is_kept] / np.sqrt(sizes[is_kept]))


@lru_cache(maxsize=4)
def modes_of(
    mass: Matrix, stiffness: Matrix, damping: Matrix | None, ratio: float, ports: tuple[Port, ...], count: int
) -> Modes:
    """The lowest `count` modes of a structure with the linear parts of its links."""
    rows = incidence(ports, mass.size)
    sparse_rows = scipy.sparse.csr_array(rows)
    of_links = sparse_rows.T @ scipy.sparse.csr_array(rows * np.array([port.stiffness for port in ports])[:, None])
    masses, springs = mass.array, (stiffness.array + of_links).tocsr()
    _solver(masses, "mass", "give that one a mass, or condense it out")
    name = "stiffness, with the first slopes of the links," if ports else "stiffness"
    solve = _solver(springs, name, "the structure is unstable, or free to move there, so support it")

    def ritz(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frequencies, weights = _modes_within(vectors.T @ (masses @ vectors), vectors.T @ (springs @ vectors))
        return frequencies, vectors @ weights

    if count == mass.size:
        frequencies, shapes = _modes_within(masses.toarray(), springs.toarray())
    else:
        frequencies, shapes = ritz(_lowest_modes(masses, springs, count, solve))
        if ports and (residual := _residual_vectors(shapes, masses, solve(rows.T))).size:
            frequencies, shapes = map(np.hstack, zip((frequencies, shapes), ritz(residual), strict=True))
    modal = np.diag(2 * ratio * frequencies)
    if damping is not None:
        modal += shapes.T @ (damping.array @ shapes)
        if (values := np.linalg.eigvalsh(modal))[0] < -1e-9 * abs(values).max():
            raise ValueError(
                "damping must be positive semi-definite, and would feed energy to a motion: check its signs"
            )
    strokes = rows @ shapes
    return Modes(frequencies, shapes, modal + strokes.T * [port.damping for port in ports] @ strokes, count)


def poles_of(modes: Modes) -> Poles:
    omega, own, count = modes.frequencies, modes.damping.diagonal(), len(modes.frequencies)
    scales = np.sqrt(own + 1e-3 * omega)
    if (np.abs(modes.damping - np.diag(own)) > _COUPLING * np.outer(scales, scales)).any():
        matrix = np.block([[np.zeros((count, count)), np.diag(omega)], [-np.diag(omega), -modes.damping * (1 + 1e-10)]])
        poles, vectors = np.linalg.eig(matrix)
        is_kept = poles.imag >= 0
        outputs = vectors[:count] / omega[:, None] * np.where(poles.imag > 0, 2, 1)
        return Poles(poles[is_kept] + 0j, np.linalg.inv(vectors)[is_kept, count:] + 0j, outputs[:, is_kept] + 0j)
    ratios = own / (2 * omega)
    ratios = np.where(np.abs(ratios - 1) < _NEAR_CRITICAL, 1 - _NEAR_CRITICAL, ratios)
    fast = omega * (-ratios - np.sqrt(ratios**2 - 1 + 0j))
    slow, is_over = omega**2 / fast, ratios > 1
    owners = np.append(np.arange(count), np.flatnonzero(is_over))
    residues = np.append(np.where(is_over, 1, 2) / (slow - fast), 1 / (fast - slow)[is_over])
    inputs = np.eye(count)[owners] + 0j
    return Poles(np.append(slow, fast[is_over]), inputs, inputs.T * residues)
