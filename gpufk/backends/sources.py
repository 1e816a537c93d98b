"""Kernel source as one text, and the parameters that each kernel declares."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the kernels inside the package; a checkout has them beside it.
DIRECTORY = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
INTERLEAVE = "// interleave"  # in a prelude: a CPU's compiler should mix the independent chains of arithmetic
# What a solve will ask for next is compiled at the same time, on another core.
_NEEDED_WITH = {
    "paths.cu": ("vectors.cu",),
    "planes.cu": ("vectors.cu",),
    "normals.cu": ("vectors.cu",),
    "lines.cu": ("operator.cu", "vectors.cu"),
    "operator.cu": ("lines.cu", "vectors.cu"),
}
_TYPES = {
    "int": np.int32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "float": np.float32,
    "double": np.float64,
    "void": np.uint8,
}


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: np.dtype
    is_pointer: bool
    declaration: str

    def check_array(self, array: Any) -> None:
        if array.dtype != self.dtype or not array.flags.c_contiguous:
            raise TypeError(f"kernel argument {self.name} must be a contiguous {self.dtype} array, got {array.dtype}")


@dataclass(frozen=True)
class Signature:
    parameters: tuple[Parameter, ...]  # those after `first` and `last`
    thread_per_item: bool


@cache
def _read(file: str) -> str:
    return (DIRECTORY / file).read_text(encoding="utf-8")


def source_of(file: str, prelude: str = "") -> str:
    """The text with its headers written out, so that every cache sees a change in any of them."""
    included: set[str] = set()

    def expand(text: str) -> str:
        return re.sub(r'^#include "(.+)"$', include, text.replace("#pragma once\n", ""), flags=re.MULTILINE)

    def include(match: re.Match[str]) -> str:
        if match[1] in included:
            return ""
        included.add(match[1])
        return expand(_read(match[1]))

    return expand(f'{prelude}\n#include "{file}"')


def signatures(source: str) -> dict[str, Signature]:
    """The parameters of each kernel, by which launches check their arguments: neither ctypes nor CuPy would."""
    scalar = re.search(r"using Scalar = (\w+);", source)
    types = _TYPES | ({"Scalar": _TYPES[scalar[1]]} if scalar else {})
    by_kernel = {}
    for name, declared, body in re.findall(r"^KERNEL (\w+)\(([^)]*)\) \{(.*?)^\}", source, re.MULTILINE | re.DOTALL):
        parameters = []
        for declaration in declared.split(",")[2:]:
            *words, parameter = declaration.replace("const ", "").replace("__restrict__", "").replace("*", "").split()
            dtype = np.dtype(types[" ".join(words)])
            parameters.append(Parameter(parameter, dtype, "*" in declaration, declaration.strip()))
        by_kernel[name] = Signature(tuple(parameters), "FOR_ITEMS" in body)
    return by_kernel


def compiled_together(file: str, prelude: str) -> list[tuple[str, str]]:
    """That file with its prelude, and those that a solve will ask for next."""
    return [(file, prelude), *((other, "") for other in _NEEDED_WITH.get(file, ()))]
