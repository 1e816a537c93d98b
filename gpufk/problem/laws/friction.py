"""Coulomb's dry friction."""

from dataclasses import dataclass

from gpufk.problem import parameters
from gpufk.problem.expressions import ZERO

from .base import Element, Law, Response


@dataclass(frozen=True)
class Friction(Law):
    """Dry friction, which sticks until it must carry more than `force`, and then slides against that force."""

    force: float

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "force")

    def _response(self, element: Element) -> Response:
        force = element.damper(element.number("force", self.force), ZERO)
        return Response(force, power=force * element.speed)
