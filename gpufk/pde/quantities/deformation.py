"""The deformation of a yielding oscillator. Where it can be an integral of the other states, it needs no axis."""

from dataclasses import replace

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.passages import Passage, Region
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, affine, call, linear_terms, substituted
from gpufk.problem.oscillator import DELTA, PLASTIC, Q, Y


def without_deformation(
    dynamics: Dynamics, functional: PathFunctional, *, from_every_start: bool = False
) -> PathFunctional | None:
    """The functional in terms of position and velocity alone, if it can be."""
    if "delta" not in functional.final.variables | functional.integral.variables:
        return functional
    if dynamics.oscillator and dynamics.oscillator.feels_delta:
        return None
    terms, rest = linear_terms(functional.final, ("q", "delta"))
    if functional.discount or "delta" in rest.variables | functional.integral.variables:
        return None
    of_position = terms.get("q", ZERO)
    of_slip = terms.get("delta", ZERO)
    start = dynamics.laws["q"]
    if of_position.value == of_slip.value and not (start.is_random or from_every_start):  # the total deformation
        return replace(functional, final=rest + of_position * start.centre, integral=functional.integral + Y * of_slip)
    return replace(functional, final=rest + Q * of_position, integral=functional.integral + Y * PLASTIC * of_slip)


def of_the_total(node: Node) -> Node | None:
    """The observable with q in place of q + delta, if it is a × (q + delta) + b or the absolute value of that."""
    terms, rest = linear_terms(node.operands[0] if node.operation == "abs" else node, ("q", "delta"))
    is_total = len(terms) == 2 and terms["q"].value == terms["delta"].value and rest.is_number
    return substituted(node, {"delta": ZERO}) if is_total else None


def _as_a_final(dynamics: Dynamics, passage: Passage) -> Passage:
    """An integral of y is the total deformation, and one of y × plastic the plastic one."""
    functional, start = passage.functional, dynamics.laws["q"]
    sliding = substituted(functional.integral, {"plastic": ZERO}) != functional.integral
    line = affine(substituted(functional.integral, {"plastic": ONE}))
    if functional.discount or not line or line[::2] != ("y", 0) or (start.is_random and not sliding):
        return passage
    if sliding and linear_terms(functional.integral, ["plastic"], constant=False)[1] != ZERO:
        return passage
    final = functional.final + (DELTA if sliding else Q + DELTA - start.centre) * line[1]
    return passage._replace(functional=PathFunctional(final))


def as_a_region(dynamics: Dynamics, passage: Passage, level: float) -> tuple[Region, Node] | None:
    """The values of one state at which the level has not been reached, and the observable at their two ends.

    Beyond the bound, x sets a record only while the spring yields. It then reaches a level just as delta reaches that
    level less the bound. Within both bounds, it is z until then.
    """
    if not (mass := dynamics.oscillator) or not mass.yields:
        region = passage.region(level)
        return (region, passage.functional.final) if region else None
    passage = _as_a_final(dynamics, passage)
    final, start = passage.functional.final, dynamics.laws["q"]
    if (total := of_the_total(final)) is None:
        return (region, final) if (region := passage.region(level)) else None
    if not (region := passage._replace(functional=replace(passage.functional, final=total)).region(level)):
        return None
    is_over = not start.is_random and not region.low < start.centre < region.high
    if is_over or (mass.low <= region.low and region.high <= mass.high):
        return region, total
    if region.low < mass.low and mass.high < region.high:
        beyond = Region("delta", region.low - mass.low, region.high - mass.high)
        return beyond, substituted(final, {"q": call("sign", DELTA) * mass.high})
    return None
