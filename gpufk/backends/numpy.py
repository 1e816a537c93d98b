"""The fallback that needs no compiler: each kernel is replaced by its twin."""

from typing import Any

from . import twins
from .base import Backend, Module


class _Twins:
    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        getattr(twins, kernel)(*arguments)


class NumpyBackend(Backend):
    name = "numpy"
    compiles = False

    def module(self, file: str, prelude: str = "") -> Module:
        return _Twins()
