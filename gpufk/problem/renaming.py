"""The same dynamics with fewer states, or under other keys."""

from collections.abc import Mapping
from dataclasses import replace

from .dynamics import Dynamics
from .expressions import ZERO, Node, substituted, variable


def with_keys(dynamics: Dynamics, keys: Mapping[str, str]) -> Dynamics:
    """A copy with only these states, in this order, under new keys."""
    meanings = {old: variable(new) for old, new in keys.items()}

    def is_kept(node: Node) -> bool:
        return node.variables & dynamics.by_key.keys() <= keys.keys()

    def moved(old_keys: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(keys[key] for key in old_keys)

    columns = (tuple((keys[key], node) for key, node in column if key in keys) for column in dynamics.noises)
    events = (
        event._replace(reset=tuple((keys[key], node) for key, node in event.reset if key in keys))
        for event in dynamics.events
    )
    return replace(
        dynamics,
        events=tuple(event for event in events if event.reset),
        corners=tuple(corner for corner in dynamics.corners if is_kept(corner.ahead)),
        dampers=tuple(damper for damper in dynamics.dampers if damper.key in keys),
        states=tuple(replace(dynamics.by_key[old], key=new) for old, new in keys.items()),
        noises=tuple(filter(None, columns)),
        filters=tuple(
            load_filter._replace(keys=moved(load_filter.keys))
            for load_filter in dynamics.filters
            if is_kept(load_filter.output)
        ),
        inputs=tuple(
            sampled._replace(keys=moved(sampled.keys)) for sampled in dynamics.inputs if sampled.keys[0] in keys
        ),
        names=tuple((name, node) for name, node in dynamics.names if is_kept(node)),
        loads=tuple((name, node) for name, node in dynamics.loads if is_kept(node)),
        power=dynamics.power if dynamics.power and is_kept(dynamics.power + dynamics.stored) else None,
        stored=dynamics.stored if is_kept(dynamics.stored) else ZERO,
        poles=tuple(pole._replace(state=keys[pole.state]) for pole in dynamics.poles if pole.state in keys),
        boundaries=tuple(one._replace(state=keys[one.state]) for one in dynamics.boundaries if one.state in keys),
    ).with_nodes(lambda node: substituted(node, meanings))
