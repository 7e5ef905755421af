"""Cutting a batch into chunks for the host's threads, or for GPUs."""

import threading
from typing import TYPE_CHECKING

from .._coding.plan import Plan
from .._cuda.register_code import Compiling, fewest_blocks, register_code
from .._cuda.stages import GpuStages, Turn
from .._errors import BackendError
from .._work import Chunk, Control, NoDeviceMemory, blocks_at_once
from .cost import may_take_long
from .cpu import CpuBackend, CpuStages
from .stages import run_stages
from .workers import run_chunks
from .workspace import Workspace

if TYPE_CHECKING:
    from .._cuda.backend import CudaBackend
    from .._cuda.device import Gpu
    from .._cuda.register_cache import RegisterKernels


def share_on_cpu(plan: Plan, whole: Chunk, control: Control, threads: int) -> None:
    count, (step, workers) = len(whole.received), CpuBackend().split(plan, whole.received, threads)
    starts, of_thread = range(0, count, step), threading.local()

    def work(start: int) -> None:
        control.check()
        chunk = whole.part(start, step) if len(starts) > 1 else whole
        if 2 * len(starts) <= threads:
            chunk = chunk._replace(threads=threads // len(starts))
        # Only the last chunk is smaller than the others, so a thread's first workspace serves all.
        if hasattr(of_thread, "workspace"):
            of_thread.workspace.turn_to(chunk.received)
        else:
            of_thread.workspace = Workspace(plan, chunk.received)
        run_stages(CpuStages(plan, chunk, control, of_thread.workspace), plan.scheme, control)

    run_chunks(work, starts, workers, control, may_take_long(plan, min(step, count)))


def decode_on_gpu(
    gpu: "Gpu",
    plan: Plan,
    chunk: Chunk,
    control: Control,
    turn: Turn,
    registers: "RegisterKernels | None" = None,
) -> None:
    """Through pinned memory, where the chunk is in the host's."""
    from .._cuda.staging import Staging

    staging = Staging(gpu, plan, chunk)
    staging.copy_in()
    _decode_staged(gpu, plan, staging.chunk, control, turn, registers)
    staging.copy_out(len(chunk.received))


def _decode_staged(
    gpu: "Gpu",
    plan: Plan,
    chunk: Chunk,
    control: Control,
    turn: Turn,
    registers: "RegisterKernels | None",
) -> None:
    """Where memory runs out, each half of the chunk is tried in turn."""
    count, stages = len(chunk.received), GpuStages(gpu, plan, chunk, control, turn, registers)
    try:
        run_stages(stages, plan.scheme, control)
        return
    except NoDeviceMemory as error:
        stages.release()
        if count == 1:
            raise NoDeviceMemory(f"{error} for even one block") from None
    for half in (chunk.part(0, count // 2), chunk.part(count // 2, count)):
        _decode_staged(gpu, plan, half, control, turn, registers)


def _registers_for(
    gpu: "Gpu", plan: Plan, chunk: Chunk, control: Control, compiling: Compiling
) -> "RegisterKernels | None":
    code = register_code(plan, chunk.received.dtype)
    if code is None or len(chunk.received) < fewest_blocks(gpu.multiprocessors):
        return None
    try:
        return gpu.register_cache.get(code, compiling, control)
    except NoDeviceMemory:
        # Their self-check did not fit, but a few blocks at a time still may.
        return None


def share_on_gpus(
    cuda: "CudaBackend",
    plan: Plan,
    whole: Chunk,
    control: Control,
    threads: int,
    may_fall_back: bool,
    compiling: Compiling,
) -> bool:
    """Return whether the GPUs managed every chunk."""
    from .._cuda.splitting import split

    try:
        gpus = cuda.gpus_for(whole.received, whole.result.bits)
    except BackendError:
        if not may_fall_back:
            raise
        share_on_cpu(plan, whole, control, threads)
        return False
    count, (step, workers) = len(whole.received), split(plan, whole, gpus, threads)
    starts, turn, stayed = range(0, count, step), threading.Semaphore(threads), True

    def on_gpu(chunk: Chunk, alone: bool) -> None:
        with cuda.least_busy(gpus) as gpu, gpu.memory_lock.held(control, alone):
            registers = _registers_for(gpu, plan, chunk, control, compiling)
            decode_on_gpu(gpu, plan, chunk, control, turn, registers)

    def work(start: int) -> None:
        nonlocal stayed
        control.check()
        chunk = whole.part(start, step) if len(starts) > 1 else whole
        try:
            return on_gpu(chunk, alone=False)
        except BackendError as error:
            if not (may_fall_back or isinstance(error, NoDeviceMemory)):
                raise
        if not may_fall_back:
            # Other chunks keep their memory during the host's searches, so wait for them to end.
            return on_gpu(chunk, alone=True)
        stayed = False
        with turn:
            share_on_cpu(plan, chunk, control, max(threads // min(workers, len(starts)), 1))

    # A launch is always short, and the host's searches take only some blocks at a time.
    is_long = may_take_long(plan, min(step, count, blocks_at_once(plan)))
    try:
        run_chunks(work, starts, workers, control, is_long)
    finally:
        for gpu in gpus:
            gpu.tidy()
    return stayed
