"""Printing routines as C++ for kernels/functions.h. Only operations and indices reach the source, never users' text."""

import math
from collections.abc import Iterable, Sequence

from gpufk.problem.expressions import Node

from .lines import Branch, Line, names_in
from .operations import SETTING_PREFIX
from .routine import Routine

_INFIX = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
    "logical_and": "&",
    "logical_or": "|",
}
_PREFIX = {"negative": "-", "logical_not": "!"}
_RENAMED = {"fmin": "smaller", "fmax": "larger", "rint": "nearest_integer"}
_LARGEST_UNROLLED_POWER = 64
_LONGEST_INLINED = 800  # lines. More would cost the compiler much time, and gain nothing


class Printer:
    """Prints routines that read two tables at run time, so that a sweep compiles once.

    `run.constants` holds the values of parameters, which are collected in `constants`. `run.settings` holds a value
    for each name in `settings`.
    """

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.settings: dict[str, int] = {}
        self._places: dict[Node, int] = {}

    def function(self, routine: Routine) -> str:
        """A routine that was made by `Routine.function`."""
        (body,), _ = self.stages(routine)
        return function(routine.name, "const Real* __restrict__ in, Real* __restrict__ out", body, is_called=True)

    def stages(self, routine: Routine) -> tuple[list[list[str]], list[str]]:
        """The statements of each stage, and the members of the structure `plan` that carries values between them."""
        stages = []
        members = []
        texts = dict[str, str]()
        for number, lines in enumerate(routine.stages[:-1]):
            body = _Body(self, texts)
            body.compute(lines)
            later = {name for stage in routine.stages[number + 1 :] for line in stage for name in line.reads}
            later.update(names_in(routine.outputs.values()))
            for line in lines:
                for name in filter(later.__contains__, line.results):
                    members.append(f"{_type_of(line)} {name};")
                    body.statements.append(f"plan.{name} = {body.texts.get(name, name)};")
                    texts[name] = f"plan.{name}"
            stages.append(body.statements)
        body = _Body(self, texts)
        body.compute_outputs(routine)
        return [*stages, body.statements], members

    def without_branches(self, routine: Routine) -> list[str]:
        """The statements of a routine of one stage that takes no rare branch, and sets `is_rare` if it should have."""
        body = _Body(self, {}, takes_branches=False)
        body.compute_outputs(routine)
        return body.statements

    def number(self, node: Node) -> str:
        if not node.name and math.isfinite(node.value):
            return f"splat({node.value!r})"
        if node not in self._places:
            self._places[node] = len(self.constants)
            self.constants += [node.value] if node.table is None else node.table.flat().tolist()
        place = self._places[node]
        return f"splat(run.constants[{place}])" if node.table is None else f"run.constants + {place}"

    def setting(self, name: str) -> str:
        return f"splat(run.settings[{self.settings.setdefault(name, len(self.settings))}])"


def function(name: str, parameters: str, statements: Sequence[str], is_called: bool = False) -> str:
    kind = "INLINE" if len(statements) <= _LONGEST_INLINED and not is_called else "NOT_INLINE"
    return "\n    ".join([f"{kind} void {name}(const Run& run, {parameters}) {{", *statements]) + "\n}"


def _type_of(line: Line) -> str:
    return "Mask" if isinstance(line.action, Node) and line.action.is_truth_value else "Real"


class _Body:
    """The statements of one function. `texts` has the C++ of each variable that is not known by its own name."""

    def __init__(self, printer: Printer, texts: dict[str, str], takes_branches: bool = True) -> None:
        self.printer, self._takes_branches = printer, takes_branches
        self.texts = dict(texts)
        self.statements: list[str] = []

    def compute(self, lines: Iterable[Line]) -> None:
        for line in lines:
            first = line.results[0]
            if isinstance(line.action, Node):
                self.statements.append(f"const {_type_of(line)} {first} = {self._operation(line.action)};")
            elif isinstance(line.action, Branch):
                self._branch(line, line.action)
            else:
                arguments = ", ".join(map(self._text, line.operands))
                self.statements.append(f"Real in_{first}[] = {{{arguments}}}, out_{first}[{len(line.results)}];")
                self.statements.append(f"{line.action.name}(run, in_{first}, out_{first});")
                self.texts |= {name: f"out_{first}[{n}]" for n, name in enumerate(line.results)}

    def compute_outputs(self, routine: Routine) -> None:
        """Print the last stage. Each output is written as soon as it is known, which saves registers."""
        targets: dict[Node, list[str]] = {}
        for target, node in routine.outputs.items():
            targets.setdefault(node, []).append(target)
        inputs = set(names_in(routine.inputs.values()))

        def write(node: Node) -> None:
            for target in targets.pop(node, ()):
                if target in inputs:  # later lines may still read it
                    self.texts[target] = f"old{len(self.statements)}"
                    self.statements.append(f"const Real {self.texts[target]} = {target};")
                self.statements.append(f"{target} = {self._text(node)};")

        for line in routine.stages[-1]:
            self.compute([line])
            for name in line.results:
                write(Node("variable", name=name))
        for node in list(targets):
            write(node)

    def _branch(self, line: Line, branch: Branch) -> None:
        trigger, condition, *otherwise = map(self._text, line.operands)
        self.statements += [f"Real {name} = {value};" for name, value in zip(line.results, otherwise, strict=True)]
        if not self._takes_branches:
            return self.statements.append(f"is_rare = is_rare | {trigger};")
        self.statements.append(f"if (RARELY(any({trigger}))) {{")
        self.compute(branch.lines)
        for name, value in zip(line.results, branch.values, strict=True):
            self.statements.append(f"{name} = {condition} ? {self._text(value)} : {name};")
        self.statements.append("}")

    def _text(self, node: Node) -> str:
        if node.is_number:
            return self.printer.number(node)
        if node.name.startswith(SETTING_PREFIX):
            return self.printer.setting(node.name.removeprefix(SETTING_PREFIX))
        return self.texts.get(node.name, node.name)

    def _operation(self, node: Node) -> str:
        operation = node.operation
        operands = list(map(self._text, node.operands))
        if operation in _INFIX:
            return f" {_INFIX[operation]} ".join(operands)
        if operation in _PREFIX:
            return _PREFIX[operation] + operands[0]
        if operation == "where":
            return "{} ? {} : {}".format(*operands)
        if operation == "power" and _is_small_integer(node.operands[1]):
            return f"fk::integer_power<{node.operands[1].value:.0f}>({operands[0]})"
        if operation == "lookup":
            return f"fk::lookup<{node.operands[1].value:.0f}>({operands[0]}, splat(0), {', '.join(operands[2:])})"
        return f"fk::{_RENAMED.get(operation, operation)}({', '.join(operands)})"


def _is_small_integer(node: Node) -> bool:
    return node.is_number and not node.name and node.value.is_integer() and abs(node.value) <= _LARGEST_UNROLLED_POWER
