"""Printing a tree as C++. Only operation names and indices reach the source, never users' text."""

from .tree import Node

_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_LARGEST_UNROLLED_POWER = 64


class CppPrinter:
    """Prints calls to kernels/functions.h. Numbers become entries of `constants`, so a sweep compiles once."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        # A number that a derivative inherits keeps its place, so that the compiler sees what the two share.
        self._places: dict[int, tuple[int, Node]] = {}

    def __call__(self, node: Node) -> str:
        if node.is_number:
            if id(node) not in self._places:
                self._places[id(node)] = len(self.constants), node
                self.constants.append(node.value)
            return f"splat(constants[{self._places[id(node)][0]}])"
        if node.operation == "variable":
            return f"state.{node.name}"
        if node.operation == "power" and _is_small_integer(node.operands[1]):
            return f"fk::integer_power<{int(node.operands[1].value)}>({self(node.operands[0])})"
        operands = [self(operand) for operand in node.operands]
        if node.operation in _INFIX:
            return f"({operands[0]} {_INFIX[node.operation]} {operands[1]})"
        return f"fk::{node.operation}({', '.join(operands)})"


def _is_small_integer(node: Node) -> bool:
    return node.is_number and node.value.is_integer() and abs(node.value) <= _LARGEST_UNROLLED_POWER
