"""Users' formulas: parsed into a tree, then evaluated on arrays or printed as C++. Never executed."""

from .algebra import (
    affine,
    at_time,
    linear_terms,
    on_side,
    orientation,
    rewritten,
    substituted,
    with_parameters,
    with_variables,
)
from .calculus import all_roots, along, derivative, roots, switches, zeros_in_rows
from .features import bends, common_period, divisors, with_signs
from .parser import FUNCTIONS, bind, parse
from .table import Table
from .tape import Tape
from .tree import ONE, ZERO, Node, call, evaluate, joined, lookup, number, operation_of, parameter, total, variable

__all__ = [
    "FUNCTIONS",
    "ONE",
    "ZERO",
    "Node",
    "Table",
    "Tape",
    "affine",
    "all_roots",
    "along",
    "at_time",
    "bends",
    "bind",
    "call",
    "common_period",
    "derivative",
    "divisors",
    "evaluate",
    "joined",
    "linear_terms",
    "lookup",
    "number",
    "on_side",
    "operation_of",
    "orientation",
    "parameter",
    "parse",
    "rewritten",
    "roots",
    "substituted",
    "switches",
    "total",
    "variable",
    "with_parameters",
    "with_signs",
    "with_variables",
    "zeros_in_rows",
]
