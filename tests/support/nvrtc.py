"""Compiling the kernels to machine code for a named GPU. It needs no driver."""

import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib.metadata import files
from pathlib import Path

from tailbite._cuda.sources import OPTIONS

TARGETS = ("sm_75", "sm_80", "sm_87", "sm_89", "sm_90", "sm_120")


@dataclass
class Resources:
    registers: int
    spilled_bytes: int
    stack_bytes: int


@cache
def compile_for(target, source):
    """The cubin, and each kernel's resources."""
    from cuda.bindings import nvrtc

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    options = [*OPTIONS, f"-arch={target}", "--ptxas-options=-v"]
    # `cupy.RawModule` adds this. It compiles all but the register kernels.
    if "register_first_pass" not in source:
        options.append("-ftz=true")
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcGetProgramLog(program, log)
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log.decode())
    cubin = bytearray(nvrtc.nvrtcGetCUBINSize(program)[1])
    nvrtc.nvrtcGetCUBIN(program, cubin)
    nvrtc.nvrtcDestroyProgram(program)
    pattern = r"entry function '(\w+)'.*?(\d+) bytes stack.*?(\d+) bytes spill.*?(\d+) registers"
    return bytes(cubin), {
        name: Resources(int(registers), int(spilled), int(stack))
        for name, stack, spilled, registers in re.findall(pattern, log.decode(), re.DOTALL)
    }


def disassemble(cubin, kernel):
    """(address, instruction) pairs."""
    tools = [
        next(file.locate() for file in files(f"nvidia-cuda-{name}") if file.name == name)
        for name in ("cuobjdump", "nvdisasm")
    ]
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        environment = os.environ | {"PATH": str(Path(tools[1]).parent)}
        command = [tools[0], "-sass", "-fun", kernel, file.name]
        text = subprocess.check_output(command, env=environment, text=True)
    return [(int(at, 16), op) for at, op in re.findall(r"/\*([0-9a-f]{4,})\*/ +([^;]+);", text)]
