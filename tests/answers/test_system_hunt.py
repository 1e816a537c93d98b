"""Random Systems. The two methods must agree on those of one or two states, and larger ones must keep equipartition.

GPUFK_HUNT chooses the draws, as in test_hunt.py.
"""

from math import inf

import numpy as np

import gpufk as fk
from tests.hunts import Comparisons, in_blocks

from .test_hunt import Draw, compare


class Chance:
    def __init__(self, number):
        self.random = np.random.default_rng([12, number])
        self.omega, self.size = 10 ** self.between(-1, 2), 10 ** self.between(-3, 1)  # any units

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def one_of(self, *options):
        return options[self.random.integers(len(options))]


def one_state(chance):
    size, bound = chance.size, chance.size * chance.between(0.7, 2)
    drift = chance.one_of(
        "-a", "-a**3/L**2", "-L*sign(a)", "a - a**3/L**2", "-a - 50*max(a - L/2, 0)", "-L*tanh(3*a/L)"
    )
    noise = chance.one_of("L*w", "L*w + 0.3*a*p", "w*sqrt(L**2 + 0.1*a**2)", "L*w*(1 + 0.5*sin(a/L))")
    if drift.startswith("-L*") and ("a*p" in noise or "a**2" in noise):
        drift += " - 0.5*a"  # under noise that grows with the state, a bounded pull leaves the variance infinite
    walls = chance.one_of([], [fk.Clamp("a", bound)], [fk.Clamp("a", (-0.3 * size, inf))])
    return {"a": f"W*({drift}) + {noise}"}, walls, "a"


def mass(chance):
    size, bound = chance.size, chance.size * chance.between(0.8, 2)
    force = chance.one_of("-x", "-x - x**3/L**2", "-x - 0.3*L*sign(v)", "-x - 30*max(x - L/2, 0)")
    noise = chance.one_of("L*w + 0.3*x*p", "L*w + 0.2*v*p/W", "L*w*(1 + 0.3*cos(x/L))")
    walls = chance.one_of(
        [],
        [fk.Impact("x", "v", bound, chance.between(0.3, 1))],
        [fk.Impact("x", "v", (-0.5 * size, inf), 0.7), fk.Clamp("x", (-inf, bound))],
        [fk.Clamp("x", (-0.6 * size, bound))],
        [fk.Clamp("v", bound * chance.omega)],
    )
    return {"v": f"-W*v + W**2*({force}) + W*({noise})", "x": "v"}, walls, "x"


def pair(chance):
    first = chance.one_of("W*(b - a)", "W*(b - a) + 0.5*L*p", "W*(b - a**3/L**2) + 0.5*L*w", "W*(L*sin(b/L) - a) + L*p")
    second = chance.one_of("-W*b", "-W*(b + a)", "-W*(b**3/L**2 + 0.5*a)")
    walls = chance.one_of([], [fk.Clamp("a", 0.8 * chance.size)], [fk.Clamp("b", (-chance.size, inf))])
    return {"a": first, "b": f"{second} + L*w"}, walls, "a"


def small(chance, number):
    equations, walls, watched = chance.one_of(one_state, mass, pair)(chance)
    size, time = chance.size, chance.between(1, 4) / chance.omega
    loads = {
        name: chance.omega**0.5
        for name in "wp"
        if any(f"*{name}" in text or f"{name}*" in text for text in equations.values())
    }
    start = chance.one_of(0.1 * size, fk.Uniform(-0.2 * size, 0.2 * size), fk.Normal(0, 0.05 * size))
    calculus = chance.one_of("ito", "stratonovich")
    model = fk.System(equations, {"W": chance.omega, "L": size}, loads, {watched: start}, walls, calculus)
    level = size * chance.between(0.3, 0.55)
    quantity = chance.one_of(
        fk.Mean(watched, time),
        fk.Variance(watched, inf),
        fk.Mean(fk.Functional(integral=f"{watched}**2"), time),
        fk.Correlation(watched, inf, lag=time / 3),
        fk.GrowthRate(watched),
        fk.Crossing(watched, level, time, chance.one_of("both", "above")),
        fk.ExitTime(watched, level, chance.one_of("both", "above")),
        fk.ExitProbability(f"{watched} - {0.05 * size}", 0.22 * size),
    )
    return Draw(model, quantity, None, fk.PDE(3e-3, time_limit=15), fk.MonteCarlo(20_000, number))


def in_equilibrium(chance, number):
    """Masses with any springs between them, each in the same heat bath, have E v² = (W L)² whatever else they do."""
    count, links, walls = chance.one_of(2, 3, 5), [], []
    for n in range(count):
        gap = f"(x{n} - x{n - 1})" if n else "x0"
        spring = chance.one_of("d + d**3/L**2", "d + 100*max(d - L/2, 0)", "d + L*sign(d)/2", "d + L*sin(3*d/L)", "d")
        links.append(f"W**2*({spring.replace('d', gap)})")
        walls += chance.one_of([], [fk.Impact(f"x{n}", f"v{n}", chance.size * chance.between(0.7, 2), 1)])
    equations = {f"x{n}": f"v{n}" for n in range(count)}
    equations |= {f"v{n}": f"-W*v{n} - {links[n]} + {[*links, 0][n + 1]} + w{n}" for n in range(count)}
    loads = {f"w{n}": chance.size * (2 * chance.omega**3) ** 0.5 for n in range(count)}
    model = fk.System(equations, {"W": chance.omega, "L": chance.size}, loads, constraints=walls)
    quantity = fk.Mean(f"v{chance.one_of(*range(count))}**2", inf)
    return Draw(model, quantity, (chance.omega * chance.size) ** 2, fk.PDE(), fk.MonteCarlo(5000, number))


def hunt(numbers):
    comparisons = Comparisons()
    for number in numbers:
        compare((in_equilibrium if number % 4 == 3 else small)(Chance(number), number), comparisons)
    comparisons.require(methods=-(-len(numbers) // 3), identity=len(numbers) // 4)


@in_blocks(32, size=8)
def test_the_methods_and_equipartition_agree(numbers, work_clock):
    hunt(numbers)
