"""The deformation of a yielding oscillator is no axis of the grid, but an integral of its state."""

from dataclasses import replace

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.oscillator import PLASTIC, Q, Y
from gpufk.problem.expressions import ZERO, linear_terms
from gpufk.problem.motion import Motion


def without_deformation(
    dynamics: Motion, functional: PathFunctional, *, from_every_start: bool = False
) -> PathFunctional | None:
    """The functional in terms of position and velocity alone, if it can be."""
    if "delta" not in functional.final.variables | functional.integral.variables:
        return functional
    terms, rest = linear_terms(functional.final, ("q", "delta"))
    if functional.discount or "delta" in rest.variables | functional.integral.variables:
        return None
    of_position, of_slip, start = terms.get("q", ZERO), terms.get("delta", ZERO), dynamics.laws["q"]
    if of_position.value == of_slip.value and not (start.is_random or from_every_start):  # the total deformation
        return replace(functional, final=rest + of_position * start.centre, integral=functional.integral + Y * of_slip)
    return replace(functional, final=rest + Q * of_position, integral=functional.integral + Y * PLASTIC * of_slip)
