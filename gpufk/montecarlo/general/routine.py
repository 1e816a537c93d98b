"""Arithmetic with no branches, kept as a list of single operations so that it can be printed or run."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gpufk.base import budget
from gpufk.problem.expressions import Node, call, evaluate, variable


class Line(NamedTuple):
    results: tuple[str, ...]
    operands: tuple[Node, ...]  # variables and numbers
    does: "Node | Routine"  # one operation on those, or a routine that takes them


def _variables(nodes: Sequence[Node]) -> list[str]:
    return [node.name for node in nodes if not node.is_number]


class Routine:
    """Its variables are its inputs, the entries `settings[n]` of a table, and what `let` hands out.

    No operation is done twice, and none that no output needs. The first `states` outputs replace as many inputs.
    """

    def __init__(self, name: str, inputs: Sequence[str], states: int = 0) -> None:
        self.name, self.inputs, self.states = name, list(inputs), states
        self.outputs: list[Node] = []
        self.lines: list[Line] = []
        self._known: dict[Node, Node] = {}

    def let(self, node: Node, meanings: Mapping[str, Node] = {}) -> Node:
        """A variable with the value of `node`, in which these names stand for other variables."""
        done: dict[int, Node] = {}  # a derivative shares its parts, and each is walked once

        def simple(part: Node) -> Node:
            if not part.operands:
                return part if part.is_number else meanings.get(part.name, part)
            if id(part) not in done:
                done[id(part)] = self._result_of(call(part.operation, *map(simple, part.operands)))
            return done[id(part)]

        return simple(node)

    def _result_of(self, operation: Node) -> Node:
        if operation.is_number:
            return operation
        if operation not in self._known:
            self._known[operation] = variable(f"v{len(self.lines)}")
            self.lines.append(Line((self._known[operation].name,), operation.operands, operation))
        return self._known[operation]

    def call(self, other: "Routine", arguments: Sequence[Node], copies: int) -> list[Node]:
        operands = tuple(map(self.let, arguments))
        if copies * len(other.lines) <= budget.current().inlined_operations:
            meanings = dict(zip(other.inputs, operands, strict=True))
            for (result,), _, operation in other.lines:
                assert isinstance(operation, Node)
                meanings[result] = self.let(operation, meanings)
            return [self.let(node, meanings) for node in other.outputs]
        results = tuple(f"out{len(self.lines)}[{n}]" for n in range(len(other.outputs)))
        self.lines.append(Line(results, operands, other))
        return list(map(variable, results))

    def finish(self, outputs: Sequence[Node]) -> "Routine":
        self.outputs, self._known = list(map(self.let, outputs)), {}
        self.lines = self._depth_first()
        return self

    def _depth_first(self) -> list[Line]:
        """Each output with all that it needs, in turn. So a step sweeps along a chain once, with its stages in
        registers, where one stage after another would pass every state through memory several times."""
        makers = {name: line for line in self.lines for name in line.results}
        ordered, waiting = [], _variables(self.outputs)[::-1]
        while waiting:
            line = makers.get(waiting[-1])
            missing = [name for name in _variables(line.operands) if name in makers] if line else []
            if missing:
                waiting += reversed(missing)
                continue
            waiting.pop()
            if line:
                ordered.append(line)
                for name in line.results:
                    del makers[name]
        return ordered

    @property
    def called(self) -> list["Routine"]:
        return list(dict.fromkeys(line.does for line in self.lines if isinstance(line.does, Routine)))

    @cached_property
    def operations(self) -> int:
        return sum(line.does.operations if isinstance(line.does, Routine) else 1 for line in self.lines)

    @cached_property
    def _last_uses(self) -> list[list[str]]:
        last = {name: n for n, line in enumerate(self.lines) for name in _variables(line.operands)}
        last |= dict.fromkeys(_variables(self.outputs), len(self.lines))
        uses: list[list[str]] = [[] for _ in range(len(self.lines) + 1)]
        for name, n in last.items():
            uses[n].append(name)
        return uses

    def run(self, settings: Mapping[str, Any], arguments: Sequence[Any]) -> list[Any]:
        values = {**settings, **dict(zip(self.inputs, arguments, strict=True))}
        for (results, operands, does), spent in zip(self.lines, self._last_uses, strict=False):
            if isinstance(does, Routine):
                values.update(
                    zip(results, does.run(settings, [evaluate(node, values) for node in operands]), strict=True)
                )
            else:
                values[results[0]] = evaluate(does, values)
            for name in spent:
                del values[name]
        return [evaluate(node, values) for node in self.outputs]
