"""What the K=7 kernel costs on real GPUs, read from its machine code. Nothing is run."""

import os
import re
import subprocess
import tempfile
from importlib.metadata import files
from pathlib import Path

from support.nvrtc import TARGETS, compile_for
from tailbite._coding.plan import make_plan
from tailbite._coding.scheme import resolve
from tailbite._phase_one.cuda.layouts import warp_shared_bytes

from .measuring import print_table

STEPS_PER_LOOP = 16
# GeForce RTX 4090: multiprocessors × schedulers × boost clock.
ISSUE_RATE = 128 * 4 * 2.52e9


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
    return [(int(at, 16), op) for at, op in re.findall(r"/\*([0-9a-f]{4})\*/ +([^;]+);", text)]


def per_step(instructions):
    """Instructions a step in the loops of the first pass, a later pass and the traceback."""
    loops = []
    for end, text in instructions:
        if (jump := re.search(r"BRA.* 0x([0-9a-f]+)", text)) and int(jump[1], 16) < end:
            loops.append([op for at, op in instructions if int(jump[1], 16) <= at <= end])

    def shortest(shuffles):
        return min(len(loop) for loop in loops if sum("SHFL" in op for op in loop) == shuffles)

    # The traceback's loop also holds, and skips, one step for a block's last few bits.
    counts = 2 * STEPS_PER_LOOP, 4 * STEPS_PER_LOOP, STEPS_PER_LOOP + 1
    return [shortest(shuffles) / STEPS_PER_LOOP for shuffles in counts]


def main():
    rows, steps = [], {}
    for target in TARGETS:
        cubin, resources = compile_for(target, "warp_k7.cu")
        for kernel in ("warp_n2_int16", "warp_n3_int16", "warp_n2_int32"):
            steps[target, kernel] = counts = per_step(disassemble(cubin, kernel))
            used = resources[kernel]
            rows.append(
                [target, kernel, used.registers, used.spilled_bytes, *map("{:.1f}".format, counts)]
            )
    print_table(
        ["target", "kernel", "registers", "spills", "first pass", "later pass", "traceback"], rows
    )
    shared = warp_shared_bytes(make_plan(resolve("wimax", {}), 96))
    print(f"Shared memory for a (96,48) block: {shared} bytes")
    first, later, back = steps["sm_89", "warp_n2_int16"]
    # At 3 dB, 15 % of blocks take a second pass.
    per_block = 48 * (first + back + 0.15 * (later + back))
    print(
        f"Estimate, not a measurement: {per_block:.0f} instructions a (96,48) block at 3 dB, "
        f"so at most {ISSUE_RATE / per_block / 1e6:.0f} M blocks/s on an RTX 4090"
    )
