"""Users' formulas: parsed into a tree, then evaluated on arrays or printed as C++. Never executed."""

from .calculus import derivative, roots, switches
from .cpp import CppPrinter
from .features import bends, common_period, divisors, with_signs
from .parser import bind, parse
from .tree import ONE, ZERO, Node, call, evaluate, number, variable

__all__ = [
    "ONE",
    "ZERO",
    "CppPrinter",
    "Node",
    "bends",
    "bind",
    "call",
    "common_period",
    "derivative",
    "divisors",
    "evaluate",
    "number",
    "parse",
    "roots",
    "switches",
    "variable",
    "with_signs",
]
