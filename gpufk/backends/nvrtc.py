"""Compiling kernels for a GPU that need not be there."""

import re
from dataclasses import dataclass

from ..errors import BackendError
from .cuda import OPTIONS, explain

ARCHITECTURES = (75, 80, 90, 120)


@dataclass(frozen=True)
class Usage:
    registers: int
    spilled_bytes: int


def _compile(source: str, architecture: str) -> str:
    """The PTX for a compute_ architecture, and the assembler's report for an sm_ one."""
    try:
        # CuPy's public compile functions all ask the driver about the device.
        from cupy_backends.cuda.libs import nvrtc

        program = nvrtc.createProgram(source, "kernels.cu", [], [])
    except ModuleNotFoundError as error:
        raise BackendError(explain(ModuleNotFoundError(name="cupy"))) from error
    except Exception as error:
        raise BackendError(explain(error)) from error
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", *OPTIONS, "-ftz=true", "--ptxas-options=-v"])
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
    found = {name: Usage(int(used), int(spilled)) for name, spilled, used in re.findall(pattern, log, re.DOTALL)}
    if not found:
        raise RuntimeError(f"NVRTC reported no kernel for sm_{architecture}:\n{log}")
    return found
