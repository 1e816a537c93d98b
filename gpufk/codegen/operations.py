"""Short names for the operations in which routines are written. Each takes nodes or plain numbers."""

from functools import partial, reduce

from gpufk.problem.expressions import ZERO, Node, call, number, variable

SETTING_PREFIX = "setting "


def setting(name: str) -> Node:
    """A number that each run supplies by name, so that changing it compiles nothing."""
    return variable(SETTING_PREFIX + name)


def _operation(name: str, *operands: Node | float) -> Node:
    return call(name, *(operand if isinstance(operand, Node) else number(operand) for operand in operands))


absolute = partial(_operation, "abs")
sign = partial(_operation, "sign")
copysign = partial(_operation, "copysign")
sqrt = partial(_operation, "sqrt")
exp = partial(_operation, "exp")
log = partial(_operation, "log")
where = partial(_operation, "where")

less = partial(_operation, "less")
at_most = partial(_operation, "less_equal")
greater = partial(_operation, "greater")
at_least = partial(_operation, "greater_equal")
equal = partial(_operation, "equal")
unequal = partial(_operation, "not_equal")
negated = partial(_operation, "logical_not")

# These two take one instruction, and give the second operand if the first is not a number.
smaller = partial(_operation, "fmin")
larger = partial(_operation, "fmax")
# This one gives NaN if either operand is NaN.
maximum = partial(_operation, "maximum")


def both(*conditions: Node) -> Node:
    return reduce(partial(_operation, "logical_and"), conditions)


def either(*conditions: Node) -> Node:
    return reduce(partial(_operation, "logical_or"), conditions)


def rough_square_root(node: Node) -> Node:
    """The square root to 6%, which is enough to choose a step. A term that is absent stays so."""
    return ZERO if node == ZERO else call("rough_square_root", node)


def rough_cube_root(node: Node) -> Node:
    """The cube root to 6%. A term that is absent stays so."""
    return ZERO if node == ZERO else call("rough_cube_root", node)
