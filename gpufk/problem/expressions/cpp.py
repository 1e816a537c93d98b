"""Printing a tree as C++. Only operation names and indices reach the source, never users' text."""

from collections.abc import Callable

from .tree import Node

_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_RENAMED = {"fmin": "smaller", "fmax": "larger", "rint": "nearest_integer"}
_LARGEST_UNROLLED_POWER = 64


class CppPrinter:
    """Prints calls to kernels/functions.h. Numbers become entries of `constants`, so a sweep compiles once."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        # A number that a derivative inherits keeps its place, so that the compiler sees what the two share.
        self._places: dict[Node | int, tuple[int, Node]] = {}

    def __call__(self, node: Node) -> str:
        if node.is_number:
            known_by = node if node.name else id(node)
            if known_by not in self._places:
                self._places[known_by] = len(self.constants), node
                self.constants += [node.value] if node.table is None else node.table.flat().tolist()
            place = self._places[known_by][0]
            return f"splat(constants[{place}])" if node.table is None else f"constants + {place}"
        if node.operation == "variable":
            return f"state.{node.name}"
        return operation_in_cpp(node, self)


def operation_in_cpp(node: Node, operand_in_cpp: Callable[[Node], str]) -> str:
    if node.operation == "power" and _is_small_integer(node.operands[1]):
        return f"fk::integer_power<{int(node.operands[1].value)}>({operand_in_cpp(node.operands[0])})"
    if node.operation == "lookup":
        table, slopes, *places = node.operands
        arguments = operand_in_cpp(table), "splat(0)", *map(operand_in_cpp, places)
        return f"fk::lookup<{slopes.value:.0f}>({', '.join(arguments)})"
    operands = list(map(operand_in_cpp, node.operands))
    if node.operation in _INFIX:
        return f"({operands[0]} {_INFIX[node.operation]} {operands[1]})"
    return f"fk::{_RENAMED.get(node.operation, node.operation)}({', '.join(operands)})"


def _is_small_integer(node: Node) -> bool:
    return node.is_number and not node.name and node.value.is_integer() and abs(node.value) <= _LARGEST_UNROLLED_POWER
