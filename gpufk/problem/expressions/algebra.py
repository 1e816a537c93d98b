"""Rewriting trees: putting one thing for another, and taking out linear terms."""

from collections.abc import Callable, Collection, Mapping

from gpufk.base.per_point import PerPoint

from .tree import COMPARISONS, ONE, ZERO, Node, call, is_whole, number, parameter, variable

Terms = dict[str, Node]  # the coefficient of each name


def rewritten(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """The tree with each outermost part for which `rule` gives a node replaced by that node."""
    done: dict[int, Node] = {}  # what is shared stays so

    def rewrite(part: Node) -> Node:
        if id(part) in done:
            return done[id(part)]
        if (new := rule(part)) is None:
            operands = tuple(map(rewrite, part.operands))
            is_unchanged = all(a is b for a, b in zip(operands, part.operands, strict=True))
            new = part if is_unchanged else call(part.operation, *operands)
        return done.setdefault(id(part), new)

    return rewrite(node)


def substituted(node: Node, meanings: Mapping[str, Node]) -> Node:
    def rule(part: Node) -> Node | None:
        if meanings.keys().isdisjoint(part.variables):
            return part
        return meanings[part.name] if part.operation == "variable" else None

    return rewritten(node, rule)


def with_variables(node: Node) -> tuple[Node, dict[str, PerPoint]]:
    """The tree with a variable for each number that differs between points, and those numbers by their names."""
    numbers = dict[str, PerPoint]()

    def rule(part: Node) -> Node | None:
        if not isinstance(part.value, PerPoint):
            return None
        numbers[name := f"number {len(numbers)}"] = part.value
        return variable(name)

    return rewritten(node, rule), numbers


def with_parameters(node: Node) -> Node:
    """The tree with its plain numbers as parameters, which a kernel reads at run time. 0, ±1 and whole exponents stay,
    since they shape the arithmetic."""

    def rule(part: Node) -> Node | None:
        if part.is_number:
            return part if part.name or part.value in (0, 1, -1) else parameter(part.value, repr(part.value))
        if part.operation == "lookup":
            return call("lookup", *part.operands[:2], *map(with_parameters, part.operands[2:]))
        if part.operation == "power" and is_whole(part.operands[1]):
            return call("power", with_parameters(part.operands[0]), part.operands[1])
        return None

    return rewritten(node, rule)


def while_elastic(node: Node) -> Node:
    """The tree with each law that has a memory as it is in a small motion."""
    return rewritten(node, lambda part: part.operands[1] if part.operation == "hysteretic" else None)


def at_time(node: Node, time: float) -> Node:
    return substituted(node, {"t": number(time)})


def linear_terms(node: Node, names: Collection[str], *, constant: bool = True) -> tuple[Terms, Node]:
    """node = Σ coefficient × name + rest. Coefficients are numbers or, unless `constant`, anything free of `names`."""

    def is_factor(part: Node) -> bool:
        return part.is_number if constant else part.variables.isdisjoint(names)

    def combined(change: Callable[..., Node], *parts: Node) -> tuple[Terms, Node]:
        splits = [linear_terms(part, names, constant=constant) for part in parts]
        if not any(terms for terms, _ in splits):
            return {}, node
        present = dict.fromkeys(name for terms, _ in splits for name in terms)
        terms = {name: change(*(terms.get(name, ZERO) for terms, _ in splits)) for name in present}
        return terms, change(*(rest for _, rest in splits))

    if node.variables.isdisjoint(names):
        return {}, node
    match node.operation, node.operands:
        case "variable", _:
            return {node.name: ONE}, ZERO
        case "add", parts:
            return combined(Node.__add__, *parts)
        case "subtract", parts:
            return combined(Node.__sub__, *parts)
        case "negative", parts:
            return combined(lambda part: ZERO if part == ZERO else -part, *parts)
        case "multiply", (factor, other) if is_factor(factor):
            return combined(lambda part: factor * part, other)
        case "multiply", (other, factor) if is_factor(factor):
            return combined(lambda part: part * factor, other)
        case "divide", (other, factor) if is_factor(factor):
            return combined(lambda part: part / factor, other)
        case "where", (condition, *parts) if is_factor(condition):
            return combined(lambda a, b: a if a == b else call("where", condition, a, b), *parts)
    return {}, node


def affine(node: Node) -> tuple[str, float, float] | None:
    """(name, a, b) if the node is a × name + b."""
    terms, rest = linear_terms(node, node.variables)
    slopes = [(name, slope.value) for name, slope in terms.items() if not slope.is_zero]
    return (*slopes[0], rest.value) if len(slopes) == 1 and rest.is_number else None


def orientation(switch: Node, other: Node) -> int:
    """1 if two switches are written alike, −1 if one is written as minus the other, and otherwise 0."""

    def ends(node: Node) -> tuple[Node, ...]:
        if node.operation == "negative":
            return ends(node.operands[0])[::-1]
        return node.operands if node.operation == "subtract" else (node, ZERO)

    return 1 if ends(switch) == ends(other) else -1 if ends(switch) == ends(other)[::-1] else 0


def on_side(node: Node, switch: Node, side: Node) -> Node:
    """The tree with every jump at the zero of `switch` taken as it is on the `side` that is 1 or −1."""

    def rule(part: Node) -> Node | None:
        if part.operation == "sign" and (turn := orientation(part.operands[0], switch)):
            return side * turn
        if part.operation in COMPARISONS and (turn := orientation(part.operands[0] - part.operands[1], switch)):
            return call(part.operation, side * turn, ZERO)
        return part if switch.variables.isdisjoint(part.variables) else None

    return rewritten(node, rule)
