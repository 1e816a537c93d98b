"""A routine gives what its expression trees give, as C++ and on NumPy, whatever its branches, stages and calls."""

import numpy as np
import pytest

from gpufk import backends
from gpufk.codegen.bytecode import ArrayFunction
from gpufk.codegen.cpp import Printer, function
from gpufk.codegen.interpreter import Interpreter
from gpufk.codegen.lines import Branch
from gpufk.codegen.operations import both, exp, greater, less, setting, where
from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import evaluate, parameter, parse, variable

A, B = variable("a"), variable("b")
SETTINGS = {"gain": 3.0}
POINTS = np.random.default_rng(0).normal(size=(2, 64))
POINTS[0, :32] = -np.abs(POINTS[0, :32])  # so that whole registers skip a branch


def new_routine():
    return Routine("test", {"a": variable("path[0]"), "b": variable("path[1]")})


def on_numpy(routine):
    inputs = {"path[0]": POINTS[0], "path[1]": POINTS[1]}
    return np.array(list((inputs | Interpreter(routine, SETTINGS)(inputs)).values()))


def compiled(routine):
    printer = Printer()
    stages, members = printer.stages(routine)
    functions = [function(f"stage{n}", "Real* path, Plan& plan", body) for n, body in enumerate(stages)]
    source = f"""using Scalar = double;
#include "path.h"
struct Plan {{ {" ".join(members)} }};
{" ".join([*map(printer.function, routine.callees), *functions])}
KERNEL apply(int first, int last, const Scalar* settings, const Scalar* constants, double* rows) {{
    for (int n = 0; n < 64; n += LANES) {{
        Word index = lane_numbers() + n;
        Real path[] = {{gather(rows, index), gather(rows + 64, index)}};
        Plan plan;
        {" ".join(f"stage{n}({{settings, constants}}, path, plan);" for n in range(len(stages)))}
        for (int k = 0; k < 2; ++k) scatter(index == index, rows + 64 * k, index, path[k]);
    }}
}}
"""
    tables = np.array([*map(SETTINGS.get, printer.settings), 0.0]), np.array([*printer.constants, 0.0])
    kernels = backends.get("cpu").module("launch.h", f"#define VARIABLES 2\n{source}")
    kernels.launch("apply", 1, 1, *tables, rows := POINTS.copy())
    return rows


RUNNERS = pytest.mark.parametrize("run", [on_numpy, compiled])


@RUNNERS
def test_outputs_may_overwrite_the_inputs_that_others_read(run):
    routine = new_routine().finish({"path[0]": B * setting("gain"), "path[1]": A})
    np.testing.assert_array_equal(run(routine), [3 * POINTS[1], POINTS[0]])


@RUNNERS
def test_branches_within_branches_across_stages(run):
    routine, (a, b) = new_routine(), POINTS
    shared, is_positive = routine.let(A * B), routine.let(greater(A, 0))
    (inner,) = routine.when(less(B, 0), [exp(shared)], [B + is_positive])
    first, second = routine.when(is_positive, [inner * parameter(2, "k"), shared], [shared + 1, both(A, B)])
    routine.finish({"path[0]": first, "path[1]": where(is_positive, second, -second)}, stages=[[is_positive, shared]])
    expected = np.where(a > 0, 2 * np.where(b < 0, np.exp(a * b), b + 1), a * b + 1), np.where(a > 0, a * b, -1)
    np.testing.assert_allclose(run(routine), expected, rtol=1e-14)


def test_only_a_branch_does_the_work_that_it_alone_needs():
    routine = new_routine()
    routine.finish({"path[0]": routine.when(greater(A, 0), [exp(A * B)], [A * B])[0]})
    (branch,) = (line.action for line in routine.lines if isinstance(line.action, Branch))
    assert [line.action.operation for line in branch.lines] == ["exp"]
    assert routine.operations == 3


@RUNNERS
@pytest.mark.parametrize("is_inlined", [True, False])
def test_a_call_gives_the_same_whether_or_not_it_is_inlined(run, is_inlined, set_budget):
    set_budget(inlined_operations=100 * is_inlined)
    callee = Routine.function("callee", "ab").returns([greater(A, B) * setting("gain"), A - B])
    routine = new_routine()
    routine.finish(dict(zip(("path[0]", "path[1]"), routine.call(callee, [B, A * 2]), strict=True)))
    assert bool(routine.callees) != is_inlined
    np.testing.assert_allclose(run(routine), [3 * (POINTS[1] > 2 * POINTS[0]), POINTS[1] - 2 * POINTS[0]], rtol=1e-14)


@pytest.mark.parametrize("lanes", [1, 64, 333])
def test_the_register_machine_does_what_numpy_does(lanes, monkeypatch):
    texts = [
        "a*b - a/b + -a", "abs(a)**1.5 + b**2 + a**3", "exp(a) + log(abs(b)) + sin(9*a)*cos(b) + tanh(a)",
        "where(a < b, min(a, 0), max(b, 0.5)) + sign(a)", "(a <= b and not a > 0) + 2*(a >= 1 or b == b) + (a != b)",
        "a", "a", "3", "sqrt(a) + 0*b",
    ]  # fmt: skip
    routine = Routine.function("all", "ab")
    routine.returns(map(parse, texts))
    inputs = np.random.default_rng(0).normal(size=(2, lanes))
    compiled = ArrayFunction(routine)
    monkeypatch.setattr("gpufk.backends.compiled_on_host", lambda: None)
    with np.errstate(invalid="ignore"):
        expected = [evaluate(parse(text), dict(zip("ab", inputs, strict=True))) + np.zeros(lanes) for text in texts]
    assert compiled._kernel is not None
    for on_arrays in compiled, ArrayFunction(routine):
        np.testing.assert_allclose(on_arrays(inputs[:1], inputs[1]), expected, rtol=1e-13, atol=1e-14)
