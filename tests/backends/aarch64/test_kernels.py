"""The kernels on an emulated aarch64 processor, against their NumPy twins: make test-aarch64."""

import numpy as np
import pytest

import gpufk as fk
from gpufk import backends
from tests.backends.cuda.test_kernels import grid_outputs, mixed_normals, plane_outputs
from tests.montecarlo.test_paths import VARIANTS, assert_same_paths, records_of

from .emulated import Emulated

pytestmark = pytest.mark.aarch64
TWINS = backends.get("numpy")


@pytest.fixture
def aarch64(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "aarch64-linux-gnu-g++")
    monkeypatch.setenv("GPUFK_CXXFLAGS", "-march=armv8-a")
    yield (backend := Emulated(tmp_path))
    backend.close()


def test_grids(aarch64):
    for case in (fk.Obstacle(0.25, 0.5), "graded", 19), (fk.ElastoPlastic(0.25, force="-z*y**2"), "upwind", 6):
        for actual, expected in zip(grid_outputs(aarch64, *case), grid_outputs(TWINS, *case), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-5, equal_nan=False)  # the factors are floats


def test_planes(aarch64):
    for kind in (float, complex):
        for actual, expected in plane_outputs(aarch64, kind):
            np.testing.assert_allclose(actual, expected, rtol=1e-8, equal_nan=False)


def test_normal_numbers(aarch64):
    np.testing.assert_allclose(mixed_normals(aarch64), mixed_normals(TWINS), atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("name", VARIANTS)
def test_paths(aarch64, name):
    variant = VARIANTS[name]
    assert_same_paths(records_of(variant, aarch64), records_of(variant, TWINS), variant.single)
