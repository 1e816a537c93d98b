"""The fallback that needs no compiler: each kernel is replaced by its reference."""

from typing import Any

from . import reference, reference_lines
from .base import Backend, Module


class _ReferenceKernels:
    def __init__(self, file: str) -> None:
        self._references = reference_lines if file == "lines.cu" else reference

    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        getattr(self._references, kernel)(*arguments)


class NumpyBackend(Backend):
    name = "numpy"
    compiles = False

    def module(self, file: str, prelude: str = "") -> Module:
        return _ReferenceKernels(file)
