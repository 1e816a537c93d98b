"""A routine: arithmetic on SIMD lanes, built from expression trees one operation at a time."""

from collections.abc import Iterable, Mapping, Sequence

from gpufk.base import budget
from gpufk.base.caching import cached_property
from gpufk.problem.expressions import ONE, ZERO, Node, call, variable

from .lines import Branch, Builtin, Line, scheduled

Values = Mapping[str, Node]  # for each name in an expression, a variable of a routine or a number


class Routine:
    """Straight-line code in which no operation is done twice, and none that no output needs.

    `inputs` says what a name in an expression stands for, unless `let` is told otherwise. Inputs and outputs are
    named as C++ knows them, such as "path[2]", and an output may overwrite an input.
    """

    def __init__(self, name: str, inputs: Values) -> None:
        self.name = name
        self.inputs = dict(inputs)
        self.outputs: dict[str, Node] = {}
        self.stages: list[list[Line]] = []
        self._makers: dict[str, Line] = {}
        self._results: dict[Node, Node] = {}  # of each operation so far
        self._masks: set[Node] = set()  # the variables that are true or false, and not numbers

    @classmethod
    def function(cls, name: str, arguments: Iterable[str]) -> "Routine":
        """A routine that another can call. It ends with `returns`."""
        return cls(name, {argument: variable(f"in[{n}]") for n, argument in enumerate(arguments)})

    def let(self, node: Node, at: Mapping[str, Node] = {}) -> Node:
        """A variable with the value of `node`, whose names stand for what `at` gives, or else for the inputs."""
        done: dict[int, Node] = {}  # a derivative shares its parts, and each is walked once

        def simple(part: Node) -> Node:
            if part.is_number:
                return part
            if not part.operands:
                return at.get(part.name) or self.inputs.get(part.name, part)
            if part.operation == "hysteretic":
                return simple(part.operands[0])
            if id(part) not in done:
                done[id(part)] = self._apply(part.operation, list(map(simple, part.operands)))
            return done[id(part)]

        return simple(node)

    def when(
        self, condition: Node, values: Sequence[Node], otherwise: Sequence[Node], trigger: Node | None = None
    ) -> list[Node]:
        """Choose as `where` does, but skip the work for `values` unless the condition holds in some lane.

        With a `trigger`, all lanes keep `otherwise` unless that holds in some lane.
        """
        if condition == ONE:
            return list(map(self.let, values))
        masks = (self._as_mask(self.let(node)) for node in (condition if trigger is None else trigger, condition))
        operands = *masks, *map(self._let_real, otherwise)
        return self._add_line(len(values), operands, Branch(tuple(map(self._let_real, values))))

    def call(self, callee: "Routine | Builtin", arguments: Sequence[Node], copies: float = 1) -> list[Node]:
        """The callee's outputs. A routine is inlined, unless the `copies` of it that the caller makes are too long."""
        operands = tuple(map(self._let_real, arguments))
        if isinstance(callee, Builtin):
            return self._add_line(callee.outputs, operands, callee)
        if copies * callee.operations > budget.current().inlined_operations:
            return self._add_line(len(callee.outputs), operands, callee)
        at = {f"in[{n}]": operand for n, operand in enumerate(operands)}
        for (result,), _, operation in callee.lines:
            assert isinstance(operation, Node)
            at[result] = self.let(operation, at)
        return [self.let(node, at) for node in callee.outputs.values()]

    def finish(self, outputs: Values, stages: Sequence[Sequence[Node]] = ()) -> "Routine":
        """Order the lines. Those that each of `stages` needs come first, and can be printed as functions apart."""
        self.outputs = {target: self._let_real(node) for target, node in outputs.items()}
        self.stages = scheduled(self._makers, [*stages, list(self.outputs.values())])
        self._results = {}
        return self

    def returns(self, values: Iterable[Node]) -> "Routine":
        return self.finish({f"out[{n}]": value for n, value in enumerate(values)})

    @property
    def lines(self) -> list[Line]:
        return [line for stage in self.stages for line in stage]

    @property
    def callees(self) -> list["Routine"]:
        actions = (line.action.callee if isinstance(line.action, Builtin) else line.action for line in self.lines)
        return list(dict.fromkeys(action for action in actions if isinstance(action, Routine)))

    @cached_property
    def operations(self) -> int:
        """The count of operations when no rare branch is taken."""
        return sum(line.action.operations if isinstance(line.action, Routine | Builtin) else 1 for line in self.lines)

    def _apply(self, operation: str, operands: list[Node]) -> Node:
        if operation == "indicator":
            return self._as_real(operands[0])
        if operation == "where" and operands[0] in (ONE, ZERO):
            return operands[1 if operands[0] == ONE else 2]
        if (folded := call(operation, *operands)).is_number:
            return folded
        masks = len(operands) if operation.startswith("logical") else int(operation == "where")
        typed = *map(self._as_mask, operands[:masks]), *map(self._as_real, operands[masks:])
        return self._result_of(Node(operation, typed))

    def _as_mask(self, value: Node) -> Node:
        return value if value in self._masks else self._result_of(Node("not_equal", (value, ZERO)))

    def _as_real(self, value: Node) -> Node:
        return self._result_of(Node("indicator", (value,))) if value in self._masks else value

    def _let_real(self, node: Node) -> Node:
        return self._as_real(self.let(node))

    def _result_of(self, operation: Node) -> Node:
        if operation not in self._results:
            (self._results[operation],) = self._add_line(1, operation.operands, operation)
            if operation.is_truth_value:
                self._masks.add(self._results[operation])
        return self._results[operation]

    def _add_line(
        self, count: int, operands: tuple[Node, ...], action: "Node | Routine | Builtin | Branch"
    ) -> list[Node]:
        results = tuple(f"v{len(self._makers) + n}" for n in range(count))
        self._makers |= dict.fromkeys(results, Line(results, operands, action))
        return list(map(variable, results))
