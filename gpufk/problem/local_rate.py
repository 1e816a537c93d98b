"""How fast a system's nonlinear terms turn its motion at a given state."""

from collections.abc import Callable, Mapping

from .expressions import ZERO, Node, call, derivative, joined, total, variable


def fastest_rate(drifts: Mapping[str, Node], covariance: Callable[[Node, Node], Node]) -> Node:
    """The fastest state's rate: by its own slope, by its exchanges with one other, and by noise that grows with it.

    Unlike a norm of the Jacobian, this does not depend on the states' units.
    """
    rates = []
    for key, drift in drifts.items():
        read = (other for other in drifts if other in drift.variables and other != key)
        partners = [other for other in read if key in drifts[other].variables]
        loops = [derivative(drift, other) * derivative(drifts[other], key) for other in partners]
        slope = derivative(drift, key)
        spring = total(call("abs", loop) for loop in loops)
        growth = derivative(derivative(covariance(variable(key), variable(key)), key), key) * 0.5
        parts = (part for part in (call("abs", slope), call("sqrt", spring)) if not part.is_number)
        rates.append(total([*parts, call("abs", growth)]))
    return joined("maximum", [rate for rate in dict.fromkeys(rates) if rate != ZERO] or [ZERO])
