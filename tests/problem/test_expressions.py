"""The parser gives right values or clear refusals, and the NumPy and compiled forms agree."""

import math
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufk as fk
from gpufk import backends
from gpufk.codegen.cpp import Printer
from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import Tape, bind, derivative, evaluate, variable

NAMES = {"x": variable("q"), "y": variable("y")}
POINTS = {
    "q": np.array([0.3, -1.7, 2.0, 0.0, -0.5, 1e-3, 11.0, -1.0]),
    "y": np.array([1.1, 0.4, -3, 2, -0.5, 0, 7, 1.0]),
}
UNARY = {name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")}
UNARY |= {"abs": abs, "sign": lambda a: (a > 0) - (a < 0), "-": lambda a: -a, "not ": lambda a: not a}
BINARY = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({}*{})": lambda a, b: a * b,
    "({} / {})": lambda a, b: a / b,
    "(({})**{})": math.pow,
    "(({})^{})": math.pow,
    "({} < {})": lambda a, b: a < b,
    "({} >= {})": lambda a, b: a >= b,
    "({} == {})": lambda a, b: a == b,
    "({} and {})": lambda a, b: bool(a and b),
    "({} or {})": lambda a, b: bool(a or b),
    "min({}, {})": min,
    "max({}, {})": max,
    "where({}, {}, 2)": lambda a, b: b if a else 2,
}
# A formula is its text, and a function of (x, y) that is put together without gpufk.
LEAVES = st.sampled_from(
    [("x", lambda x, y: x), ("y", lambda x, y: y), ("pi", lambda x, y: math.pi)]
    + [(text, lambda x, y, value=float(text): value) for text in ("0", "2", "3", ".5", "1e-2")]
)


def extend(formulas):
    def unary(name, a):
        return f"({name}({a[0]}))", lambda x, y: float(UNARY[name](a[1](x, y)))

    def binary(form, a, b):
        return form.format(a[0], b[0]), lambda x, y: float(BINARY[form](a[1](x, y), b[1](x, y)))

    return st.builds(unary, st.sampled_from(list(UNARY)), formulas) | st.builds(
        binary, st.sampled_from(list(BINARY)), formulas, formulas
    )


FORMULAS = st.recursive(LEAVES, extend, max_leaves=7)


def value_of(text):
    return evaluate(bind(text, NAMES), POINTS) + np.zeros(8)


@settings(max_examples=300)
@given(FORMULAS)
def test_right_values_or_a_refusal_where_there_are_none(formula):
    text, function = formula
    for number, point in enumerate(zip(*(values.tolist() for values in POINTS.values()), strict=True)):
        try:
            expected = function(*point)
        except (ValueError, ArithmeticError):
            continue
        assert value_of(text)[number] == pytest.approx(expected, rel=1e-9, abs=1e-12)


@given(st.lists(FORMULAS, min_size=1, max_size=3))
def test_a_tape_gives_the_same_bits_as_the_trees(formulas):
    nodes = []
    for text, _ in formulas:
        with suppress(ValueError):  # a constant part has no value
            nodes.append(bind(text, NAMES))
    for found, node in zip(Tape(nodes)(POINTS), nodes, strict=True):
        assert np.array_equal(found, evaluate(node, POINTS), equal_nan=True)


@settings(max_examples=400)
@given(st.text("xy01.9e+-*/^()<=,[]'\"_ abs#:\\\n\0é", max_size=12) | st.text(max_size=8))
def test_any_text_is_read_or_refused_clearly(text):
    try:
        node = bind(text, NAMES)
    except ValueError as error:
        assert re.match("cannot read|unknown name|part of", str(error))
    else:
        assert node.variables <= {"q", "y"}


def compiled_values(texts, scalar, points):
    printer, routine = Printer(), Routine.function("values", ["q", "y"])
    function = printer.function(routine.returns(bind(text, NAMES) for text in texts))
    source = f"""using Scalar = {scalar};
#include "functions.h"
struct Run {{ const Scalar* constants; }};
{function}
KERNEL formulas(int first, int last, int size, const Scalar* constants,
                const Scalar* q, const Scalar* y, double* out) {{
    for (int n = 0; n < size; n += LANES) {{
        Word index = lane_numbers() + n;
        Real state[] = {{gather(q, index), gather(y, index)}}, results[{len(texts)}];
        values({{constants}}, state, results);
        for (int k = 0; k < {len(texts)}; ++k) scatter(index == index, out + k * size, index, results[k]);
    }}
}}
"""
    dtype = np.float32 if scalar == "float" else float
    arrays = [np.array(values, dtype) for values in ([*printer.constants, 0], points["q"], points["y"])]
    out = np.zeros((len(texts), len(points["q"])))
    backends.get("cpu").module("launch.h", source).launch("formulas", 1, 1, out.shape[1], *arrays, out)
    return out


def test_the_compiled_form_of_random_formulas_agrees_with_numpy():
    texts = []

    @settings(max_examples=120)
    @given(FORMULAS)
    def collect(formula):
        try:
            bind(formula[0], NAMES)
        except ValueError:
            return
        texts.append(formula[0])

    collect()
    points = {name: np.random.default_rng(seed).normal(size=32) for seed, name in enumerate(POINTS)}
    assert len(texts) > 80
    for text, found in zip(texts, compiled_values(texts, "double", points), strict=True):
        np.testing.assert_allclose(
            found, evaluate(bind(text, NAMES), points) + 0 * points["y"], 1e-9, 1e-12, err_msg=text
        )


@pytest.mark.parametrize(("scalar", "rtol"), [("double", 2e-14), ("float", 1e-5)])
def test_the_compiled_form_of_each_function_is_accurate(scalar, rtol):
    texts = [f"{name}(x)" for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs", "sign")]
    texts += ["abs(x)**y", "x**(0*y + 3)", "x**y", "x**-3", "min(sqrt(x), y)", "max(y, log(x))", "exp(-1e4*x*x - 800)"]
    random = np.random.default_rng(0)
    q = np.append(random.choice([-1, 1], 1022) * 10 ** random.uniform(-8, 1.9, 1022), [0, -1])
    points = {"q": np.float32(q).astype(float), "y": np.float32(random.uniform(-2, 2, 1024)).astype(float)}
    for text, found in zip(texts, compiled_values(texts, scalar, points), strict=True):
        np.testing.assert_allclose(found, evaluate(bind(text, NAMES), points), rtol, err_msg=text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("2*y^2", 2.42), ("-y^2", -1.21), ("2^3^2", 512), ("0 < x < y", 1), ("2 and 3", 1), ("1/2", 0.5)],
)
def test_precedence_and_truth_values(text, expected):
    assert value_of(text)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "x**y",
        "tanh(x*y)/y",
        "sqrt(x)*log(y)",
        "sin(x)*cos(x) - exp(-x)",
        "where(y > 0, abs(x)**3, 1)",
        "max(x, y) + min(x*x, y)",
    ],
)
def test_derivatives_match_differences(text):
    node = bind(text, NAMES)
    for name in ("q", "y"):
        point = {"q": 0.7, "y": 1.3}
        above, below = (evaluate(node, point | {name: point[name] + step}) for step in (1e-6, -1e-6))
        assert evaluate(derivative(node, name), point) == pytest.approx((above - below) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "arithmetic"),
        ("y.real", "Attribute"),
        ("[y for y in x]", "arithmetic"),
        ("y % 2", "Mod"),
        ("1j", "arithmetic"),
        ("y); }", "not an arithmetic expression"),
        ("sine(y)", "did you mean 'sin'"),
        ("0,5*y", "decimals with a point"),
        ("max(y)", "two or more"),
        ("9**9**9", "too large"),
        ("9" * 400, "too large"),
        ("y*sqrt(-1)", "not a real number"),
        ("y+" * 10_000 + "y", "limit is 20,000"),
        ("-" * 3000 + "y", "levels deep"),
        ("(" * 1500 + "y" + ")" * 1500, "nested|levels deep"),
        ("(0<" * 40 + "y" + "<1)" * 40, "operations"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused_at_once(text, message):
    with pytest.raises(ValueError, match=message):
        fk.Mean(text, 1)
