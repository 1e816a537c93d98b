"""The numbers of a model as a table, with a row for each point of a sweep."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np


class ParameterTable(NamedTuple):
    """The parameters that differ between points. All others keep the value that their expressions carry."""

    names: tuple[str, ...]
    rows: np.ndarray  # [point, parameter]

    @classmethod
    def of(cls, points: Sequence[Mapping[str, float]]) -> Self:
        values = np.array([list(point.values()) for point in points])
        differs = (values != values[0]).any(axis=0)
        return cls(tuple(itertools.compress(points[0], differs)), values[:, differs])


ONE_POINT = ParameterTable((), np.empty((1, 0)))
