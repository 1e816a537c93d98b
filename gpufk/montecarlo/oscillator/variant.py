"""The kernel of an oscillator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.survey import Survey
from gpufk.montecarlo.program import Lengths, Variant
from gpufk.montecarlo.source import Printer
from gpufk.problem.expressions import ZERO, Node, derivative, parameter, substituted

from .events import Switch, bend_rates, rate_of, switches_of
from .numpy_steps import OscillatorBatch
from .tables import OscillatorTables, tables_for


@dataclass(frozen=True)
class OscillatorVariant(Variant):
    dynamics: Oscillator

    header = "oscillator"
    # An integrated Brownian motion's is 0.0404 ± 0.0004 on 20,000 finely stepped paths. 96% of peaks show as a turn.
    lift = 0.042

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """The paper's fixed step knows no events but the walls."""
        return () if self.fixed else switches_of(self, self.dynamics)

    @property
    def surfaces(self) -> int:
        return sum(switch.role == "surface" for switch in self.switches)

    @property
    def has_rough_surfaces(self) -> bool:
        return any(switch.role == "surface" and switch.is_rough for switch in self.switches)

    @cached_property
    def bend_rates(self) -> tuple[Node, Node]:
        return (ZERO, ZERO) if self.fixed else bend_rates(self.dynamics)

    def rate_of(self, node: Node) -> Node:
        if derivative(node, "y") == ZERO:
            return rate_of(self.dynamics, self.integrands, node)
        return ZERO

    @property
    def steps_exactly(self) -> bool:
        return self.dynamics.is_linear

    @property
    def steps_exactly_between_switches(self) -> bool:
        dynamics = self.dynamics
        is_steady = dynamics.local_rate == ZERO and dynamics.slip == ZERO and not dynamics.depends_on_time
        return is_steady and not (self.integrands or self.watched or self.counted)

    @property
    def starts(self) -> Sequence[Any]:
        """A start that is certain stands in the settings."""
        return super().starts if self.starts_at_random else [0.0]

    @cached_property
    def impact_jumps(self) -> list[Node]:
        restitution = {"restitution": parameter(self.dynamics.restitution, "restitution")}
        return [substituted(node, restitution) for node in self.jumps]

    def options(self) -> dict[str, Any]:
        dynamics = self.dynamics
        return {
            "YIELDS": dynamics.yields,
            "IMPACTS": dynamics.wall == "impact",
            "FORCED": dynamics.force != ZERO,
            "NONLINEAR": dynamics.is_nonlinear,
            "FOLLOWS_VELOCITY": dynamics.follows_velocity,
            "BENDS": self.has_bends,
            "ROUGH_SURFACES": self.has_rough_surfaces,
            "SURFACES": self.surfaces,
            "SWITCHES": len(self.switches),
            "FILTERS": dynamics.load.filters,
        }

    def functions(self, printer: Printer) -> list[str]:
        dynamics = self.dynamics
        return [
            *(printer.function(name, getattr(dynamics, name)) for name in ("force", "slip", "envelope", "local_rate")),
            printer.function("bend_rate", self.bend_rates[0]),
            printer.function("rough_bend_rate", self.bend_rates[1]),
            printer.function("drag", dynamics.drag if self.surfaces else ZERO),
            *(
                printer.functions(f"switch_{part}", [getattr(switch, part) for switch in self.switches])
                for part in ("value", "rate", "slope", "bend")
            ),
            printer.functions("jump", self.impact_jumps),
        ]

    def tables(self, lengths: Lengths, found: Survey) -> OscillatorTables:
        return tables_for(self, self.dynamics, lengths, found)

    @property
    def numpy_batch(self) -> Any:
        return OscillatorBatch
