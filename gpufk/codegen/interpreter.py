"""Running routines on NumPy arrays, with one entry for each lane."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufk.base.per_point import PerPoint
from gpufk.problem.expressions import Node, operation_of

from .lines import ROWS, Branch, Builtin, Line, names_in
from .operations import SETTING_PREFIX
from .routine import Routine

_Variables = dict[str, Any]


class Interpreter:
    """A routine with the settings of one run. Callers silence NumPy's floating-point warnings."""

    def __init__(self, routine: Routine, settings: Mapping[str, Any]) -> None:
        self._routine = routine
        self._settings = settings
        self._outputs = list(routine.outputs.values())
        self._run = self._block(routine.lines, self._outputs)

    def __call__(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return dict(zip(self._routine.outputs, self._run(dict(inputs)), strict=True))

    def _block(self, lines: Sequence[Line], outputs: Sequence[Node]) -> Callable[[_Variables], list[Any]]:
        """A function that runs the lines and gives the outputs. It drops each array after its last use."""
        last_uses = {name: n for n, line in enumerate(lines) for name in line.reads}
        spent: list[list[str]] = [[] for _ in lines]
        for name in last_uses.keys() - names_in(outputs):
            spent[last_uses[name]].append(name)
        program = list(zip(lines, map(self._action, lines), spent, strict=True))
        read_outputs = self._reader(outputs)

        def run(variables: _Variables) -> list[Any]:
            for line, action, names in program:
                variables.update(zip(line.results, action(variables), strict=True))
                for name in names:
                    variables.pop(name, None)
            return read_outputs(variables)

        return run

    def _reader(self, nodes: Iterable[Node]) -> Callable[[_Variables], list[Any]]:
        def known(node: Node) -> tuple[str, Any]:
            if node.is_number:
                return "", node.value
            if node.name.startswith(SETTING_PREFIX):
                return "", self._settings[node.name.removeprefix(SETTING_PREFIX)]
            return node.name, None

        pairs = list(map(known, nodes))
        if any(isinstance(value, PerPoint) for _, value in pairs):
            return lambda variables: [variables[name] if name else _in_rows(value, variables) for name, value in pairs]
        return lambda variables: [variables[name] if name else value for name, value in pairs]

    def _action(self, line: Line) -> Callable[[_Variables], Iterable[Any]]:
        read = self._reader(line.operands)
        action = line.action
        if isinstance(action, Node):
            function = _function_of(action)
            return lambda variables: (function(*read(variables)),)
        if isinstance(action, Builtin) and action.callee:
            call = Interpreter(action.callee, self._settings)._called
            return lambda variables: action.in_numpy(self._settings, partial(call, variables), *read(variables))
        if isinstance(action, Builtin):
            return lambda variables: action.in_numpy(self._settings, variables.get(action.reads, 0), *read(variables))
        if isinstance(action, Branch):
            inner = self._block(action.lines, action.values)

            def branch(variables: _Variables) -> list[Any]:
                trigger, condition, *otherwise = read(variables)
                if not np.any(trigger):
                    return otherwise
                return [np.where(condition, *pair) for pair in zip(inner(dict(variables)), otherwise, strict=True)]

            return branch
        callee = Interpreter(action, self._settings)
        return lambda variables: callee._called(variables, read(variables))

    def _called(self, of_caller: _Variables, arguments: Iterable[Any]) -> Iterable[Any]:
        return self({f"in[{n}]": value for n, value in enumerate(arguments)} | {ROWS: of_caller.get(ROWS, 0)}).values()


def _in_rows(value: Any, variables: _Variables) -> Any:
    return value.values[variables[ROWS]] if isinstance(value, PerPoint) else value


def _function_of(operation: Node) -> Callable[..., Any]:
    """The NumPy function of an operation. Unlike a tree, a routine keeps truth values as booleans."""
    if operation.operation == "indicator":
        return lambda mask: mask * 1.0
    if operation.is_truth_value or operation.operation == "where":
        return getattr(np, operation.operation)
    return operation_of(operation, np)
