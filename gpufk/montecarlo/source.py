"""The C++ that goes before kernels/paths.cu: a variant's options and its expressions."""

from collections.abc import Sequence
from functools import lru_cache

from gpufk.backends.sources import INTERLEAVE
from gpufk.problem.expressions import ONE, ZERO, CppPrinter, Node

from .program import Variant

_ARGUMENTS = "const State& state, const Scalar* constants"
_MOST_STATES_INTERLEAVED, _MOST_LINES_INTERLEAVED = 7, 600  # larger steps were measured to spill


class Printer(CppPrinter):
    def _expression(self, node: Node) -> str:
        # 0 and 1 stand for "no force" and "no envelope", and cost nothing if the compiler sees them.
        return f"splat({node.value:.0f})" if node in (ZERO, ONE) else self(node)

    def function(self, name: str, node: Node) -> str:
        return f"INLINE Real {name}({_ARGUMENTS}) {{ return {self._expression(node)}; }}"

    def functions(self, name: str, nodes: Sequence[Node]) -> str:
        cases = "".join(f"\n    if (n == {n}) return {self._expression(node)};" for n, node in enumerate(nodes))
        return f"INLINE Real {name}(int n, {_ARGUMENTS}) {{{cases}\n    return splat(0);\n}}"


@lru_cache(maxsize=16)
def prelude(variant: Variant) -> tuple[str, list[float]]:
    """The source, and the constants that it reads at run time."""
    printer, signed = Printer(), " || ".join(f"n == {n}" for n in sorted(variant.signed)) or "false"
    options = variant.options() | {
        "FIXED": variant.fixed,
        "EXITS": variant.watches_levels,
        "RANDOM_START": variant.starts_at_random,
        "GIVEN": variant.given,
        "ROUGH_PEAKS": variant.has_rough_peaks,
        "UNEVEN_PEAKS": variant.has_uneven_peaks,
        "SMOOTH_PEAKS": variant.has_smooth_peaks,
        "KEPT": len(variant.dynamics.laws),
        "INTEGRALS": len(variant.integrands),
        "JUMPS": len(variant.jumps),
        "COUNTS": len(variant.counted),
        "PEAKS": len(variant.watched),
    }
    lines = [
        f"using Scalar = {'float' if variant.single else 'double'};",
        *(f"constexpr {type(value).__name__} {name} = {str(value).lower()};" for name, value in options.items()),
        f"constexpr Scalar LIFT = {variant.lift};",
        f'#include "{variant.header}_state.h"',
        f"INLINE bool is_signed(int n) {{ return {signed}; }}",
        *variant.functions(printer),
        printer.functions("integrand", variant.integrands),
        printer.functions("counted", variant.counted),
        printer.functions("watched", variant.watched),
        printer.functions("watched_rate", variant.watched_rates),
        printer.functions("rate_roughness", variant.rate_roughness),
        printer.functions("roughness", variant.roughness),
        printer.functions("variance_slope", variant.variance_slopes),
        f'#include "{variant.header}_step.h"',
    ]
    source = "\n".join(lines)
    is_small = options["KEPT"] <= _MOST_STATES_INTERLEAVED and source.count("\n") <= _MOST_LINES_INTERLEAVED
    return f"{INTERLEAVE * is_small}\n{source}", printer.constants
