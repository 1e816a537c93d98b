"""The lines of a routine, in static single assignment form, and the order in which they run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from gpufk.problem.expressions import Node

if TYPE_CHECKING:
    from .routine import Routine


# Inputs of a routine on NumPy that only a Builtin reads.
ROWS = "rows"  # which point of a sweep each lane belongs to
MODES = "modes"  # a structure's modes, as [pole, lane]
CYCLES = "cycles"  # the rainflow counters


class Builtin(NamedTuple):
    """A function of kernels/ that needs a loop, which a routine cannot write, and its NumPy version."""

    name: str
    outputs: int
    in_numpy: Callable[..., Sequence[Any]]  # from the run's settings, what it `reads`, and the arguments
    reads: str = ROWS
    callee: "Routine | None" = None  # that it calls, which its NumPy version takes as a function in place of that
    operations: int = 1


class Branch(NamedTuple):
    """The `values` that lanes take where a rare condition holds, and the `lines` that nothing else needs."""

    values: tuple[Node, ...]
    lines: tuple["Line", ...] = ()


class Line(NamedTuple):
    """One operation, call or branch. A branch's operands are its trigger, its condition and the other lanes' values."""

    results: tuple[str, ...]
    operands: tuple[Node, ...]  # variables and numbers
    action: "Node | Routine | Builtin | Branch"

    @property
    def reads(self) -> list[str]:
        """The variables that the line needs, counting those of a branch's own lines."""
        if not isinstance(self.action, Branch):
            return names_in(self.operands)
        inner = [name for line in self.action.lines for name in line.reads]
        return names_in((*self.operands, *self.action.values)) + inner


def names_in(nodes: Iterable[Node]) -> list[str]:
    return [node.name for node in nodes if not node.is_number]


def scheduled(makers: Mapping[str, Line], stages: Sequence[Sequence[Node]]) -> list[list[Line]]:
    """The lines that each stage needs and no earlier stage has run. `makers` gives each name's line.

    The order is depth first: each node in turn, with all that it needs. So a step sweeps along a chain of masses once,
    with its Runge-Kutta stages in registers, where one stage after another would pass every state through memory.
    """
    always = _ancestors(makers, names_in(node for nodes in stages for node in nodes), through_branches=False)
    unscheduled = {name: makers[name] for name in always}
    in_branches = {name: line for name, line in makers.items() if name not in always}

    def needs(line: Line) -> Iterable[str]:
        if isinstance(line.action, Branch):
            return _ancestors(makers, line.reads, through_branches=True)
        return line.reads

    def depth_first(nodes: Sequence[Node]) -> list[Line]:
        ordered = []
        waiting = names_in(nodes)[::-1]
        while waiting:
            line = unscheduled.get(waiting[-1])
            if line is None:
                waiting.pop()
            elif missing := [name for name in needs(line) if name in unscheduled]:
                waiting += reversed(missing)
            else:
                for name in line.results:
                    del unscheduled[name]
                if isinstance(line.action, Branch):
                    (inner,) = scheduled(in_branches, [line.action.values])
                    line = line._replace(action=Branch(line.action.values, tuple(inner)))
                ordered.append(line)
        return ordered

    return [depth_first(nodes) for nodes in stages]


def _ancestors(makers: Mapping[str, Line], names: Sequence[str], through_branches: bool) -> dict[str, None]:
    """The results of all lines that these names depend on, as an ordered set."""
    reached: dict[str, None] = {}
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        if name in makers and name not in reached:
            line = makers[name]
            reached |= dict.fromkeys(line.results)
            waiting += line.reads if through_branches else names_in(line.operands)
    return reached
