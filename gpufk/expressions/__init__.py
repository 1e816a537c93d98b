"""Users' formulas: parsed into a tree, then evaluated on arrays or printed as C++. Never executed."""

from .calculus import derivative, switches
from .cpp import CppPrinter
from .parser import bind, parse
from .tree import ONE, ZERO, Node, call, evaluate, number, variable

__all__ = [
    "ONE",
    "ZERO",
    "CppPrinter",
    "Node",
    "bind",
    "call",
    "derivative",
    "evaluate",
    "number",
    "parse",
    "switches",
    "variable",
]
