"""A routine as a C++ function of three arrays: the states, which it changes in place, other inputs, other outputs."""

from collections import defaultdict

from gpufk.problem.expressions import CppPrinter, Node
from gpufk.problem.expressions.cpp import operation_in_cpp

from .routine import Line, Routine

_LONGEST_INLINED = 600  # lines. More would cost the compiler much time, and gain nothing
_ARGUMENTS = "const Run& run, Real* __restrict__ states, const Real* __restrict__ in, Real* __restrict__ out"


class _Body:
    """Each state is read, and each output written, as close to its arithmetic as can be: that saves registers."""

    def __init__(self, routine: Routine, printer: CppPrinter) -> None:
        self.routine, self.printer = routine, printer
        self.lines = ["const Scalar *settings = run.settings, *constants = run.constants;"]
        self.unread = {name: n for n, name in enumerate(routine.inputs[: routine.states])}
        self.places = {name: f"in[{n}]" for n, name in enumerate(routine.inputs[routine.states :])}
        outputs_by_name = defaultdict(list)
        for n, node in enumerate(routine.outputs):
            outputs_by_name["" if node.is_number else node.name].append(n)
        for line in routine.lines:
            self._compute(line)
            for name in line.results:
                self._write(outputs_by_name.pop(name, []))
        for unwritten in outputs_by_name.values():
            self._write(unwritten)

    def _read(self, name: str) -> None:
        if (n := self.unread.pop(name, None)) is not None:
            self.places[name] = f"s{n}"
            self.lines.append(f"const Real s{n} = states[{n}];")

    def _text(self, node: Node) -> str:
        if node.is_number:
            return self.printer(node) if node.name else f"splat({node.value!r})"
        self._read(node.name)
        return self.places.get(node.name) or (f"splat({node.name})" if node.name.startswith("settings") else node.name)

    def _compute(self, line: Line) -> None:
        results, operands, does = line
        if isinstance(does, Routine):
            out = results[0].partition("[")[0]
            self.lines.append(f"Real to_{out}[] = {{{', '.join(map(self._text, operands))}}}, {out}[{len(results)}];")
            self.lines.append(f"{does.name}(run, nullptr, to_{out}, {out});")
        else:
            self.lines.append(f"const Real {results[0]} = {operation_in_cpp(does, self._text)};")

    def _write(self, outputs: list[int]) -> None:
        routine = self.routine
        for n in outputs:
            if n < routine.states:
                self._read(routine.inputs[n])  # before it is lost
            target = f"states[{n}]" if n < routine.states else f"out[{n - routine.states}]"
            self.lines.append(f"{target} = {self._text(routine.outputs[n])};")


def in_cpp(routine: Routine, printer: CppPrinter) -> str:
    kind = "INLINE" if len(routine.lines) <= _LONGEST_INLINED else "NOT_INLINE"
    return "\n    ".join([f"{kind} void {routine.name}({_ARGUMENTS}) {{", *_Body(routine, printer).lines]) + "\n}"
