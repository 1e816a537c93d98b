"""Arithmetic with no branches, kept as a list of single operations so that it can be printed or run."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gpufk.problem.expressions import CppPrinter, Node, call, evaluate, variable
from gpufk.problem.expressions.cpp import operation_in_cpp

_LONGEST_INLINED = 400  # lines. More would cost the compiler much time, and gain nothing


class _Line(NamedTuple):
    results: tuple[str, ...]
    operands: tuple[Node, ...]  # variables and numbers
    does: "Node | Routine"  # one operation on those, or a routine that takes them


class Routine:
    """Its variables are its inputs, the entries `settings[n]` of a table, and what `let` hands out.

    No operation is done twice, and none that no output needs.
    """

    def __init__(self, name: str, inputs: Sequence[str]) -> None:
        self.name, self.inputs = name, list(inputs)
        self.outputs: list[Node] = []
        self._lines: list[_Line] = []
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
            self._known[operation] = variable(f"v{len(self._lines)}")
            self._lines.append(_Line((self._known[operation].name,), operation.operands, operation))
        return self._known[operation]

    def call(self, other: "Routine", arguments: Sequence[Node]) -> list[Node]:
        operands = tuple(map(self.let, arguments))
        results = tuple(f"out{len(self._lines)}[{n}]" for n in range(len(other.outputs)))
        self._lines.append(_Line(results, operands, other))
        return list(map(variable, results))

    def finish(self, outputs: Sequence[Node]) -> "Routine":
        self.outputs, self._known = list(map(self.let, outputs)), {}
        needed, kept = {node.name for node in self.outputs}, []
        for line in reversed(self._lines):
            if not needed.isdisjoint(line.results):
                needed.update(operand.name for operand in line.operands)
                kept.append(line)
        self._lines = kept[::-1]
        return self

    @cached_property
    def operations(self) -> int:
        return sum(line.does.operations if isinstance(line.does, Routine) else 1 for line in self._lines)

    @cached_property
    def _last_uses(self) -> list[list[str]]:
        last = {node.name: n for n, line in enumerate(self._lines) for node in line.operands if not node.is_number}
        last |= {node.name: len(self._lines) for node in self.outputs if not node.is_number}
        uses: list[list[str]] = [[] for _ in range(len(self._lines) + 1)]
        for name, n in last.items():
            uses[n].append(name)
        return uses

    def run(self, settings: Mapping[str, Any], arguments: Sequence[Any]) -> list[Any]:
        values = {**settings, **dict(zip(self.inputs, arguments, strict=True))}
        for (results, operands, does), spent in zip(self._lines, self._last_uses, strict=False):
            if isinstance(does, Routine):
                values.update(
                    zip(results, does.run(settings, [evaluate(node, values) for node in operands]), strict=True)
                )
            else:
                values[results[0]] = evaluate(does, values)
            for name in spent:
                del values[name]
        return [evaluate(node, values) for node in self.outputs]

    def in_cpp(self, printer: CppPrinter) -> str:
        places = {name: f"in[{n}]" for n, name in enumerate(self.inputs)}

        def text(node: Node) -> str:
            if node.is_number:
                return printer(node) if node.name else f"splat({node.value!r})"
            return places.get(node.name) or (f"splat({node.name})" if node.name.startswith("settings") else node.name)

        body = ["const Scalar *settings = run.settings, *constants = run.constants;"]
        for results, operands, does in self._lines:
            if isinstance(does, Routine):
                out = results[0].partition("[")[0]
                body.append(f"Real to_{out}[] = {{{', '.join(map(text, operands))}}}, {out}[{len(results)}];")
                body.append(f"{does.name}(run, to_{out}, {out});")
            else:
                body.append(f"const Real {results[0]} = {operation_in_cpp(does, text)};")
        body += [f"out[{n}] = {text(node)};" for n, node in enumerate(self.outputs)]
        kind = "INLINE" if len(self._lines) <= _LONGEST_INLINED else "NOT_INLINE"
        heading = f"{kind} void {self.name}(const Run& run, const Real* __restrict__ in, Real* __restrict__ out) {{"
        return "\n    ".join([heading, *body]) + "\n}"
