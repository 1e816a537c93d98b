"""A spring that yields."""

from dataclasses import dataclass

from gpufk.base.per_point import isinf
from gpufk.problem import parameters
from gpufk.problem.expressions import ONE

from .base import Element, Law, Response


@dataclass(frozen=True)
class Bilinear(Law):
    """The force k (α d + (1 − α) z) of the displacement d, where z follows d but is held in ±`bound`.

    stiffness: k.
    bound: the yield displacement. With `inf` the spring is linear.
    hardening: α, from −1 to 1. Below 0 the spring softens.
    """

    stiffness: float
    bound: float
    hardening: float = 0.0

    def __post_init__(self) -> None:
        self._check(parameters.positive, "stiffness")
        self._check(parameters.positive_or_infinite, "bound")
        self._check(parameters.slope_ratio, "hardening")

    @property
    def _stiffness(self) -> float:
        return self.stiffness

    def _response(self, element: Element) -> Response:
        stiffness, hardening = element.number("stiffness", self.stiffness), element.number("hardening", self.hardening)
        if isinf(self.bound):
            return Response(stiffness * element.displacement)
        z, yields = element.follower(self.bound)
        # With no hardening nothing reads the displacement, which may then wander while the rest settles.
        force = stiffness * (z + hardening * (element.displacement - z) if self.hardening else z)
        return Response.of_spring(force, stiffness * (ONE - hardening), z, element.speed, element.speed * yields)
