"""Other programs' ways to do the same work. None of them uses gpufk."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm

from tests.peers import opensees


def exact_step(dt, stiffness=1.0):
    """For unit damping and noise: the mean map, then the Cholesky factor, in the layout of scalar_paths.c."""
    drift = np.array([[0, 1, 0], [-stiffness, -1, 1], [0, 0, 0]])
    covariance = quad_vec(lambda t: np.outer(*[expm(drift * t)[:2, 1]] * 2), 0, dt)[0]
    return np.concatenate([expm(drift * dt)[:2].ravel(), np.linalg.cholesky(covariance)[np.tril_indices(2)]])


def _compiled(name, *flags):
    with tempfile.TemporaryDirectory() as scratch:
        built, source = Path(scratch) / "scalar.so", Path(__file__).with_name(name)
        command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", *flags, source, "-o", built, "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(built))


@cache
def _scalar_library():
    library = _compiled("scalar_paths.c")
    array, double = np.ctypeslib.ndpointer(float), ctypes.c_double
    library.obstacle.argtypes = [array, *[double] * 4, ctypes.c_long]
    library.yielding.argtypes = [array, array, *[double] * 3, ctypes.c_long]
    library.obstacle.restype = library.yielding.restype = double
    return library


def scalar_obstacle(dt, horizon, paths):
    step, library = exact_step(dt), _scalar_library()
    return lambda: library.obstacle(step, dt, horizon, 0.25, 0.5, paths)


def scalar_yielding(dt, horizon, paths):
    elastic, plastic, library = exact_step(dt), exact_step(dt, stiffness=0), _scalar_library()
    return lambda: library.yielding(elastic, plastic, dt, horizon, 0.25, paths)


def scalar_chain(masses, damping, stiffness, dt, horizon, paths):
    chain = _compiled("scalar_chain.c", f"-DMASSES={masses}").chain
    chain.argtypes, chain.restype = [*[ctypes.c_double] * 4, ctypes.c_long], ctypes.c_double
    return lambda: chain(damping, stiffness, dt, horizon, paths)


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def jax_obstacle(dt, horizon, paths):
    """`lax.scan` over a vector of paths, compiled ahead of the timing."""
    (jax, jnp), s = _jax(), exact_step(dt)

    def step(state, key):
        x0, y0 = state
        first, second = jax.random.normal(key, (2, paths))
        x, y = s[0] * x0 + s[1] * y0 + s[6] * first, s[3] * x0 + s[4] * y0 + s[7] * first + s[8] * second
        wall = jnp.clip(x, -0.25, 0.25)
        fraction = jnp.where(x0 == wall, 1, (wall - x0) / (x - x0))
        return (wall, jnp.where(wall != x, -0.5 * (y0 + fraction * (y - y0)), y)), None

    def run(key):
        (_, y), _ = jax.lax.scan(step, (jnp.zeros(paths),) * 2, jax.random.split(key, round(horizon / dt)))
        return jnp.mean(y * y)

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    return lambda: float(compiled(jax.random.key(0)))


def jax_chain(masses, damping, stiffness, dt, horizon, paths):
    """The step of scalar_chain.c, on arrays of masses by paths. XLA is fastest with the springs as a matrix, and
    with the noise drawn before the scan."""
    (jax, jnp), chunk = _jax(), min(paths, 8192 // masses)  # keeps the working set in cache
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    springs[-1, -1] = -1

    def acceleration(x, v):
        return -damping * v + (stiffness * springs) @ x

    def step(state, normals):
        first, second = np.sqrt(dt / 2) * normals
        x, v = state[0], state[1] + first
        sums = rates = v, acceleration(x, v)
        for span, weight in ((dt / 2, 2), (dt / 2, 2), (dt, 1)):
            stage = x + span * rates[0], v + span * rates[1]
            rates = stage[1], acceleration(*stage)
            sums = sums[0] + weight * rates[0], sums[1] + weight * rates[1]
        return (x + dt / 6 * sums[0], v + dt / 6 * sums[1] + second), None

    def run(key):
        normals = jax.random.normal(key, (round(horizon / dt), 2, chunk))
        (x, _), _ = jax.lax.scan(step, (jnp.zeros((masses, chunk)),) * 2, normals)
        return jnp.mean(x[-1] ** 2)

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    return lambda: float(np.mean([compiled(jax.random.key(n)) for n in range(paths // chunk)]))


def diffrax_duffing(dt, horizon, paths):
    """E x² of x″ = −x′ − x − x³ + W′ by ShARK, diffrax's method for additive noise, with its cheapest Brownian path."""
    import diffrax

    jax, jnp = _jax()

    def one(key):
        brownian = diffrax.UnsafeBrownianPath((), key, levy_area=diffrax.SpaceTimeLevyArea)
        drift = diffrax.ODETerm(lambda t, s, _: jnp.array([s[1], -s[1] - s[0] - s[0] ** 3]))
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, s, _: jnp.array([0.0, 1.0]), brownian))
        options = {"adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(terms, diffrax.ShARK(), 0, horizon, dt, jnp.zeros(2), **options).ys[0, 0] ** 2

    chunk = min(paths, 20_000)  # keeps the working set in cache
    run = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, chunk)).mean()).lower(jax.random.key(0)).compile()
    return lambda: float(np.mean([run(jax.random.key(n)) for n in range(paths // chunk)]))


def scalar_frame(frame, dt, horizon, paths):
    """Each storey's mean square drift at the horizon, and then its mean peak."""
    run, array = _compiled("scalar_frame.c").frame, np.ctypeslib.ndpointer(float)
    run.argtypes = [*[array] * 4, *[ctypes.c_double] * 3, ctypes.c_long, array]
    storeys = [np.array(values) for values in (frame.masses, frame.stiffnesses, frame.dampings, frame.bounds)]

    def means():
        run(*storeys, frame.noise, dt, horizon, paths, sums := np.zeros(6))
        return sums / paths

    return means


def opensees_drifts(storeys, *arguments):
    """What `opensees.drifts` gives for yielding storeys, each of which is (mass, stiffness, dashpot, bound)."""
    return opensees.drifts([(m, [("Steel01", k * b, k, 0), ("Elastic", 0, c)]) for m, k, c, b in storeys], *arguments)


def scalar_damage(dt, duration, exponent, is_thinned, pieces=200):
    """The rate of damage between stops and its standard error, from one long path that `rainflow` counts.

    If it `is_thinned`, the C loop passes on only the turning points.
    """
    import rainflow

    follow = _compiled("scalar_stops.c").follow
    follow.argtypes, follow.restype = (
        [ctypes.c_double, *[ctypes.c_long] * 2, np.ctypeslib.ndpointer(float)],
        ctypes.c_long,
    )

    def rate():
        count = follow(dt, steps := round(duration / dt), is_thinned, points := np.empty(steps))
        span, _, cycles, _, end = np.array(list(rainflow.extract_cycles(points[:count].tolist()))).T
        rates = np.bincount((end * pieces // count).astype(int), cycles * (span / 2) ** exponent) * pieces / duration
        return rates.mean(), rates.std(ddof=1) / np.sqrt(pieces)

    return rate


def cuda_obstacle(dt, horizon, paths):
    """The kernel of paths_by_hand.cu, for a multiple of 256 paths."""
    import cupy

    kernel = cupy.RawKernel(Path(__file__).with_name("paths_by_hand.cu").read_text(), "obstacle")
    arguments = cupy.asarray(exact_step(dt)), np.int32(round(horizon / dt)), cupy.empty(paths)
    kernel.compile()
    return lambda: kernel((paths // 256,), (256,), arguments) or float(arguments[-1].get().mean())
