"""The linear part of a structure, as uncoupled complex equations whose states no expression sees."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .expressions import Node

_TERMS = 13  # of the series of φ₂, within |z| ≤ 1/2


class ModalLink(NamedTuple):
    """A link's force beyond the part that the linear structure has, and the states that it moves by."""

    force: Node
    displacement: str
    speed: str
    followers: tuple[str, ...]  # the states that follow the displacement


@dataclass(frozen=True)
class ModalSystem:
    """w′ = poles w + inputs @ (load, the links' forces), and the states `outputs` are Re(weights @ w).

    White noise gathers in the state `impulse`, which each step passes on as the load's. The outputs have drifts too,
    which are their true rates, but for the last derivative of each.
    """

    poles: np.ndarray = field(compare=False)
    inputs: np.ndarray = field(compare=False)
    weights: np.ndarray = field(compare=False)
    outputs: tuple[str, ...]
    impulse: str
    load: Node
    links: tuple[ModalLink, ...]
    rate: float  # that a first guess at the steps should follow
    digest: str = ""

    def __post_init__(self) -> None:
        numbers = (np.ascontiguousarray(array).tobytes() for array in (self.poles, self.inputs, self.weights))
        object.__setattr__(self, "digest", self.digest or hashlib.sha256(b"".join(numbers)).hexdigest())

    @property
    def keys(self) -> tuple[str, ...]:
        return *self.outputs, self.impulse

    @property
    def link_rows(self) -> list[int]:
        """The outputs that are the links' displacements, and then those that are their speeds."""
        return [self.outputs.index(link[n]) for n in (1, 2) for link in self.links]

    def with_nodes(self, change: Callable[[Node], Node]) -> Self:
        links = tuple(link._replace(force=change(link.force)) for link in self.links)
        return replace(self, load=change(self.load), links=links)


def propagators(poles: np.ndarray, h: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a step makes of w, of a steady input, and of one that rises from 0 to 1, where w′ = pole w + input.

    They are e^z, h φ₁(z) and h φ₂(z) for z = h × pole, each as [pole, lane].
    """
    z = poles[:, None] * h
    series = np.zeros_like(z)
    for k in range(_TERMS + 1, 1, -1):
        series = (series * z + 1) / k
    is_small = np.abs(z) <= 0.5
    with np.errstate(all="ignore"):
        free = np.exp(z)
        first = np.where(is_small, 1 + z * series, (free - 1) / z)
        return free, h * first, h * np.where(is_small, series, (first - 1) / z)
