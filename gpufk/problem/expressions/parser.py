"""From text to a tree: Python's syntax, restricted to arithmetic."""

import ast
import math
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from gpufk.base import per_point
from gpufk.base.checks import brief, listing, real, suggestion

from .tree import LONGEST_CHAIN, Node, call, joined, number, variable

LONGEST_TEXT = 20_000
DEEPEST_NESTING = 100
_MOST_LISTED = 20

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_OF_ONE_ARGUMENT = ("abs", "sqrt", "exp", "log", "sin", "cos", "tanh", "sign")
FUNCTIONS = (*_OF_ONE_ARGUMENT, "min", "max", "where")
_MOST_NODES = 20_000
_LONGEST_PLAIN_SUM = 16  # a longer one is regrouped, so that its length is no depth


def parse(text: Any, argument: str = "an expression") -> Node:
    """The tree of `text`, with its names not yet looked up."""
    if not isinstance(text, str):
        raise TypeError(f'{argument} must be a string such as "y**2", got {brief(text)}')
    if len(text) > LONGEST_TEXT:
        raise ValueError(f"{argument} has {len(text):,} characters; the limit is {LONGEST_TEXT:,}")
    try:
        return _parse(text)
    except ValueError as error:
        raise ValueError(f"cannot read {brief(text)}: {error}") from None


def bind(text: str, names: Mapping[str, Node], hint: str = "") -> Node:
    """The tree of `text` with each name replaced by its meaning. `hint` follows the list of names in an error."""

    def replace(node: Node) -> Node:
        if node.is_number:
            return node
        if node.operation != "variable":
            return call(node.operation, *map(replace, node.operands))
        if node.name not in names:
            known = list(names) if len(names) <= _MOST_LISTED else [*list(names)[:_MOST_LISTED], "others"]
            raise ValueError(
                f"unknown name {brief(node.name)} in {brief(text)}{suggestion(node.name, names)}: "
                f"it may use {listing(known)}{hint}"
            )
        return names[node.name]

    bound = replace(parse(text))
    if not all(per_point.isfinite(node.value) for node in bound.parts(of_laws=True)):
        raise ValueError(f"part of {brief(text)} is not a finite number for this model's arguments")
    return bound


@lru_cache(maxsize=256)
def _parse(text: str) -> Node:
    if "#" in text:
        raise ValueError("'#' is not arithmetic")
    # Replacing ^ in the text, not in the tree, gives it a power's precedence.
    source = " ".join(text.replace("^", "**").split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"it is not an arithmetic expression ({error.msg})") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"it nests more than {DEEPEST_NESTING} levels deep") from None
    tree = _convert(syntax, 0)
    # Chained comparisons repeat their middle terms, so a short text can stand for a huge tree.
    for count, node in enumerate(tree.walk()):
        if count > _MOST_NODES:
            raise ValueError(f"it has more than {_MOST_NODES:,} operations")
        if not math.isfinite(node.value):
            raise ValueError("part of it is too large, or is not a real number")
    return tree


def _convert(syntax: ast.expr, depth: int) -> Node:
    def convert(*children: ast.expr) -> list[Node]:
        balanced = LONGEST_CHAIN - 1 + (len(children) // LONGEST_CHAIN).bit_length()
        deeper = depth + max(1, min(len(children) - 1, balanced))
        if deeper > DEEPEST_NESTING:
            raise ValueError(f"it nests more than {DEEPEST_NESTING} levels deep")
        return [_convert(child, deeper) for child in children]

    match syntax:
        case ast.Constant(value=int() | float() as value):
            return number(real("a number", value + 0))
        case ast.Name(id=name):
            return number(math.pi) if name == "pi" else variable(name)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return convert(operand)[0]
        case ast.UnaryOp(op=unary, operand=operand) if type(unary) in _OPERATORS:
            return call(_OPERATORS[type(unary)], *convert(operand))
        case ast.BinOp() if len(terms_of_sum := _terms(syntax)) > _LONGEST_PLAIN_SUM:
            signs, parts = zip(*terms_of_sum, strict=True)
            return joined("add", [n if sign else -n for sign, n in zip(signs, convert(*parts), strict=True)])
        case ast.BinOp(left=left, op=binary, right=right) if type(binary) in _OPERATORS:
            return call(_OPERATORS[type(binary)], *convert(left, right))
        case ast.BoolOp(op=logic, values=values):
            return joined(_OPERATORS[type(logic)], convert(*values))
        case ast.Compare(left=left, ops=tests, comparators=others) if all(type(test) in _OPERATORS for test in tests):
            terms = convert(left, *others)
            return joined("logical_and", [call(_OPERATORS[type(t)], *terms[i : i + 2]) for i, t in enumerate(tests)])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _function(name, convert(*arguments))
        case ast.Tuple():
            raise ValueError("a comma only separates a function's arguments; write decimals with a point, as in 0.25")
    raise ValueError(
        f"only numbers, names, + - * / **, comparisons, and, or, not and the functions {listing(FUNCTIONS)} "
        f"are arithmetic here, and it has {type(getattr(syntax, 'op', syntax)).__name__}"
    )


def _terms(syntax: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The terms of a sum, each with whether it is added."""
    terms = []
    while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
        terms.append((isinstance(syntax.op, ast.Add), syntax.right))
        syntax = syntax.left
    return [(True, syntax), *reversed(terms)]


def _function(name: str, arguments: list[Node]) -> Node:
    if name not in FUNCTIONS:
        raise ValueError(f"unknown function {brief(name)}{suggestion(name, FUNCTIONS)}: use {listing(FUNCTIONS)}")
    if name in ("min", "max"):
        if len(arguments) < 2:
            raise ValueError(f"{name} takes two or more arguments, got {len(arguments)}")
        return joined(name + "imum", arguments)
    expected = 3 if name == "where" else 1
    if len(arguments) != expected:
        raise ValueError(f"{name} takes {expected} argument{'s' * (expected > 1)}, got {len(arguments)}")
    return call(name, *arguments)
