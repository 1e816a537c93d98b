"""The matrices of a structure, as users give them: dense, sparse, or in a Matrix Market file."""

import hashlib
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.text import read_text

MOST_FREEDOMS = 100_000
LARGEST_FILE = 256_000_000  # bytes
_ASYMMETRY = 1e-6  # of the diagonal, which a file's rounding may leave
_STORED = "size", "rows", "columns", "entries"


class Matrix:
    """A symmetric matrix in CSR form, which can be compared and hashed."""

    def __init__(self, array: Any) -> None:
        self.array, self.size = array, array.shape[0]
        parts = array.indptr.astype("<i8"), array.indices.astype("<i8"), array.data.astype("<f8")
        self._digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def described(self) -> dict[str, Any]:
        """The entries on and below the diagonal, with rows and columns from 0."""
        entries = self.array.tocoo()
        is_low = entries.row >= entries.col
        parts = entries.row[is_low], entries.col[is_low], entries.data[is_low]
        return dict(zip(_STORED, (self.size, *parts), strict=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{self.size:,} × {self.size:,} matrix>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.array.toarray(), dtype)


def is_described_matrix(value: Any) -> bool:
    return isinstance(value, Mapping) and value.keys() == set(_STORED)


def _in_file(path: str | os.PathLike[str]) -> Any:
    from scipy.io import mminfo, mmread

    try:
        text = read_text(path, LARGEST_FILE, "a matrix").encode("ascii", "replace")
        if not text.lstrip().lower().startswith(b"%%matrixmarket"):
            raise ValueError("it does not begin with %%MatrixMarket: save it so, as scipy.io.mmwrite does")
        rows, columns, entries, _, field, _ = mminfo(io.BytesIO(text.lstrip()))
        if field == "pattern":
            raise ValueError("it holds only the pattern of a matrix, and no values")
        if max(rows, columns) > MOST_FREEDOMS or entries > 2 * len(text):
            raise ValueError(f"it states {rows:,} × {columns:,} with {entries:,} entries, which is too many")
        return mmread(io.BytesIO(text.lstrip()))
    except (ValueError, OverflowError) as error:
        raise ValueError(checks.printable(f"{os.fspath(path)}: {error}")) from None


def _as_sparse(name: str, value: Any) -> Any:
    import scipy.sparse

    if isinstance(value, str | os.PathLike):
        value = _in_file(value)
    try:
        if is_described_matrix(value):
            size, rows, columns, entries = map(value.get, _STORED)
            size = checks.whole("size", size, 1, MOST_FREEDOMS)
            low = scipy.sparse.csr_array((entries, (rows, columns)), shape=(size, size), dtype=float)
            return low + low.T - scipy.sparse.diags_array(low.diagonal())
        array = value if scipy.sparse.issparse(value) else np.asarray(value)
        array = array.astype(float) if array.dtype.kind in "OU" else array
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be a matrix of real numbers, with rows of one length, or the path of a Matrix Market file, "
            f"got {checks.brief(value)}"
        )
    if array.ndim != 2 or not 1 <= array.shape[0] == array.shape[1] <= MOST_FREEDOMS:
        advice = ": for lumped values, give numpy.diag of them" * (array.ndim == 1)
        raise ValueError(
            f"{name} must be a square matrix of up to {MOST_FREEDOMS:,} rows, got the shape {array.shape}{advice}"
        )
    return scipy.sparse.csr_array(array, dtype=float)


def checked_matrix(name: str, value: Any) -> Matrix:
    if isinstance(value, Matrix):
        return value
    array = _as_sparse(name, value)
    entries = array.tocoo()
    for n in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        raise ValueError(
            f"{name} must be finite, got {entries.data[n]} at ({entries.row[n] + 1}, {entries.col[n] + 1})"
        )
    uneven, roots = (array - array.T).tocoo(), np.sqrt(np.abs(array.diagonal()))
    for n in np.flatnonzero(np.abs(uneven.data) > _ASYMMETRY * roots[uneven.row] * roots[uneven.col])[:1]:
        row, column = int(uneven.row[n]), int(uneven.col[n])
        raise ValueError(
            f"{name} must be symmetric, but has {array[row, column]:g} at ({row + 1}, {column + 1}) and "
            f"{array[column, row]:g} at ({column + 1}, {row + 1}), counted from 1. If it is one triangle, add the other"
        )
    array = ((array + array.T) / 2).tocsr()
    array.eliminate_zeros()
    array.sort_indices()
    return Matrix(array)
