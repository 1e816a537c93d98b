"""The expression tree, and its value on arrays."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from gpufk.base import per_point
from gpufk.base.caching import cached_property
from gpufk.base.keys import stored_as

from .rough_roots import ROUGH_ROOTS
from .table import Table

# Operations carry NumPy's names, so that one table serves NumPy, CuPy and the C++ printer.
COMPARISONS = frozenset({"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"})
_TRUTH_VALUED = COMPARISONS | {"logical_and", "logical_or", "logical_not"}
LONGEST_CHAIN = 8


@stored_as("Node(operation, operands, value, name)")
@dataclass(frozen=True)
class Node:
    """An operation on other nodes, or a leaf: a "number" with its value or a "variable" with its name.

    A number that has a name is a parameter. It equals no plain number, so its value never shapes a tree or a kernel,
    and may be a `PerPoint`.
    """

    operation: str
    operands: tuple["Node", ...] = ()
    name: str = ""  # before the value, so that parameters are told apart without a look at each point
    value: float = 0.0
    table: Table | None = field(default=None, compare=False, repr=False)  # of a parameter that stands for one

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def is_zero(self) -> bool:
        """Whether the node is zero. Unlike `== ZERO`, this looks at the values of parameters."""
        if self.operation in ("multiply", "negative"):
            return any(operand.is_zero for operand in self.operands)
        return self.is_number and bool(self.value == 0)

    @property
    def is_truth_value(self) -> bool:
        return self.operation in _TRUTH_VALUED

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.operation == "variable":
            return frozenset({self.name})
        return frozenset().union(*(operand.variables for operand in self.operands))

    @cached_property
    def _hash(self) -> int:
        return hash((self.operation, self.operands, self.name, self.value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        """The last equal node is remembered, so that a part which a law shares many times is compared once."""
        if self is other or self.__dict__.get("_equal", self) is other:
            return True
        if not isinstance(other, Node):
            return NotImplemented
        is_equal = self.operation == other.operation and self.name == other.name and self.operands == other.operands
        if is_equal and self.operands:
            self.__dict__["_equal"] = other
        return is_equal and (self.value is other.value or bool(self.value == other.value))

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, since a hash of text holds only in its own process."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def parts(self, *, of_laws: bool = False) -> Iterator["Node"]:
        """What `walk` gives, but a shared part only once, and the inside of a `hysteretic` node only if asked."""
        seen, waiting = set(), [self]
        while waiting:
            if id(part := waiting.pop()) not in seen:
                seen.add(id(part))
                yield part
                waiting += part.operands[::-1] if of_laws or part.operation != "hysteretic" else ()

    def __add__(self, other: "Node | float") -> "Node":
        other = _as_node(other)
        return other if self == ZERO else self if other == ZERO else call("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        other = _as_node(other)
        return ZERO if self == other else self if other == ZERO else call("subtract", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        other = _as_node(other)
        if ZERO in (self, other):
            return ZERO
        return other if self == ONE else self if other == ONE else call("multiply", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return ZERO if self == ZERO else call("divide", self, other)

    def __neg__(self) -> "Node":
        return call("negative", self)


def number(value: float) -> Node:
    if not isinstance(value, per_point.PerPoint):
        return Node("number", value=float(value))
    return parameter(value, repr(value)) if value.values.any() else ZERO


def parameter(value: float, name: str) -> Node:
    return Node("number", value=per_point.as_number(value), name=name)


def is_whole(node: Node) -> bool:
    return node.is_number and math.isfinite(0 * node.value) and bool(np.floor(node.value) == node.value)


def variable(name: str) -> Node:
    return Node("variable", name=name)


def call(operation: str, *operands: Node) -> Node:
    """Apply an operation, working it out at once if its operands are numbers."""
    node = Node(operation, operands)
    if not all(operand.is_number for operand in operands):
        return node
    if not any(operand.name for operand in operands):
        return number(evaluate(node, {}))
    recipe = repr([operation, *(operand.name or operand.value for operand in operands)])
    return parameter(evaluate(node, {}), hashlib.sha256(recipe.encode()).hexdigest()[:16])


def lookup(table: Table, *coordinates: Node) -> Node:
    name = hashlib.sha256(table.flat().tobytes()).hexdigest()[:16]
    return call("lookup", Node("number", (), name, 1.0, table), ZERO, *coordinates)


def hysteretic(actual: Node, elastic: Node) -> Node:
    """The value `actual` of a law with memory, which is `elastic` in a small motion.

    Its switches are hidden. A path sits on them, since the memory moves along, so the law names its own corners.
    """
    return actual if actual.is_number else Node("hysteretic", (actual, elastic))


def joined(operation: str, operands: Sequence[Node]) -> Node:
    """Nodes joined by one operation: from the left if they are few, and else in a balanced tree."""
    if len(operands) <= LONGEST_CHAIN:
        return reduce(lambda left, right: call(operation, left, right), operands)
    half = len(operands) // 2
    return call(operation, joined(operation, operands[:half]), joined(operation, operands[half:]))


def total(terms: Iterable[Node]) -> Node:
    return joined("add", [term for term in terms if term != ZERO] or [ZERO])


def _as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


ZERO, ONE = number(0), number(1)


def evaluate(node: Node, values: Mapping[str, Any], xp: Any = np) -> Any:
    """The node's value, broadcast over the variables it uses. Callers check for NaN and infinity."""
    with np.errstate(all="ignore"):
        return _evaluate(node, values, xp)


def _evaluate(node: Node, values: Mapping[str, Any], xp: Any) -> Any:
    if node.is_number:
        return node.value
    if node.operation == "variable":
        return values[node.name]
    if node.operation == "hysteretic":
        return _evaluate(node.operands[0], values, xp)
    operands = [_evaluate(operand, values, xp) for operand in node.operands]
    if all(isinstance(operand, float | int | per_point.PerPoint) for operand in operands):
        xp = np
        if node.operation == "where":  # NumPy's would give an array of no dimensions, which CuPy refuses
            return per_point.where(*operands)
    return operation_of(node, xp)(*operands)


def operation_of(node: Node, xp: Any) -> Callable[..., Any]:
    """The function from the values of a node's operands to its own."""
    if node.operation == "where":
        return lambda condition, *branches: xp.where(xp.not_equal(condition, 0.0), *branches)
    if (table := node.operands[0].table) is not None:
        return table.at
    if node.operation == "power" and type(exponent := node.operands[1].value) is float and exponent in (2, 3, 4):
        return _small_power
    function = ROUGH_ROOTS.get(node.operation) or getattr(xp, node.operation)
    return (lambda *operands: function(*operands) * 1.0) if node.is_truth_value else function


def _small_power(base: Any, exponent: float) -> Any:
    """Many times faster than pow."""
    square = base * base
    return square if exponent == 2 else square * (base if exponent == 3 else square)
