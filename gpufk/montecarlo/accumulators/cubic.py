"""A smooth observable within a step, as the Hermite cubic through its ends."""

from gpufk.codegen.operations import absolute, copysign, either, larger, less, smaller, sqrt
from gpufk.montecarlo.step import Step
from gpufk.problem.expressions import ZERO, Node


class Cubic:
    """The cubic from `first` to `last`, whose slopes at the ends are those of the expression `rate`."""

    def __init__(self, step: Step, rate: Node, first: Node, last: Node) -> None:
        let, h, rise = step.let, step.length, last - first
        self._let, self._first = let, first
        self.first_slope, self.last_slope = let(h * rate), let(h * rate, step.after)
        slopes = self.first_slope + self.last_slope
        noise = step.variant.system.diffusion(rate) * step.variant.peak_lift
        self.lift = ZERO if noise == ZERO else let(absolute(noise) * h * sqrt(h))  # of a turn, by noise in the rate
        self.turns = less(self.first_slope * self.last_slope, 0)
        self.may_turn = either(self.turns, less(rise * slopes * 3, slopes * slopes))
        self._cubic = let(slopes - rise * 2)
        self._square = let(rise - self.first_slope - self._cubic)

    def turning_shares(self) -> list[Node]:
        """Two shares of the step, among which are those at which the cubic turns."""
        cubic, square, slope = self._cubic, self._square, self.first_slope
        root = self._let(-(square + copysign(sqrt(larger(square * square - cubic * 3 * slope, 0)), square)))
        return [self._let(smaller(larger(share, 0), 1)) for share in (root / (cubic * 3), slope / root)]

    def at(self, share: Node) -> Node:
        return self._first + share * (self.first_slope + share * (self._square + share * self._cubic))
