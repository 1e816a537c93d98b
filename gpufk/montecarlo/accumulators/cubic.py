"""A smooth observable within a step, as the Hermite cubic through its ends."""

from collections.abc import Callable
from typing import NamedTuple

from gpufk.codegen.operations import absolute, copysign, either, larger, less, smaller, sqrt
from gpufk.montecarlo.step import Step
from gpufk.problem.expressions import ZERO, Node


class Cubic(NamedTuple):
    """A cubic in the share of a step, by its values and slopes at the ends."""

    first: Node
    last: Node
    first_slope: Node
    last_slope: Node
    lift: Node  # of a turn, by noise in the rate

    @classmethod
    def over(cls, step: Step, rate: Node, first: Node, last: Node) -> "Cubic":
        """The cubic whose slopes are those of the expression `rate`."""
        let, h = step.let, step.length
        noise = step.variant.system.diffusion(rate) * step.variant.peak_lift
        lift = ZERO if noise == ZERO else let(absolute(noise) * h * sqrt(h))
        return cls(first, last, let(h * rate), let(h * rate, step.after), lift)

    @property
    def turns(self) -> Node:
        """Whether it turns just once."""
        return less(self.first_slope * self.last_slope, 0)

    @property
    def may_turn(self) -> Node:
        slopes = self.first_slope + self.last_slope
        return either(self.turns, less((self.last - self.first) * slopes * 3, slopes * slopes))

    def turning_values(self, let: Callable[[Node], Node]) -> list[Node]:
        """Two of its values in their order, among which are those at which it turns."""
        rise, slope = self.last - self.first, self.first_slope
        cubic = let(slope + self.last_slope - rise * 2)
        square = let(rise - slope - cubic)
        root = let(-(square + copysign(sqrt(larger(square * square - cubic * 3 * slope, 0)), square)))
        shares = [let(smaller(larger(share, 0), 1)) for share in (root / (cubic * 3), slope / root)]
        in_order = map(let, (smaller(*shares), larger(*shares)))
        return [let(self.first + share * (slope + share * (square + share * cubic))) for share in in_order]
