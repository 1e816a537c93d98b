"""Finding one mass with additive noise in the equations, under any names, in any order and in any units."""

from collections.abc import Callable
from dataclasses import replace

from gpufk.base.per_point import least
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, linear_terms, number, rewritten, variable
from gpufk.problem.loads import Load
from gpufk.problem.models import Model
from gpufk.problem.oscillator import DELTA, PLASTIC, Oscillator, Q, Y
from gpufk.problem.states import State

_LOAD = variable("load")


def dynamics_of(model: Model) -> Dynamics:
    return with_structure(model._lowered())


def with_structure(dynamics: Dynamics) -> Dynamics:
    """The same dynamics with their `oscillator` and under its keys, if they have one."""
    states = [dynamics.by_key[key] for key in dynamics.plane]
    if len(states) not in (2, 3) or dynamics.keeps_its_start or dynamics.draws or dynamics.inputs or dynamics.events:
        return dynamics
    if dynamics.solved_states:
        return dynamics
    pairs = [(q, y) for q in states for y in states if q is not y and _may_be_walled_so(dynamics, q, y)]
    # A true position and its velocity come first, and then a position and its momentum.
    for q, y in sorted(pairs, key=lambda pair: (pair[0].drift != pair[1].node, not _mobility(*pair))):
        others = (state for state in states if state is not q and state is not y)
        if structured := _as_oscillator(dynamics, q, y, *others):
            return structured
    return dynamics


def _mobility(q: State, y: State) -> float:
    """The factor of y in the rate of q, or 0 unless that is a positive number and the only way in which y enters."""
    terms, rest = linear_terms(q.drift, [y.key])
    return max(terms[y.key].value, 0.0) if terms and y.key not in rest.variables else 0.0


def _may_be_walled_so(dynamics: Dynamics, q: State, y: State) -> bool:
    if any(wall.kind != "none" for state in dynamics.states if state is not q for wall in state.walls):
        return False
    walls = [(wall.kind, wall.restitution) for wall in q.walls if wall.kind != "none"]
    if walls[:1] != walls[-1:] or q.has("wrap") or (q.has("clamp") and q.walls[0].place != -q.walls[1].place):
        return False
    return not walls or dynamics.velocities.get(q.key) == y.key


def _as_oscillator(dynamics: Dynamics, q: State, y: State, third: State | None = None) -> Dynamics | None:
    meanings = {q.node: Q, y.node: Y} | {load_filter.output: _LOAD for load_filter in dynamics.filters}
    if q.has("clamp"):
        meanings[_plain(q.is_held)] = PLASTIC
    rename = _renaming(meanings)
    if third is not None:  # it must be the plastic deformation, or the total one
        if not q.has("clamp") or third.start.is_random:
            return None
        if rename(third.drift) in (Y * PLASTIC, PLASTIC * Y):
            meanings[third.node] = DELTA + third.start.centre
        elif rename(third.drift) == Y and not q.start.is_random:
            offset = third.start.centre - q.start.centre
            meanings |= {third.node: Q + DELTA + offset, third.node - q.node: DELTA + offset}
        else:
            return None
    loading = _loading(dynamics, y, rename)
    if loading is None or "load" in rename(q.drift).variables:
        return None
    load, envelope, acceleration = loading

    # Linear terms are taken out of the force, because Monte Carlo steps them exactly.
    mobility = _mobility(q, y)
    slip = linear_terms(rename(q.drift), ["y"] if mobility else [])[1]
    terms, force = linear_terms(acceleration, ("y", "q", "delta") if mobility and slip == ZERO else ("y",))
    damping, stiffness, pull = (0.0 - terms.get(name, ZERO).value for name in ("y", "q", "delta"))
    if pull and not stiffness:
        force += DELTA * terms["delta"]
    oscillator = Oscillator(
        load,
        (q.start, y.start),
        damping,
        stiffness,
        force,
        mobility,
        slip,
        envelope,
        wall="yield" if q.has("clamp") else "impact" if q.has("impact") else "none",
        low=q.walls[0].place,
        high=q.walls[1].place,
        restitution=least(*(wall.restitution for wall in q.walls)),
        hardening=pull / stiffness if pull and stiffness else 0.0,
    )
    names = tuple((name, rename(node)) for name, node in dynamics.names)
    power = dynamics.power and rename(dynamics.power)
    loads = tuple((name, new) for name, node in dynamics.loads if "load" not in (new := rename(node)).variables)
    return replace(dynamics, names=names, loads=loads, power=power, phase_plane=()).with_oscillator(oscillator)


def _plain(node: Node) -> Node:
    return rewritten(node, lambda part: number(part.value) if part.is_number else None)


def _renaming(meanings: dict[Node, Node]) -> Callable[[Node], Node]:
    def rule(part: Node) -> Node | None:
        return meanings.get(_plain(part) if part.operation == "logical_or" else part)

    return lambda node: rewritten(node, rule)


def _loading(dynamics: Dynamics, y: State, rename: Callable[[Node], Node]) -> tuple[Load, Node, Node] | None:
    """The load, its envelope and the rest of the acceleration, if all noise adds up to one load on the velocity."""
    terms, acceleration = linear_terms(rename(y.drift), ["load"], constant=False)
    if dynamics.filters:
        envelope = terms.get("load", ZERO)
        load = dynamics.filters[0].load
        if len(dynamics.noises) > 1 or load.filters > 2 or "load" in acceleration.variables:
            return None
    elif dynamics.noisy <= {y.key}:
        strength = dynamics.diffusion(y.node)
        envelope, sigma = (ONE, strength) if strength.is_number else (strength, ONE)
        if strength.operation == "multiply" and strength.operands[1].is_number:
            envelope, sigma = strength.operands
        load = Load(abs(sigma.value))
    else:
        return None
    return (load, envelope, acceleration) if envelope.variables <= {"t"} else None
