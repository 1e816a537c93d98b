"""Compiling kernels for a GPU that need not be there."""

import re
from typing import Any, NamedTuple

from gpufk.base.errors import BackendError

from .cuda import OPTIONS, explain, import_cupy

ARCHITECTURES = (75, 80, 90, 120)


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int


def _library() -> Any:
    """CuPy's binding of NVRTC. Its public compile functions all ask the driver about the device."""
    try:
        import_cupy()
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except Exception as error:
        raise BackendError(explain(error)) from error
    return nvrtc


def version() -> str:
    return ".".join(map(str, _library().getVersion()))


def architectures() -> list[int]:
    """The ARCHITECTURES that this NVRTC knows: sm_120 came with CUDA 12.8."""
    known = _library().getSupportedArchs()
    return [architecture for architecture in ARCHITECTURES if architecture in known]


def options_of_cupy(architecture: str) -> tuple[str, ...]:
    """What a RawModule with OPTIONS passes to NVRTC. A test holds this to the installed CuPy."""
    from cupy._core.core import assemble_cupy_compiler_options

    added = "-ftz=true", f"-arch={architecture}", "--device-as-default-execution-space"
    return *assemble_cupy_compiler_options(OPTIONS), *added


def _compile(source: str, architecture: str) -> str:
    """The PTX for a compute_ architecture, and the assembler's report for an sm_ one."""
    nvrtc = _library()
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options_of_cupy(architecture), "--ptxas-options=-v"])
        if architecture.startswith("sm_"):
            return nvrtc.getProgramLog(program)
        return nvrtc.getPTX(program).decode()
    except nvrtc.NVRTCError:
        raise RuntimeError(f"NVRTC failed for {architecture}:\n{nvrtc.getProgramLog(program)}") from None
    finally:
        nvrtc.destroyProgram(program)


def ptx(source: str) -> str:
    return _compile(source, f"compute_{ARCHITECTURES[0]}")


def usage(source: str, architecture: int) -> dict[str, Usage]:
    """The registers and spills of each kernel in `source`."""
    log = _compile(source, f"sm_{architecture}")
    pattern = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    usages = {name: Usage(int(used), int(spilled)) for name, spilled, used in re.findall(pattern, log, re.DOTALL)}
    if not usages:
        raise RuntimeError(f"NVRTC reported no kernel for sm_{architecture}:\n{log}")
    return usages
