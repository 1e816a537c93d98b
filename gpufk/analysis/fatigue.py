"""Which observables have rainflow cycles, and the derivatives from which their spectral moments come."""

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, along, derivative, substituted, switches
from gpufk.problem.oscillator import Y
from gpufk.problem.quantities import Damage


def cycled_by(dynamics: Dynamics, quantity: Damage) -> Node:
    """The observable of a Damage. One that reverses infinitely often is refused."""
    node = dynamics.observable(quantity.of)
    whole = substituted(node, dict(dynamics.definitions))
    speeds = (damper.speed for damper in dynamics.dampers if damper.key in whole.variables)
    if not all(dynamics.diffusion(part).is_zero for part in (whole, *switches(whole), *speeds)):
        raise ValueError(
            "white noise moves this observable directly, so it has infinitely many cycles, which no step can count: "
            "ask for the Damage of a position, or take a load with a band, such as KanaiTajimi or a PSDTable"
        )
    return node


def derivatives_of(dynamics: Dynamics, node: Node) -> list[Node]:
    """An observable, its rate and the rate of that, as far as each is the integral of the next."""
    rates, nodes = dynamics.rates | {"t": ONE}, [node]
    if (mass := dynamics.oscillator) and mass.yields and derivative(node, "q") == derivative(node, "delta"):
        rates |= {"q": Y, "delta": ZERO}  # their sum does not notice a yield
    jumping = {velocity for velocity, _ in dynamics.impacts} | {damper.key for damper in dynamics.dampers}
    jumping |= {sampled.keys[1] for sampled in dynamics.inputs} | dict(dynamics.definitions).keys()
    jumping |= {key for event in dynamics.events for key, _ in event.reset}
    while len(nodes) < 3:
        last = nodes[-1]
        if switches(last) or last.variables & jumping or not dynamics.diffusion(last).is_zero:
            break
        nodes.append(along(last, rates))
    return nodes
