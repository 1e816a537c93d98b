"""A stop behind a clearance."""

from dataclasses import dataclass

from gpufk.problem import parameters
from gpufk.problem.expressions import ZERO, call

from .base import Element, Law, Response


@dataclass(frozen=True)
class Gap(Law):
    """A spring of that `stiffness` which acts only on the part of the displacement beyond ±`clearance`."""

    stiffness: float
    clearance: float

    def __post_init__(self) -> None:
        self._check(parameters.positive, "stiffness")
        self._check(parameters.non_negative, "clearance")

    @property
    def _stiffness(self) -> float:
        return self.stiffness if self.clearance == 0 else 0.0

    @property
    def _most_stiffness(self) -> float:
        return self.stiffness

    def _response(self, element: Element) -> Response:
        d, clearance = element.displacement, element.number("clearance", self.clearance)
        beyond = call("maximum", d - clearance, ZERO) + call("minimum", d + clearance, ZERO) if self.clearance else d
        return Response(element.number("stiffness", self.stiffness) * beyond)
