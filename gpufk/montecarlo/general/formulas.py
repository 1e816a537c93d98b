"""Short names for the operations in which the steps are written, and for the settings that they read."""

from functools import partial, reduce

from gpufk.problem.expressions import ZERO, Node, call, number, variable

# In the order of the table. Each event's floor and each state's nudge follow.
SETTINGS = ("dt", "least", "turn", "deviations", "rough", "held", "held_tolerance", "least_spring", "slack", "tick")
SETTING = {name: variable(f"settings[{n}]") for n, name in enumerate(SETTINGS)}


def later_setting(index: int) -> Node:
    return variable(f"settings[{len(SETTINGS) + index}]")


def _operation(name: str, *operands: Node | float) -> Node:
    return call(name, *(operand if isinstance(operand, Node) else number(operand) for operand in operands))


absolute, sign, where = (partial(_operation, name) for name in ("abs", "sign", "where"))
sqrt, exp, log = (partial(_operation, name) for name in ("sqrt", "exp", "log"))
less, at_most, greater = (partial(_operation, name) for name in ("less", "less_equal", "greater"))
either = partial(_operation, "logical_or")
# These give the second operand if the first is not a number.
smaller, larger = partial(_operation, "fmin"), partial(_operation, "fmax")


def both(*conditions: Node) -> Node:
    return reduce(partial(_operation, "logical_and"), conditions)


def root_of(name: str, node: Node) -> Node:
    """A rough root that leaves a term which is absent so."""
    return ZERO if node == ZERO else call(name, node)
