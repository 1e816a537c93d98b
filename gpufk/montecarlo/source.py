"""The C++ that goes before kernels/paths.cu: a variant's options and its routines."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from gpufk.backends.sources import INTERLEAVE
from gpufk.codegen.cpp import Printer, function

from .schemes.modal import options_of
from .variant import Variant

_MOST_STATES_INTERLEAVED, _MOST_LINES_INTERLEAVED = 7, 700  # larger steps were measured to spill
_PATH = "Real* __restrict__ path"


class Prelude(NamedTuple):
    """The source, and what it reads at run time: these constants, and the settings of these names."""

    source: str
    constants: list[float]
    settings: list[str]


@lru_cache(maxsize=16)
def prelude(variant: Variant) -> Prelude:
    printer = Printer()
    routines = variant.routines
    system = variant.system
    (*planning, moving), members = printer.stages(routines.step)
    (beginning,), _ = printer.stages(routines.begin)
    options = {
        "FIXED": variant.fixed,
        "EXITS": variant.watches_levels,
        "RANDOM_START": variant.starts_at_random,
        "GIVEN": variant.given or system.draws is not None,
        "NUMBERED": variant.is_rare,
        "ROWS": variant.has_rows,
        "STATES": len(system.states),
        "RECORDED": len(variant.recorded),
        "VARIABLES": routines.variables,
        "FIRST_MAXIMUM": variant.first_maximum,
        "NORMALS_PER_STEP": routines.normals,
        "PLANNING_STAGES": len(planning),
        "HAS_A_COMMON_STEP": variant.has_a_common_step,
        "OVERLAPPED": variant.overlapped,
        "RAINFLOWS": len(variant.counters),
        "SAMPLED_INPUTS": len(system.inputs),
    } | options_of(system)
    by_stage = [line for n, stage in enumerate(planning) for line in (f"if (stage == {n}) {{", *stage, "}")]
    lines = [
        f"using Scalar = {'float' if variant.single else 'double'};",
        *(f"#define {name} {value:d}" for name, value in options.items()),
        '#include "path.h"',
        *['#include "dampers.h"'] * bool(system.dampers),
        *['#include "stages.h"'] * variant.is_rolled,
        _by_input("int first_state_of", [variant.recorded.index(sampled.keys[0]) for sampled in system.inputs]),
        _by_input("bool is_drawn", [sampled.kind != "record" for sampled in system.inputs]),
        _by_input("bool is_bridge", [sampled.kind == "bridge" for sampled in system.inputs]),
        f"struct Plan {{ {' '.join(members)} }};",
        *map(printer.function, routines.step.callees),
        function("begin_path", f"const Clock& clock, Real is_fresh, {_PATH}", beginning),
        function("plan_step", "int stage, const Clock& clock, const Real* path, Plan& plan", by_stage),
        function("take_step", f"const Clock& clock, const Plan& plan, const Real* normals, {_PATH}, Real& h", moving),
    ]
    source = "\n".join(lines)
    is_small = len(system.states) <= _MOST_STATES_INTERLEAVED and source.count("\n") <= _MOST_LINES_INTERLEAVED
    if variant.has_a_common_step:
        parameters = f"const Clock& clock, const Real* normals, {_PATH}, Real& h, Mask& is_rare"
        source += "\n" + function("take_common_step", parameters, printer.without_branches(routines.step))
    return Prelude(f"{INTERLEAVE * is_small}\n{source}", printer.constants, list(printer.settings))


def _by_input(heading: str, values: Sequence[int]) -> str:
    """A C++ function of the number of a sampled input."""
    cases = "".join(f"k == {k} ? {value:d} : " for k, value in enumerate(values))
    return f"INLINE {heading}(int k) {{ return {cases}0; }}"
