import sys

import pytest

import gpufk as fk
from gpufk import backends

from . import double as cupy_double
from .arrays import transfers


@pytest.fixture
def double(fresh_backends, monkeypatch):
    """Puts the double in CuPy's place, and gives its device."""
    for name, module in cupy_double.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    for name, value in (("order", 0), ("launches", []), ("lanes", []), ("free_bytes", 8 * 2**30)):
        monkeypatch.setattr(cupy_double.device, name, value)
    transfers.clear()
    return cupy_double.device


@pytest.fixture(params=["double", pytest.param("gpu", marks=pytest.mark.gpu)])
def cuda(request):
    """The cuda backend: on the double, and on a real device where there is one."""
    if request.param == "double":
        request.getfixturevalue("double")
        return backends.get("cuda")
    try:
        return backends.get("cuda")
    except fk.BackendError:
        pytest.skip("no CUDA device: gpufk check says why")


@pytest.fixture
def needs_nvrtc():
    if cupy_double.real_cupy() is None:
        pytest.skip('CuPy is not installed: make test EXTRAS="test,cuda13"')
