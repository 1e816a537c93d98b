"""The shape of an expression where its slope says too little: poles, narrow bends and periods."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

from .calculus import derivative, switches
from .tree import ONE, ZERO, Node, call, is_whole

_LARGEST_DENOMINATOR = 24  # of a ratio of two frequencies that still have a common period


def factors(node: Node) -> Iterator[Node]:
    """Expressions that change sign where `node` is zero, even if it only touches zero."""
    if node.operation == "multiply":
        yield from (factor for operand in node.operands for factor in factors(operand))
    elif node.operation in ("power", "abs", "sqrt", "negative", "divide"):
        yield from factors(node.operands[0])
    elif not node.is_number and node.operation != "exp":
        yield node


def _without(product: Node, factor: Node) -> Node | None:
    """The product less that factor, if it has it."""
    if product == factor:
        return ONE
    for n, operand in enumerate(product.operands if product.operation in ("multiply", "negative", "divide") else ()):
        if (product.operation, n) != ("divide", 1) and (rest := _without(operand, factor)) is not None:
            return call(product.operation, *product.operands[:n], rest, *product.operands[n + 1 :])
    return None


def with_signs(node: Node) -> Node:
    """The tree with u/abs(u) and abs(u)/u as sign(u), which is a switch, and has a value where a body rests."""
    if not node.operands:
        return node
    node = call(node.operation, *map(with_signs, node.operands))
    if node.operation == "divide":
        above, below = node.operands
        u = below.operands[0] if below.operation == "abs" else below
        if (rest := _without(above, u if below.operation == "abs" else call("abs", u))) is not None:
            return rest * call("sign", u)
    return node


def divisors(node: Node) -> list[Node]:
    """Expressions at whose zeros `node` may be infinite."""
    below: list[Node] = []
    for part in node.parts():
        first, last = (*part.operands[:1], ZERO)[0], (ZERO, *part.operands)[-1]
        if part.operation == "divide":
            below += factors(last)
        elif part.operation == "log" or (part.operation == "power" and last.is_number and last.value < 0):
            below += factors(first)
    return list(dict.fromkeys(below))


def is_root(node: Node) -> bool:
    """Whether the outermost operation is a square root, or a power that is not plainly a whole one."""
    if node.operation == "power":
        return not is_whole(node.operands[1])
    return node.operation == "sqrt"


def branch_points(node: Node) -> list[Node]:
    """Expressions at whose zeros `node` is no polynomial on either side: those under a root or a logarithm."""
    bases: list[Node] = []
    for part in node.parts():
        if is_root(part) or part.operation == "log":
            bases += [*factors(part.operands[0]), *switches(part.operands[0], kinks=True)]
    return list(dict.fromkeys(bases))


def bends(node: Node) -> list[tuple[Node, Node]]:
    """(u, width) for each function that keeps its shape only while its argument u moves by less than the width."""
    shapes = [(divisor, call("abs", divisor)) for divisor in divisors(node)]
    for part in node.parts():
        if part.operation in ("sin", "cos"):
            shapes.append((part.operands[0], ONE))
        elif part.operation == "tanh":
            shapes.append((part.operands[0], call("abs", part.operands[0]) + 1))
        elif part.operation == "exp":
            shapes.append((part.operands[0], call("maximum", -part.operands[0], ONE)))
    return list(dict.fromkeys(shapes))


def _frequencies(node: Node, name: str) -> Iterator[float]:
    """NaN stands for any other use of the name."""
    if name not in node.variables:
        return
    if node.operation == "variable":
        yield math.nan
    elif node.operation in ("sin", "cos") and _is_affine(node.operands[0], name):
        yield abs(derivative(node.operands[0], name).value)
    else:
        yield from (frequency for operand in node.operands for frequency in _frequencies(operand, name))


def _is_affine(node: Node, name: str) -> bool:
    arithmetic = ("variable", "add", "subtract", "negative", "multiply", "divide")
    is_plain = all(part.operation in arithmetic for part in node.walk() if name in part.variables)
    return is_plain and derivative(node, name).is_number


def common_period(nodes: Iterable[Node], name: str) -> float:
    """A period in `name` that all the nodes have, because they read it only through sines and cosines. 0 for none."""
    frequencies = [frequency for node in nodes for frequency in _frequencies(node, name) if frequency != 0]
    if not frequencies or any(map(math.isnan, frequencies)):
        return 0.0
    ratios = [frequency / min(frequencies) for frequency in frequencies]
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR) for ratio in ratios]
    if not all(math.isclose(ratio, fraction, rel_tol=1e-12) for ratio, fraction in zip(ratios, fractions, strict=True)):
        return 0.0
    return 2 * math.pi / min(frequencies) * math.lcm(*(fraction.denominator for fraction in fractions))
