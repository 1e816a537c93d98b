"""Random models, forces and quantities, on which the two methods and the known identities must agree.

Each draw comes from its number alone. GPUFK_HUNT=300 runs that many, and GPUFK_HUNT=300:400 another stretch.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
import pytest

import gpufk as fk
from tests.hunts import Comparisons, attempt, in_blocks


@dataclass
class Draw:
    model: object
    quantity: object
    exact: float | None
    pde: object
    sampled: object


def draw_force(random, walls, size, stiffness, speed):
    """Its text in q and y, and whether it has a potential. `size` and `speed` are those of the motion."""

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    push, place = stiffness * size, size * random.uniform(0.2, 1.2)
    conservative = {
        "none": "0",
        "cubic": f"-{between(0.1, 10) * stiffness / size**2}*q**3",
        "stiff stop": f"-{between(10, 1e6) * stiffness}*max(q - {place}, 0)",
        "Hertz": f"-{between(10, 1e5) * stiffness / size**0.5}*sign(q)*max(abs(q) - {place}, 0)**1.5",
        "preload": f"-{between(0.2, 2) * push}*sign(q)",
        "step": f"where(q > {place}, -{between(0.5, 5) * push}, 0)",
        "two wells": f"{between(1.5, 3) * stiffness}*q - {between(0.5, 2) * stiffness / size**2}*q**3",
        "narrow bell": f"{between(3, 30) * push}*exp(-((q - {place / 3})/{between(0.002, 0.05) * size})**2)",
        "steep bend": f"-{between(0.5, 2) * push}*tanh(q/{between(0.003, 0.3) * size})",
    }
    if walls == "none":
        conservative["pole"] = f"{between(0.5, 4) * push * size}/(q + {2 * place})"
        conservative["ripple"] = f"{between(0.3, 2) * push}*sin(q/{between(0.1, 1) * size})"
    others = {
        "dry friction": f"-{between(0.1, 1.5) * push}*sign(y)",
        "belt": f"-{between(0.1, 1) * push}*sign(y - {random.uniform(0.2, 1) * speed})",
        "drag": f"-{between(0.3, 3) * push / speed**2}*y*abs(y)",
        "pulse": f"{between(0.5, 3) * push}*(t < {random.uniform(0.3, 2) / stiffness**0.5})",
    }
    name = random.choice([*conservative, *others])
    return (conservative | others)[name], name in conservative


def draw(number):
    random = np.random.default_rng([11, number])
    omega, size = 10 ** random.uniform(-1, 2), 10 ** random.uniform(-3, 1)  # any units
    damping, speed = 2 * omega * random.uniform(0.1, 0.8), omega * size
    is_weak = random.random() < 0.2
    noise = (2 * damping) ** 0.5 * speed * (10 ** random.uniform(-2.5, -0.7) if is_weak else 1)
    walls = random.choice(["none", "none", "elastic", "impact", "yield"])
    force, has_potential = draw_force(random, walls, size, omega**2, speed)
    position, bound = "z" if walls == "yield" else "x", size * random.uniform(0.5, 2.5)
    force = force.replace("q", position)
    start = (random.uniform(-0.15, 0.15) * size, random.uniform(-2, 2) * speed * (is_weak or random.random() < 0.5))
    if walls == "none":
        model = fk.Smooth(dy=f"-{damping}*y - {omega**2}*x + {force}", noise=noise, start=start)
    elif walls == "yield":
        model = fk.ElastoPlastic(bound, damping, omega**2, noise, start, force=force)
    else:
        restitution = 1 if walls == "elastic" else random.uniform(0, 0.9)
        model = fk.Obstacle(bound, restitution, damping, omega**2, noise, start, force=force)

    time, level = random.uniform(1, 6) / omega, min(0.9 * bound, size * random.uniform(0.3, 1))
    questions = [
        fk.Mean(position, time),
        fk.Variance("y", [time / 2, time]),
        fk.Mean(fk.Functional(integral=f"{position} > {level / 2}"), time),
        fk.Crossing(position, level, time),
    ]
    exact = None
    if not is_weak and "t <" not in force:
        questions += [fk.Mean(f"{position}**2", inf), fk.ExitTime(position, level / 2), *[fk.Mean("y**2", inf)] * 3]
    quantity = questions[random.integers(len(questions))]
    if quantity == fk.Mean("y**2", inf) and has_potential and walls in ("none", "elastic"):
        exact = noise**2 / (2 * damping)  # equipartition
    return Draw(model, quantity, exact, fk.PDE(3e-3, time_limit=10), fk.MonteCarlo(20_000, number))


def compare(drawn, comparisons):
    by_pde = attempt(drawn.model, drawn.quantity, drawn.pde, may_refuse=True)
    sampled = attempt(drawn.model, drawn.quantity, drawn.sampled)
    assert sampled is not None, drawn
    assert np.all(sampled.error > 0)
    assert np.all(np.abs(sampled.info["step_bias"]) <= sampled.error / 3)
    comparisons.check("methods", by_pde, sampled)
    for result in (by_pde, sampled):
        comparisons.check("identity", result, drawn.exact)


def hunt(numbers):
    comparisons = Comparisons()
    for number in numbers:
        compare(draw(number), comparisons)
    comparisons.require(methods=-(-len(numbers) // 3))


@in_blocks(32, size=8)
def test_the_methods_and_the_identities_agree(numbers, work_clock):
    hunt(numbers)


@pytest.mark.slow
def test_a_ripple_that_the_coarser_grids_do_not_resolve(work_clock):
    hunt([178])


def test_one_draw(work_clock):
    hunt([1])
