"""A fluid damper."""

from dataclasses import dataclass

from gpufk.problem import parameters

from .base import Element, Law, Response


@dataclass(frozen=True)
class Viscous(Law):
    """The force `coefficient` × sign(d′) |d′|^`exponent` of the displacement d, for an exponent from 0.1 to 2."""

    coefficient: float
    exponent: float = 1.0

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "coefficient")
        self._check(parameters.between(0.1, 2), "exponent")

    @property
    def _is_linear(self) -> bool:
        return isinstance(self.exponent, float) and self.exponent == 1

    @property
    def _damping(self) -> float:
        return self.coefficient if self._is_linear else 0.0

    def _response(self, element: Element) -> Response:
        coefficient = element.number("coefficient", self.coefficient)
        if self._is_linear:
            return Response(coefficient * element.speed)
        return Response(element.damper(coefficient, element.number("exponent", self.exponent)))
