"""Where an expression jumps, and its slope elsewhere."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from .tree import COMPARISONS, ONE, ZERO, Node, call, evaluate, hysteretic, number, total

_BISECTIONS, _BISECTIONS_IN_ROWS = 60, 42


def derivative(node: Node, name: str) -> Node:
    """The partial derivative, taking jumps as flat."""
    return along(node, {name: ONE})


def along(node: Node, rates: Mapping[str, Node]) -> Node:
    """How fast an expression changes if its variables change at these rates."""
    done: dict[int, Node] = {}  # what is shared stays so

    def rate_of(part: Node) -> Node:
        if rates.keys().isdisjoint(part.variables) or part.is_truth_value:
            return ZERO
        if part.operation == "variable":
            return rates[part.name]
        if id(part) not in done:
            done[id(part)] = _by_chain_rule(part, list(map(rate_of, part.operands)))
        return done[id(part)]

    return rate_of(node)


def _by_chain_rule(node: Node, slopes: list[Node]) -> Node:
    u, v = node.operands[0], node.operands[-1]
    du, dv = slopes[0], slopes[-1]
    match node.operation:
        case "add":
            return du + dv
        case "subtract":
            return du - dv
        case "negative":
            return -du
        case "multiply":
            return du * v + u * dv
        case "divide":
            return (du - node * dv) / v
        case "power" if dv == ZERO:
            return v * (u if v == number(2) else call("power", u, v - 1)) * du
        case "power":
            return node * (dv * call("log", u) + v * du / u)
        case "abs":
            return call("sign", u) * du
        case "sqrt":
            return du / (node * 2)
        case "exp":
            return node * du
        case "log":
            return du / u
        case "sin":
            return call("cos", u) * du
        case "cos":
            return -call("sin", u) * du
        case "tanh":
            return (ONE - node * node) * du
        case "minimum":
            return _either(call("less", u, v), du, dv)
        case "maximum" | "fmax":
            return _either(call("greater", u, v), du, dv)
        case "where":
            return _either(u, slopes[1], dv)
        case "hysteretic":
            return hysteretic(du, dv)
        case "lookup":  # which is straight along each axis
            table, taken, *places = node.operands
            axes = (n for n in range(len(places)) if not int(taken.value) >> n & 1)
            return total(call("lookup", table, taken + 2**n, *places) * slopes[2 + n] for n in axes)
    return ZERO


def _either(condition: Node, first: Node, second: Node) -> Node:
    return first if first == second else call("where", condition, first, second)


def switches(node: Node, *, kinks: bool = False) -> list[Node]:
    """Expressions that change sign where `node` may jump, or, with `kinks`, where its slope may."""
    candidates = []
    for part in node.parts():
        if part.operation in COMPARISONS or (kinks and part.operation in ("minimum", "maximum")):
            candidates.append(part.operands[0] - part.operands[1])
        elif part.operation == "sign" or (kinks and part.operation == "abs"):
            candidates.append(part.operands[0])
    return [switch for switch in dict.fromkeys(candidates) if not switch.is_number]


def roots(node: Node, name: str, points: np.ndarray, others: dict[str, float] | None = None) -> list[float]:
    """Where an expression changes sign between successive points of one name."""

    def is_positive(values: np.ndarray) -> np.ndarray:
        return evaluate(node, (others or {}) | {name: values}) > 0

    sides = is_positive(points)
    changes = np.flatnonzero(sides[1:] != sides[:-1])
    before, after = points[changes], points[changes + 1]
    for _ in range(_BISECTIONS if len(changes) else 0):
        middle = (before + after) / 2
        same = is_positive(middle) == sides[changes]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return after.tolist()


def all_roots(nodes: Iterable[Node], name: str, points: np.ndarray) -> list[float]:
    """The roots of the switches that read this name alone.

    Inner ones go first, and their roots join the points, which finds both ends of `abs(t - 1) < 1e-6`.
    """
    zeros: list[float] = []
    for node in reversed([node for node in nodes if node.variables == {name}]):
        zeros += roots(node, name, np.union1d(points, zeros))
    return sorted(zeros)


def zeros_in_rows(function: Callable[[np.ndarray, np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Where a function of (rows, points) changes sign in each row of sorted points, padded with the last point."""
    signs = function(np.arange(len(points)), points) > 0
    rows, columns = np.nonzero(signs[:, 1:] != signs[:, :-1])
    before, after = points[rows, columns, None], points[rows, columns + 1, None]
    for _ in range(_BISECTIONS_IN_ROWS if len(rows) else 0):
        middle = (before + after) / 2
        same = (function(rows, middle) > 0) == signs[rows, columns, None]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    zeros = np.repeat(points[:, -1:], ranks.max(initial=-1) + 1, axis=1)
    zeros[rows, ranks] = after[:, 0]
    return zeros
