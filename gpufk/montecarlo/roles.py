"""The switches of the users' expressions that a step must not pass blindly, by what happens at them."""

from collections.abc import Iterator, Sequence

from gpufk.problem.expressions import ZERO, Node, switches

from .program import Role, Variant

WIDTHS_PER_TURN = 4  # of a narrow bend


def moves_with_the_path(node: Node) -> bool:
    """The switches of a load in time are marks, and yielding is an event already."""
    return not node.variables <= {"t", "plastic"}


def _crests(node: Node) -> Iterator[Node]:
    """The parts of an outer `max` and their own `abs`. The kinks between them are valleys, and never a peak."""
    if node.operation == "maximum":
        yield from (crest for operand in node.operands for crest in _crests(operand))
    else:
        yield node.operands[0] if node.operation == "abs" else node


def crests(watched: Node, is_signed: bool) -> list[Node]:
    """The parts of a watched observable of which its peak is one's own."""
    node = watched.operands[0] if watched.operation == "abs" else watched
    return list(_crests(node)) if is_signed or all(map(_is_absolute, node.operands)) else [node]


def switches_by_role(variant: Variant, surfaces: Sequence[Node], drift: Sequence[Node]) -> dict[Role, list[Node]]:
    """The most exacting role comes first."""
    watched, integrands = variant.unfolded, variant.integrands
    tops = [part for n, node in enumerate(variant.watched) for part in crests(node, n in variant.signed)]
    # Noise smooths an integrand's kink, which then costs the trapezoidal rule nothing.
    smooth = (s for node in integrands for s in switches(node, kinks=True) if variant.dynamics.roughness(s) == ZERO)
    by_role: dict[Role, list[Node]] = {
        "surface": list(surfaces),
        "threshold": [*(switch for node in watched for switch in switches(node)), *variant.levels],
        "jump": [switch for node in (*drift, *integrands) for switch in switches(node)],
        "corner": [switch for node in tops for switch in switches(node, kinks=True)],
        "kink": [*(switch for node in drift for switch in switches(node, kinks=True)), *smooth],
    }
    for node in variant.counted:
        by_role["jump"] += switches(node) or [node]
    return {role: list(filter(moves_with_the_path, nodes)) for role, nodes in by_role.items()}


def _is_absolute(node: Node) -> bool:
    return node.operation == "abs" or (node.operation == "maximum" and all(map(_is_absolute, node.operands)))
