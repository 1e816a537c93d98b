"""Whether the kernels compile for GPUs, and how many of their threads fit on one. It needs no device."""

from concurrent.futures import ThreadPoolExecutor

from gpufk.backends import machine, nvrtc
from gpufk.backends.sources import DIRECTORY, source_of
from gpufk.montecarlo.variants import covering_variants, given_variants, large_variants, source_of_variant

FIXED_KERNELS = sorted(file.name for file in DIRECTORY.glob("*.cu") if file.name != "paths.cu")
_MAY_SPILL = "64 states"  # they alone outnumber a thread's registers
_REGISTERS, _ROUNDED_TO, _WARPS_ROUNDED_TO = 65_536, 8, 4  # of a multiprocessor; of a thread


def gpu_sources() -> dict[str, str]:
    variants = covering_variants() | given_variants() | large_variants()
    paths = {f"paths.cu ({name})": source_of_variant(variant) for name, variant in variants.items()}
    return {file: source_of(file) for file in FIXED_KERNELS} | paths


def _threads_that_fit(registers: int) -> int:
    threads = _REGISTERS // (-(-registers // _ROUNDED_TO) * _ROUNDED_TO)
    return threads - threads % (32 * _WARPS_ROUNDED_TO)


def compile_for_gpus() -> bool:
    """Print the registers of each kernel on each architecture, and return whether all built without spills."""
    sources = gpu_sources()
    architectures = nvrtc.architectures()
    passed = True
    heading = f"registers a thread, by NVRTC {nvrtc.version()}"
    print(f"{heading:78}" + "".join(f"{f'sm_{architecture}':>8}" for architecture in architectures) + "  threads")
    with ThreadPoolExecutor(machine.threads()) as pool:
        builds = {name: [pool.submit(nvrtc.usage, text, a) for a in architectures] for name, text in sources.items()}
        for name, futures in builds.items():
            try:
                usages = [future.result() for future in futures]
            except RuntimeError as error:
                print(f"{name} FAILED: {error}")
                passed = False
                continue
            for kernel in sorted(set(usages[0]) - {"size_of_item"}):
                registers, spills = zip(*(usage[kernel] for usage in usages), strict=True)
                numbers = "".join(f"{count:8}" for count in registers) + f"{_threads_that_fit(max(registers)):9}"
                print(f"{f'{name} {kernel}':78}{numbers}{f'  spills {max(spills)} bytes' * any(spills)}", flush=True)
                passed = passed and (not any(spills) or _MAY_SPILL in name)
    print(f"every kernel compiled, with no spills below {_MAY_SPILL}" if passed else "SOME KERNELS FAILED")
    return passed
