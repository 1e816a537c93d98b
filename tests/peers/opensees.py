"""OpenSees's way to the same histories. Of gpufk it reads only the arguments of laws."""

import ctypes
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np


@cache
def opensees():
    """Its wheel brings the BLAS that it needs, but does not tell the loader."""
    (package,) = find_spec("openseespylinux").submodule_search_locations
    for name in "libquadmath", "libgfortran", "libblas":
        for library in Path(package, "lib").glob(f"{name}.so*"):
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from openseespy import opensees

    return opensees


def materials_of(law):
    """The arguments of the uniaxial materials that together are a law."""
    match type(law).__name__:
        case "Bilinear":  # Steel01 takes a softening slope too
            return [("Steel01", law.stiffness * law.bound, law.stiffness, law.hardening)]
        case "PeakOriented":
            points = [number for place, force in law.backbone for number in (force, place)]
            return [("Hysteretic", *points, *(-number for number in points), *law.pinching, 0.0, 0.0, law.unloading)]
        case "Gap":
            return [("ElasticPPGap", law.stiffness, sign * 1e30, sign * law.clearance) for sign in (1, -1)]
    return [("Viscous", law.coefficient, law.exponent)]


def drifts(storeys, ground, spacing, dt, horizon, scratch, collapse=None):
    """Each storey's last drift and its peak, by Newmark's average acceleration.

    A storey is its mass and its materials. All steps run inside one call, with a recorder for the peaks; or, with a
    drift at which it stops, a call for each half second.
    """
    ops, elements = opensees(), range(1, len(storeys) + 1)
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for n, (mass, materials) in zip(elements, storeys, strict=True):
        ops.node(n, 0.0, "-mass", float(mass))
        tags = range(100 * n + 1, 100 * n + 1 + len(materials))
        for tag, (kind, *numbers) in zip(tags, materials, strict=True):
            ops.uniaxialMaterial(kind, tag, *map(float, numbers))
        ops.uniaxialMaterial("Parallel", 100 * n, *tags)
        ops.element("zeroLength", n, n - 1, n, "-mat", 100 * n, "-dir", 1)
    ops.timeSeries("Path", 1, "-dt", spacing, "-values", *ground.tolist())
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.recorder("EnvelopeElement", "-file", str(scratch), "-precision", 12, "-ele", *elements, "deformation")
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-10, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    left = round(horizon / dt)
    while left:
        steps = left if collapse is None else min(left, round(0.5 / dt))
        if ops.analyze(steps, dt):
            raise RuntimeError("OpenSees did not converge")
        last = np.diff([ops.nodeDisp(n, 1) for n in range(len(storeys) + 1)])
        left = 0 if collapse and np.abs(last).max() > collapse else left - steps
    ops.wipe()  # which writes the peaks
    return last, np.loadtxt(scratch, ndmin=2)[-1]


def storeys_of(building):
    """The storeys of a ShearBuilding that has dashpots, and no yielding springs of its own."""
    count = len(building.masses)
    stiffnesses, dashpots, heights = (
        np.broadcast_to(value, count) for value in (building.stiffnesses, building.dampings, building.heights or 1)
    )
    weights = 9.80665 * np.cumsum(building.masses[::-1])[::-1] * building.p_delta
    entries = building.links if isinstance(building.links, tuple) else [building.links] * count
    storeys = []
    for mass, slope, dashpot, entry in zip(
        building.masses, stiffnesses - weights / heights, dashpots, entries, strict=True
    ):
        laws = entry if isinstance(entry, tuple) else [entry]
        storeys.append((mass, [("Elastic", slope, dashpot), *(one for law in laws for one in materials_of(law))]))
    return storeys


def forces_along(law, path):
    """A law's force at each of some displacements in turn."""
    ops, total = opensees(), 0
    for kind, *numbers in materials_of(law):
        ops.wipe()
        ops.uniaxialMaterial(kind, 1, *map(float, numbers))
        ops.testUniaxialMaterial(1)
        total += np.array([(ops.setStrain(float(place)), ops.getStress())[1] for place in path])
    return total
