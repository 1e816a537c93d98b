"""The C++ that goes before kernels/paths.cu: a variant's options and its expressions."""

from collections.abc import Sequence

from gpufk.problem.expressions import ZERO, CppPrinter, Node

from .program import Variant

_ARGUMENTS = "const State& state, const Scalar* constants"


def prelude(variant: Variant) -> tuple[str, list[float]]:
    """The source, and the constants that it reads at run time."""
    dynamics, to_cpp = variant.dynamics, CppPrinter()
    options = {
        "YIELDS": dynamics.wall == "yield",
        "IMPACTS": dynamics.wall == "impact",
        "FORCED": dynamics.force != ZERO,
        "NONLINEAR": dynamics.is_nonlinear,
        "FOLLOWS_VELOCITY": dynamics.follows_velocity,
        "BENDS": variant.has_bends,
        "FIXED": variant.fixed,
        "EXITS": variant.watches_levels,
        "ROUGH_PEAKS": variant.has_rough_peaks,
        "SMOOTH_PEAKS": variant.has_smooth_peaks,
        "ROUGH_SURFACES": variant.has_rough_surfaces,
        "SURFACES": variant.surfaces,
        "SWITCHES": len(variant.switches),
        "FILTERS": dynamics.load.filters,
        "INTEGRALS": len(variant.integrands),
        "JUMPS": len(variant.jumps),
        "PEAKS": len(variant.watched),
    }

    def expression(node: Node) -> str:
        # 0 and 1 stand for "no force" and "no envelope", and cost nothing if the compiler sees them.
        return f"splat({node.value:.0f})" if node.is_number and node.value in (0, 1) else to_cpp(node)

    def function(name: str, node: Node) -> str:
        return f"INLINE Real {name}({_ARGUMENTS}) {{ return {expression(node)}; }}"

    def functions(name: str, nodes: Sequence[Node]) -> str:
        cases = "".join(f"\n    if (n == {n}) return {expression(node)};" for n, node in enumerate(nodes))
        return f"INLINE Real {name}(int n, {_ARGUMENTS}) {{{cases}\n    return splat(0);\n}}"

    lines = [
        f"using Scalar = {'float' if variant.single else 'double'};",
        *(f"constexpr {type(value).__name__} {name} = {str(value).lower()};" for name, value in options.items()),
        '#include "path_state.h"',
        function("force", dynamics.force),
        function("slip", dynamics.slip),
        function("envelope", dynamics.envelope),
        function("local_rate", dynamics.local_rate),
        function("bend_rate", variant.bend_rates[0]),
        function("rough_bend_rate", variant.bend_rates[1]),
        function("drag", dynamics.drag if variant.surfaces else ZERO),
        *(
            functions(f"switch_{part}", [getattr(switch, part) for switch in variant.switches])
            for part in ("value", "rate", "slope", "bend")
        ),
        functions("integrand", variant.integrands),
        functions("jump", variant.jumps),
        functions("watched", variant.watched),
        functions("watched_rate", variant.watched_rates),
        functions("rate_roughness", variant.rate_roughness),
        functions("roughness", variant.roughness),
    ]
    return "\n".join(lines), to_cpp.constants
