"""A System that makes no sense is refused with the cause and the fix, as it is built or before any work."""

from math import inf

import pytest

import gpufk as fk
from gpufk.problem.models import system
from tests.support import chain

MASS, W = {"x": "y", "y": "-y - x + w"}, {"w": 1}


def mass(**arguments):
    return fk.System(**{"equations": MASS, "loads": W} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.System({}), "at least one equation"),
        (lambda: fk.System(["y", "-x"]), "must map names to values"),
        (lambda: fk.System({"x": "y"}), "equation of 'x'.*unknown name 'y'.*A state needs an equation"),
        (lambda: fk.System({"speed": "-sped"}), "did you mean 'speed'"),
        (lambda: fk.System({"x": None}), r"equations\.x must be a string"),
        (lambda: mass(parameters={"x": 1}), "both a state and a parameter: rename"),
        (lambda: mass(parameters={"w": 1}), "both a parameter and a load"),
        (lambda: mass(parameters={"c": "1"}), r"parameters\.c must be a number"),
        (lambda: mass(parameters={"c": inf}), "finite"),
        *((lambda name=name: mass(parameters={name: 1}), "reserved.*rename") for name in ("t", "pi", "sin", "lambda")),
        *((lambda name=name: fk.System({name: "1"}), "is no name") for name in ("a b", "x);exit(", "", 3, "x" * 101)),
        (lambda: fk.System({"ﬁ": "1"}), "as 'fi'"),
        (lambda: mass(loads=W | {"p": 1}), "no equation uses the load 'p'"),
        (lambda: mass(loads={"w": "loud"}), r"loads\.w must be"),
        (lambda: mass(start={"z": 1}), "'z', which has no equation"),
        *(
            (lambda term=term: fk.System({"x": term}, loads={"w": 1, "p": 1}), "does not enter.*linearly.*Ornstein")
            for term in ("w*p", "w**2 + p", "sin(w) + p", "p + 1/w", "p + max(w, 0)", "p + (w > 0)")
        ),
        (lambda: fk.System({"x": "x*w"}, loads=W), "Itô and Stratonovich differ.*calculus="),
        (lambda: fk.System({"x": "w", "y": "x*w"}, loads=W), "equation of 'y'.*differ"),
        (lambda: fk.System({"x": "sign(x)*w"}, loads=W, calculus="stratonovich"), "jumps.*no meaning"),
        (lambda: mass(calculus="Ito"), "did you mean 'ito'"),
        (lambda: mass(start={"x": 2}, constraints=[fk.Clamp("x", 1)]), "within the bounds -1 and 1 for 'x', got 2"),
        (lambda: mass(constraints=[fk.Clamp("x", (1, 2))]), "within the bounds.*got 0"),
        (lambda: fk.Obstacle(1, 1, start=(fk.Normal(0, 1), 0)), "31.73% of it lies outside.*Uniform"),
        (lambda: fk.ElastoPlastic(1, start=(fk.Uniform(0, 2), 0)), "50.00% of it lies outside"),
        (lambda: fk.Normal(0, -1), "std must not be negative"),
        (lambda: fk.Uniform(1, 0), "low.*high"),
        (lambda: mass(constraints=[fk.Impact("y", "x", 1, 1)]), "'x' is not that of 'y'"),
        (lambda: mass(equations=MASS | {"x": "2*y"}, constraints=[fk.Impact("x", "y", 1, 1)]), "position's rate"),
        (lambda: mass(constraints=[fk.Angle("q")]), "Angle names 'q', which is no state"),
        (lambda: mass(constraints=[fk.Angle("x"), fk.Clamp("x", 1)]), "two constraints on its low side"),
        (lambda: mass(constraints=[fk.Clamp("x", (0, inf)), fk.Clamp("x", (-inf, 0))]), "leave no room"),
        (lambda: mass(constraints=["x"]), "list of Clamp, Impact and Angle"),
        (lambda: fk.Impact("x", "y", 1, 2), "restitution must be between 0 and 1"),
        (lambda: fk.Crossing("x", -1, 1), "side"),
        (lambda: fk.ExitTime("x", 1, side="abov"), "did you mean 'above'"),
        (lambda: chain(system.MOST_STATES // 2 + 1), "502 entries; the limit is 500"),
        (lambda: fk.System({"x": "+".join(["x"] * 50_000)}), "limit"),
        (lambda: fk.System({"x": "sin(" * 150 + "x" + ")" * 150}), "deep"),
        (lambda: fk.System({f"x{n}": "+".join(["sin(x0)"] * 2000) for n in range(40)}), "100,000 operations"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("model", "quantity", "method", "message"),
    [
        (chain(2), fk.Mean("x1", 1), fk.PDE(), "at most three states, and this problem has 4.*MonteCarlo"),
        (chain(2), fk.Density(1), None, "one or two states, and this model has 4"),
        (chain(2), fk.Mean("w", 1), None, "w is white noise, which has no value at an instant"),
        (chain(2), fk.ImpactRate(), None, "[Ii]mpact"),
        (chain(2), fk.DissipationRate(), None, "yield"),
        (mass(), fk.CrossingRate("y", 0), None, "white noise"),
        (mass(), fk.CrossingRate("x**3", 0), fk.PDE(), "only of a·state \\+ b"),
        (mass(constraints=[fk.Clamp("x", 1)]), fk.ExitTime("x", 2, side="above"), None, "exit time is infinite"),
        (fk.System({"a": "-a + w"}, loads=W), fk.Mean("a", 1), fk.PDE(solver="ilu"), 'solver="ilu" can serve only'),
        (fk.System({"a": "a + w"}, loads=W), fk.Mean("a", inf), None, "stationary"),
    ],
)
def test_questions_with_no_answer(model, quantity, method, message):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, quantity, method)


def test_the_calculus_is_not_asked_for_where_it_makes_no_difference():
    equations = {"x": "y", "y": "-y - x + x*w"}
    assert (
        fk.System(equations, loads=W)._dynamics() == fk.System(equations, loads=W, calculus="stratonovich")._dynamics()
    )
