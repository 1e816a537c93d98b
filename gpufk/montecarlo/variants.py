"""The shapes that the path kernel can take, so that they can be compiled and tested ahead of any use."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.passages import bind_passage
from gpufk.analysis.poles import fenced
from gpufk.analysis.structure import dynamics_of
from gpufk.backends.sources import source_of
from gpufk.base.per_point import PerPoint
from gpufk.problem.distributions import Lognormal, Normal, Uniform
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, Table, lookup
from gpufk.problem.loads import KanaiTajimi, OrnsteinUhlenbeck
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import ElastoPlastic, Model, Obstacle, Smooth
from gpufk.problem.oscillator import Q, Y
from gpufk.problem.quantities import Crossing, Peak

from .accumulators import Accumulator, ImpactSum, Integral, Rainflow, RunningMaximum, Upcrossings
from .histories import Histories
from .rare.target import Target
from .records import kind_of_variant
from .sample_systems import SHAKE, chain, sample_structures, sample_systems
from .source import prelude
from .variant import Variant

_NOISES: dict[str, Any] = {"white": 1.0, "OU": OrnsteinUhlenbeck(1, 0.5), "KT": KanaiTajimi(0.1, 5, 0.6)}
# Between them, the loads use every function that an expression may have.
_LOADS: dict[str, dict[str, Any]] = {
    "linear": {},
    "timed": {"force": "where(t < 1, sin(pi*t), cos(t))", "envelope": "min(t**1.5, exp(1 - t), log(2 + t))"},
    "nonlinear": {"force": "-x**3 - tanh(y)*sqrt(1 + y**2) - sign(x)*max(abs(x) - 1, 0)"},
    "friction": {"force": "-0.8*sign(y - 0.1)"},
}
_OPTIONS = {
    "wall": ("yield", "impact", "smooth"),
    "noise": tuple(_NOISES),
    "load": tuple(_LOADS),
    "kept": ("state", "totals", "peaks", "rough", "exit", "rough exit"),
    "scheme": ("adaptive", "fixed"),
    "precision": ("double", "single"),
}
_OTHERS = (
    ("walls", "totals", "adaptive", "double"),
    ("multiplied", "signed rough exit", "adaptive", "double"),
    ("stuck", "counts", "adaptive", "double"),
    ("reflected", "state", "adaptive", "single"),
    ("uncertain yield", "exit", "adaptive", "double"),
    ("chain", "state", "adaptive", "double"),
    ("chain", "signed peaks", "fixed", "single"),
    ("multiplied", "totals", "fixed", "double"),
    ("walls", "state", "fixed", "single"),
    ("walls", "exit", "adaptive", "single"),
    ("reflected", "signed rough", "adaptive", "double"),
    ("stuck", "peaks", "adaptive", "single"),
    ("jitter", "totals", "adaptive", "double"),
    ("sampled", "peaks", "adaptive", "double"),
    ("sampled", "state", "fixed", "single"),
    ("timed", "rough", "adaptive", "double"),
    ("uncertain yield", "signed rough", "fixed", "double"),
    ("uncertain impact", "counts", "adaptive", "single"),
    ("dampers", "state", "adaptive", "double"),
    ("matrices", "peaks", "adaptive", "double"),
    ("steered", "state", "adaptive", "double"),
    ("steered", "state", "fixed", "single"),
    ("sampled", "cycles", "adaptive", "double"),
    ("uncertain impact", "cycles", "fixed", "single"),
)


def _variant(wall: str, noise: str, load: str, kept: str, scheme: str, precision: str) -> Variant:
    options = _LOADS[load] | {"noise": _NOISES[noise]}
    if wall == "smooth":
        dx = "y - 0.1*x" if load == "nonlinear" else "y"
        force = options.pop("force", "0")
        model: Model = Smooth(dx, f"-y - x + {force}", **options)
    else:
        model = ElastoPlastic(0.25, hardening=0.1, **options) if wall == "yield" else Obstacle(0.25, 0.5, **options)
    return _keeping(dynamics_of(model), kept, scheme, precision)


def _keeping(dynamics: Dynamics, kept: str, scheme: str, precision: str) -> Variant:
    x, y = dynamics.observable("x"), dynamics.observable("y")
    accumulators: list[Accumulator] = []
    if kept == "totals":
        accumulators = [Integral(y * y), Integral(x), *[ImpactSum(ONE), ImpactSum(Y * Y)] * bool(dynamics.impacts)]
    elif kept == "counts":
        accumulators = [Upcrossings(x - 0.05)]
    elif kept == "cycles":
        accumulators = [Rainflow(x, 3.0, 1.0, (0.4, 1.2))]
    elif kept != "state":
        accumulators = [RunningMaximum(y if "rough" in kept else x, signed="signed" in kept)]
    kind = kind_of_variant(dynamics)
    return kind(
        dynamics, tuple(accumulators), exits="exit" in kept, fixed=scheme == "fixed", single=precision == "single"
    )


def _steered() -> Dynamics:
    """An oscillator under a force from a table, as a policy is."""
    table = Table(((-1.0, 1.0), (-1.5, 2.0)), np.sin(np.add.outer(np.arange(5), np.arange(7) / 2)))
    return dynamics_of(Smooth()).with_oscillator(force=lookup(table, Q, Y))


def other_variants() -> dict[str, Variant]:
    """A System's kernel is printed from its equations, so no list is complete. These sample the options."""
    models = sample_systems() | {
        "uncertain yield": ElastoPlastic(0.25, start=(Uniform(-0.1, 0.1), Normal(0, 1))),
        "uncertain impact": Obstacle(0.25, 0.5, start=(Normal(0, 0.05), 0)),
    }
    lowered = {name: fenced(dynamics_of(model)) for name, model in models.items()} | {"steered": _steered()}
    structures = sample_structures(0.3)
    for name in "dampers", "matrices":
        dynamics = dynamics_of(structures[name]._observed_by(["x1", "y1"]))
        names = dict(dynamics.names)
        lowered[name] = replace(dynamics, names=(("x", names["x1"]), ("y", names["y1"])))
    return {", ".join(choice): _keeping(lowered[choice[0]], *choice[1:]) for choice in _OTHERS}


def given_variants() -> dict[str, Variant]:
    """The variants of sweeps, of uncertain parameters, and of the chains of a rare run."""
    two: Any = PerPoint(np.array([0.25, 0.5]))
    shaken = ElastoPlastic(0.25, two, noise=replace(SHAKE, dt=two))._dynamics()
    swept = Obstacle(two, two, noise=OrnsteinUhlenbeck(1, two)), ElastoPlastic(two, noise=(SHAKE, 1.0))
    in_rows = (_keeping(dynamics_of(model), "peaks", "adaptive", "double") for model in swept)
    uncertain = dynamics_of(ElastoPlastic(Lognormal(0.25, 0.2)))  # type: ignore[arg-type]
    noisy, pinching = Smooth()._dynamics(), sample_structures(SHAKE)["pinching"]._dynamics()
    return {
        "histories": Histories(shaken, [Peak("x", 1)], MonteCarlo(), 2).variant,
        **{
            f"points, {name}": replace(one, has_rows=True)
            for name, one in zip(("exact", "general"), in_rows, strict=True)
        },
        "histories with links": Histories(pinching, [Peak("d1", 1)], MonteCarlo()).variant,
        "uncertain parameters": _keeping(uncertain, "state", "adaptive", "double"),
        "rare": Target(noisy, bind_passage(noisy, Crossing("x", 1, 1)), np.ones(1), MonteCarlo()).variant,
    }


def large_variants() -> dict[str, Variant]:
    return {
        f"a chain of {2 * masses} states, {precision}": _keeping(
            dynamics_of(chain(masses)), "state", "adaptive", precision
        )
        for masses in (4, 32)
        for precision in ("double", "single")
    }


def _choices() -> list[tuple[str, ...]]:
    """All options that go together: rough peaks need white noise, exits steady loads, friction adaptive steps."""
    return [
        choice
        for choice in itertools.product(*_OPTIONS.values())
        if ("rough" not in choice[3] or choice[1] == "white")
        and ("exit" not in choice[3] or choice[2] != "timed")
        and (choice[2], choice[4]) != ("friction", "fixed")
    ]


def covering_variants() -> dict[str, Variant]:
    """A few variants in which every two options meet, after the plain ones that most runs use, and the others."""

    def pairs(choice: tuple[str, ...]) -> set[tuple[str, str]]:
        return set(itertools.combinations(choice, 2))

    choices = _choices()
    chosen = [
        choice
        for choice in choices
        if choice[0] != "smooth" and choice[1:5] == ("white", "linear", "state", "adaptive")
    ]
    missing = set().union(*map(pairs, choices)).difference(*map(pairs, chosen))
    while missing:
        chosen.append(max(choices, key=lambda choice: len(pairs(choice) & missing)))
        missing -= pairs(chosen[-1])
    return {", ".join(choice): _variant(*choice) for choice in chosen} | other_variants()


def source_of_variant(variant: Variant) -> str:
    return source_of("paths.cu", prelude(variant).source)
