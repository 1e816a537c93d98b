"""Launches that are captured once as a CUDA graph, and then replayed at the cost of one."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any

_MOST_GRAPHS = 64
_is_capturing = ContextVar("is capturing", default=False)


class Graphs:
    """A graph for each identity that comes a second time.

    A graph holds addresses, so the launches must allocate nothing, and the owner of this must keep their other arrays.
    """

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._graphs: dict[Hashable, Any] = {}

    def __call__(self, launches: Callable[[], None], /, *identity: Any) -> None:
        key = tuple((one.data.ptr, one.size) if isinstance(one, self._cupy.ndarray) else one for one in identity)
        if _is_capturing.get():  # as a part of a larger graph
            launches()
        elif key not in self._graphs:  # the first call may allocate, as it fills caches
            if len(self._graphs) == _MOST_GRAPHS:
                del self._graphs[next(iter(self._graphs))]
            launches()
            self._graphs[key] = None
        else:
            self._graphs[key] = self._graphs[key] or self._captured(launches)
            self._graphs[key].launch()

    def _captured(self, launches: Callable[[], None]) -> Any:
        with self._cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            token = _is_capturing.set(True)
            try:
                launches()
            finally:
                _is_capturing.reset(token)
                graph = stream.end_capture()
        return graph
