"""The fallback that needs no compiler: each kernel is replaced by its reference."""

from typing import Any

from . import reference
from .base import Backend, Module


class _ReferenceKernels:
    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        getattr(reference, kernel)(*arguments)


class NumpyBackend(Backend):
    name = "numpy"
    compiles = False

    def module(self, file: str, prelude: str = "") -> Module:
        return _ReferenceKernels()
