"""What the kernels cost on real GPUs: their machine code is read, and run in an interpreter."""

from collections import Counter

import numpy as np

import tailbite
from support import cuda_stand_in
from support.channel import to_int8, transmit
from support.gpu_counters import no_register_kernels
from support.nvrtc import TARGETS, compile_for
from support.results import assert_same, to_host
from support.sass import Interpreter
from tailbite._coding.plan import make_plan
from tailbite._coding.scheme import resolve
from tailbite._cuda.register_code import register_code
from tailbite._cuda.sources import source_of_kernel
from tailbite._cuda.structs import warp_shared_bytes

from .measuring import print_table

# GeForce RTX 4090: multiprocessors × schedulers × boost clock.
ISSUE_RATE = 128 * 4 * 2.52e9
WORK = {
    "(96,48), int8": ("171,133", 48, "int8"),
    "LTE (120,40), int8": ("133,171,165", 40, "int8"),
    "(96,48), float32": ("171,133", 48, "float32"),
    "LTE (120,40), float32": ("133,171,165", 40, "float32"),
}


def executed(stand_in, code, length, dtype, ebn0, blocks):
    """Warp instructions a block, by kernel, for input and results on the device."""
    import cupy

    llrs = transmit(np.random.default_rng(0), code, blocks, length, ebn0)[1]
    llrs = to_int8(llrs) if dtype == "int8" else llrs.astype(dtype)
    decoder, array = tailbite.Decoder(code, backend="cuda", devices=[0]), cupy.asarray(llrs)
    decoder.decode(array[:256])  # for the self-checks, parts of which need FP64
    stand_in.run_kernel = interpreter = Interpreter()
    try:
        result = to_host(decoder.decode(array, on_device=True))
    finally:
        stand_in.run_kernel = None
    assert_same(result, tailbite.decode(llrs, code, backend="cpu"))
    return Counter({name: count / blocks for name, count in interpreter.executed.items()})


def instructions(stand_in):
    rows = []
    for name, work in WORK.items():
        for ebn0, blocks in ((3, 32768), (2, 8192), (None, 1024)):
            counts = executed(stand_in, *work, ebn0, blocks)
            first, second = counts["register_first_pass"], counts["register_second_pass"]
            total = counts.total()
            with no_register_kernels():
                without = executed(stand_in, *work, ebn0, 1024).total()
            figures = (
                first,
                second,
                total - first - second,
                total,
                without,
                ISSUE_RATE / total / 1e6,
            )
            rows.append([name, f"{ebn0} dB" if ebn0 else "noise", *map("{:,.0f}".format, figures)])
    print("Warp instructions executed for a block, on sm_89:")
    header = ["first pass", "second pass", "other kernels", "all", "without register kernels"]
    print_table(["", "", *header, "RTX 4090's ceiling, M blocks/s (estimate)"], rows)


def resources():
    rows = []
    for name, (code, length, dtype) in WORK.items():
        plan = make_plan(resolve(code, {}), length * (code.count(",") + 1))
        compiled = register_code(plan, np.dtype(dtype))
        warp = f"warp_n{plan.trellis.n}_int{16 if dtype == 'int8' else 32}"
        for kind, source, shared in (
            ("register", compiled.source, compiled.shared_bytes(length)),
            ("warp", source_of_kernel(warp), warp_shared_bytes(plan)),
        ):
            used = [one for target in TARGETS for one in compile_for(target, source)[1].values()]
            registers = sorted(one.registers for one in used)
            spilled = max(one.spilled_bytes for one in used)
            rows.append([name, kind, f"{registers[0]}–{registers[-1]}", spilled, f"{shared:,}"])
    print(f"Over {', '.join(TARGETS)}:")
    print_table(["", "kernels", "registers", "bytes spilled", "shared bytes a warp"], rows)


def main():
    resources()
    if cuda_stand_in.has_real_gpu():
        return print("Counting instructions needs the stand-in, and a real GPU is in use.")
    if reason := cuda_stand_in.obstacle():
        return print(reason)
    instructions(cuda_stand_in.install())
