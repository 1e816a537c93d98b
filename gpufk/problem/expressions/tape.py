"""Expressions that are evaluated thousands of times, as a flat list of NumPy calls in which none stands twice."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from .tree import Node, operation_of


class Tape:
    def __init__(self, nodes: Iterable[Node]) -> None:
        self._places: dict[Hashable, int] = {}
        self._known: dict[int, tuple[Node, int]] = {}  # by identity, since a law shares most of its parts
        self._slots: list[Any] = []
        self._inputs: list[tuple[int, str]] = []
        self._calls: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        self._outputs = list(map(self._place, nodes))

    def _place(self, node: Node) -> int:
        if id(node) not in self._known:
            self._known[id(node)] = node, self._new_place(node)
        return self._known[id(node)][1]

    def _new_place(self, node: Node) -> int:
        if node.operation == "hysteretic":
            return self._place(node.operands[0])
        operands = tuple(map(self._place, node.operands))
        place = self._places.setdefault((node.operation, operands, repr(node.value), node.name), len(self._slots))
        if place == len(self._slots):
            self._slots.append(node.value)
            if node.operation == "variable":
                self._inputs.append((place, node.name))
            elif not node.is_number:
                self._calls.append((place, operation_of(node, np), operands))
        return place

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """What `evaluate` gives for each."""
        slots = self._slots.copy()
        for place, name in self._inputs:
            slots[place] = values[name]
        with np.errstate(all="ignore"):
            for place, operation, operands in self._calls:
                slots[place] = operation(*map(slots.__getitem__, operands))
        return [slots[place] for place in self._outputs]
