"""Routines on the rows of an array, by the register machine of kernels/bytecode.h or, with no compiler, by NumPy."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.backends.sources import source_of
from gpufk.problem.expressions import Node

from .interpreter import Interpreter
from .lines import names_in
from .routine import Routine

_TILE = 64  # as in the kernel
_ALIGNMENT = 8  # numbers in a cache line


@cache
def _operations() -> dict[str, int]:
    (names,) = re.findall(r"enum Operation \{(.*?)\}", source_of("bytecode.h"), re.DOTALL)
    return {name: number for number, name in enumerate(re.findall(r"\w+", names.lower()))}


def _aligned(rows: int, columns: int) -> np.ndarray:
    storage = np.zeros(rows * columns + _ALIGNMENT)
    first = -storage.ctypes.data // 8 % _ALIGNMENT
    return storage[first : first + rows * columns].reshape(rows, columns)


class _Assembler:
    """The instructions of a routine. A register is used again once its value has been read for the last time."""

    def __init__(self, routine: Routine) -> None:
        self.code: list[tuple[int, ...]] = []
        self.numbers: list[float] = []
        self.registers = 1
        self._free: list[int] = []
        self._held: dict[str, int] = {}
        steps = list(self._steps(routine))
        last_reads = {name: n for n, (*_, operands) in enumerate(steps) for name in names_in(operands)}
        for n, (operation, result, operands) in enumerate(steps):
            places = [self._register_of(operand) for operand in operands]
            spent = {name for name in names_in(operands) if last_reads[name] == n}
            self._free += [self._held.pop(name) for name in sorted(spent)]
            self._free += [place for place, operand in zip(places, operands, strict=True) if operand.is_number]
            if isinstance(result, str):
                self._held[result] = self._new_register()
            self._emit(operation, self._held.get(result, result), *places)

    @staticmethod
    def _steps(routine: Routine) -> Iterator[tuple[str, Any, tuple[Node, ...]]]:
        """Each output is stored as soon as it is known."""
        rows: dict[Node, list[int]] = {}
        for row, node in enumerate(routine.outputs.values()):
            rows.setdefault(node, []).append(row)
        by_name = {node.name: node for node in rows if not node.is_number}
        for (result,), operands, action in routine.lines:
            assert isinstance(action, Node)
            is_mask = action.operation == "indicator"  # which is 0 or 1 here already
            is_square = action.operation == "power" and operands[1].is_number and operands[1].value == 2
            if is_mask or is_square:
                yield "multiply", result, operands[:1] * 2
            else:
                yield action.operation, result, operands
            if result in by_name:
                yield from (("store", row, (by_name[result],)) for row in rows.pop(by_name[result]))
        yield from (("store", row, (node,)) for node, of_node in rows.items() for row in of_node)

    def _emit(self, operation: str, *places: int) -> None:
        self.code.append((_operations()[operation], *places, 0, 0)[:5])

    def _new_register(self) -> int:
        if not self._free:
            self._free, self.registers = [self.registers], self.registers + 1
        return self._free.pop()

    def _register_of(self, node: Node) -> int:
        if node.is_number:
            self.numbers.append(node.value)
            self._emit("number", place := self._new_register(), len(self.numbers) - 1)
            return place
        if node.name not in self._held:
            self._held[node.name] = self._new_register()
            self._emit("load", self._held[node.name], int(node.name[3:-1]))
        return self._held[node.name]


class ArrayFunction:
    """A `Routine.function` with no branch and no call, whose inputs and outputs are rows of lanes."""

    def __init__(self, routine: Routine) -> None:
        self._inputs, self._outputs = len(routine.inputs), len(routine.outputs)
        known = {*_operations(), "indicator"}
        backend = backends.compiled_on_host()
        self._kernel = None
        if backend and all(isinstance(line.action, Node) and line.action.operation in known for line in routine.lines):
            assembled, self._kernel = _Assembler(routine), backend.module("bytecode.h")
            self._program = np.array(assembled.code, np.int32), np.array([*assembled.numbers, 0.0])
            self._registers, self._room = assembled.registers, dict[int, list[np.ndarray]]()
        else:
            self._interpreter = Interpreter(routine, {})

    def __call__(self, block: np.ndarray, *others: Any) -> np.ndarray:
        """The outputs for the rows of a block, and then for some further rows or numbers."""
        lanes = block.shape[1]
        if self._kernel is None:
            with np.errstate(all="ignore"):
                by_name = self._interpreter({f"in[{n}]": row for n, row in enumerate([*block, *others])})
            return np.array([np.broadcast_to(row, lanes) for row in by_name.values()], float).reshape(-1, lanes)
        tiles = -(-lanes // _TILE)
        if tiles not in self._room:
            self._room[tiles] = [_aligned(rows, tiles * _TILE) for rows in (self._inputs, self._registers)]
        inputs, work = self._room[tiles]
        inputs[: len(block), :lanes] = block
        for row, values in enumerate(others, len(block)):
            inputs[row, :lanes] = values
        outputs, count = np.empty((self._outputs, tiles * _TILE)), len(self._program[0])
        arguments = count, *self._program, tiles, self._registers, inputs, work, outputs
        self._kernel.launch("run_bytecode", tiles, count, *arguments)
        return outputs[:, :lanes]
