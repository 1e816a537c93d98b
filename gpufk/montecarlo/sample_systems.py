"""Small systems that between them use every part of the general step. Each System has `x` and `y`."""

import math
from typing import Any

from gpufk.problem.constraints import Angle, Clamp, Impact
from gpufk.problem.distributions import Normal, Uniform
from gpufk.problem.laws import Bilinear, Friction, Gap, PeakOriented, Viscous
from gpufk.problem.loads import KanaiTajimi, OrnsteinUhlenbeck, PSDTable, Record
from gpufk.problem.models import Link, Model, ShearBuilding, Structure, System

_SECOND_MASS = {"u": "v", "v": "-v - 2*u + x"}
SHAKE = Record([0.5, -1, 2, 0.3, -1.5, 1], 0.17)


def chain(masses: int) -> System:
    """Unit masses, springs and dashpots, with noise on the first."""
    names = ["", *map(str, range(1, masses))]
    places = ["0", *(f"x{name}" for name in names), "0"]
    equations: dict[str, str] = {}
    for n, name in enumerate(names):
        pull = f"{places[n]} - 2*x{name} + {places[n + 2]}"
        equations |= {f"x{name}": f"y{name}", f"y{name}": f"{pull} - y{name}" + " + w" * (n == 0)}
    return System(equations, loads={"w": 1})


def sample_systems() -> dict[str, System]:
    return {
        "chain": chain(2),
        "multiplied": System(
            {"x": "y", "y": "-y - k*x*(1 + p) - x**3 + w*sqrt(1 + y**2)", "k": "0"},
            loads={"w": 0.7, "p": 0.3},
            start={"x": Normal(0, 0.1), "k": Uniform(1, 2)},
            calculus="stratonovich",
        ),
        "walls": System(
            {"x": "y", "y": "-y - z + sin(a) + w", "z": "y", "a": "3 + w"},
            loads={"w": 1},
            start={"y": Uniform(-1, 1)},
            constraints=[Impact("x", "y", (-0.1, 0.3), 0.5), Clamp("z", 0.15), Angle("a")],
        ),
        "reflected": System(
            {"x": "-x + w", "y": "0.5 - y + sqrt(y)*p"},
            loads={"w": 0.5, "p": 1},
            start={"y": 0.02},
            constraints=[Clamp("x", (-0.1, math.inf)), Clamp("y", (0, math.inf))],
            calculus="ito",
        ),
        "stuck": System(
            {"x": "y", "y": "-x - 0.5*sign(y) - 0.2*sign(y - v) + g", "u": "v", "v": "-u + 0.2*sign(y - v)"},
            loads={"g": OrnsteinUhlenbeck(1, 0.5)},
        ),
        "jitter": System({"x": "y", "y": "-x - 0.8*sign(y) - max(x, u, 0.1) + w", **_SECOND_MASS}, loads={"w": 1}),
        "sampled": System(
            {"x": "y", "y": "-y - z + g", "z": "y"},
            loads={"g": (SHAKE, PSDTable([0.5, 3], [0.2, 0.1]), 0.3)},
            constraints=[Clamp("z", 0.1)],
        ),
        "timed": System(
            {"x": "y", "y": "-y - tanh(5*x) + g*min(t, 1) + w*(t < 0.7)"}, loads={"g": KanaiTajimi(0.1, 5, 0.6), "w": 1}
        ),
    }


def sample_structures(noise: Any) -> dict[str, Model]:
    """Every law in storeys, and some on the degrees of freedom of matrices."""
    pinching = PeakOriented([(0.01, 0.05), (0.03, 0.06), (0.1, 0.03)], (0.7, 0.3), 0.2)
    fluid, dry, yielding, gap = Viscous(0.3, 0.4), Friction(0.1), Bilinear(2, 0.02, 0.1), Gap(9, 0.02)
    links = [Link(pinching, 2, 1), Link(fluid, 1), Link(dry, 2)]
    return {
        "pinching": ShearBuilding([1, 1], 1, noise, dampings=0.2, links=[pinching, [yielding, gap]]),
        "dampers": ShearBuilding([1, 1], 4, noise, dampings=0.2, links=[fluid, dry]),
        "matrices": Structure([[1, 0], [0, 1]], [[8, -4], [-4, 4]], noise, damping_ratio=0.05, links=links),
    }
