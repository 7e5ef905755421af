"""Cutting a batch into chunks: for the host's threads, which GPUs may help, or for GPUs alone."""

import threading
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from .._coding.plan import Plan
from .._cuda.register_code import fewest_blocks, register_code
from .._cuda.stages import GpuStages, Turn
from .._work import Chunk, Control, NoDeviceMemory, backend_of, blocks_at_once
from .chunk_queue import ChunkQueue, GpuJob, Loan, is_worth_sharing
from .cost import may_take_long
from .cpu import CpuStages, chunk_size, lanes_of
from .paces import CHUNKS_AT_A_GPU, kind_of
from .stages import run_stages
from .workers import run_chunks
from .workspace import Workspace

if TYPE_CHECKING:
    from .._cuda.backend import CudaBackend
    from .._cuda.device import Gpu
    from .._cuda.register_cache import RegisterKernels
    from .selection import Engine


def share_on_host(
    plan: Plan, whole: Chunk, control: Control, threads: int, job: GpuJob | None = None
) -> str:
    """Return the back end that has decoded the batch."""
    count, step = len(whole.received), chunk_size(plan, whole.received, threads)
    idle_threads, of_thread = threads // -(-count // step), threading.local()

    def work(blocks: range) -> None:
        control.check()
        chunk = whole.part(blocks)
        if idle_threads > 1:
            chunk = chunk._replace(threads=idle_threads)
        if hasattr(of_thread, "workspace") and of_thread.workspace.capacity >= len(blocks):
            of_thread.workspace.turn_to(chunk.received)
        else:
            of_thread.workspace = Workspace(plan, chunk.received)
        run_stages(CpuStages(plan, chunk, control, of_thread.workspace), plan.scheme, control)

    is_long = may_take_long(plan, min(step, count))
    if count <= step and not (job or is_long):
        # A queue would add a tenth to the time of the smallest such batch.
        work(range(count))
        return "cpu"
    queue = ChunkQueue(count, job)
    run_chunks(work, queue, step, threads, control, is_long)
    return backend_of(queue.backends)


def can_gpus_help(engine: "Engine", plan: Plan, blocks: int) -> bool:
    # A stage that has no CUDA kernel is nearly all of its decode's work.
    return is_worth_sharing(engine, blocks * plan.usual_work) and not plan.scheme.has_host_stage


def decode_job(engine: "Engine", plan: Plan, whole: Chunk) -> GpuJob | None:
    """For a batch in the host's memory."""
    if not can_gpus_help(engine, plan, len(whole.received)):
        return None
    turn = threading.Semaphore(engine.threads)

    def work(loan: Loan) -> None:
        from .._cuda.staging import Staging

        gpu, chunk, control = loan.gpu, whole.part(loan.lent), loan.control
        registers = _registers_for(gpu, plan, chunk, control, waits=True)
        staging = Staging(gpu, plan, chunk)
        with loan.reading():
            staging.copy_in()
        with gpu.memory_lock.held(control, alone=False):
            _decode_staged(gpu, plan, staging.chunk, control, turn, registers)
        with loan.delivering() as blocks:
            staging.copy_out(len(blocks))

    kind, most = kind_of(plan, whole.received.dtype), partial(_most_blocks, plan, whole)
    return GpuJob(engine, engine.threads, kind, work, most, lanes_of(plan))


def _most_blocks(plan: Plan, whole: Chunk, gpu: "Gpu", at_once: int) -> int:
    from .._cuda.splitting import most_blocks

    return most_blocks(plan, whole, gpu, at_once)


def share_on_gpus(
    cuda: "CudaBackend", plan: Plan, whole: Chunk, control: Control, engine: "Engine"
) -> None:
    """The GPUs decode every chunk, or an error is raised."""
    from .._cuda.splitting import split

    if engine.only_gpu:
        # This thread is one of several that feed that GPU.
        gpus, workers = [engine.only_gpu], 1
        step = _most_blocks(plan, whole, engine.only_gpu, CHUNKS_AT_A_GPU)
    else:
        gpus = cuda.gpus_for(whole.received, whole.result.bits)
        step, workers = split(plan, whole, gpus, engine.threads)
    count, turn = len(whole.received), threading.Semaphore(engine.threads)

    def on_gpu(chunk: Chunk, alone: bool) -> None:
        with cuda.least_busy(gpus) as gpu, gpu.memory_lock.held(control, alone):
            registers = _registers_for(gpu, plan, chunk, control, engine.waits_for_compiles)
            decode_on_gpu(gpu, plan, chunk, control, turn, registers)

    def work(blocks: range) -> None:
        control.check()
        with suppress(NoDeviceMemory):
            return on_gpu(whole.part(blocks), alone=False)
        # Other chunks keep their memory during the host's searches, so wait for them to end.
        on_gpu(whole.part(blocks), alone=True)

    # A launch is always short, and the host's searches take only some blocks at a time.
    is_long = may_take_long(plan, min(step, count, blocks_at_once(plan)))
    try:
        run_chunks(work, ChunkQueue(count), step, workers, control, is_long)
    finally:
        for gpu in gpus:
            gpu.tidy()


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
        if count == 1:
            raise NoDeviceMemory(f"{error} for even one block") from None
    finally:
        stages.release()
    for half in (range(count // 2), range(count // 2, count)):
        _decode_staged(gpu, plan, chunk.part(half), control, turn, registers)


def _registers_for(
    gpu: "Gpu", plan: Plan, chunk: Chunk, control: Control, waits: bool
) -> "RegisterKernels | None":
    code = register_code(plan, chunk.received.dtype)
    if code is None or len(chunk.received) < fewest_blocks(gpu.multiprocessors):
        return None
    try:
        return gpu.register_cache.get(code, waits, control)
    except NoDeviceMemory:
        # Their self-check did not fit, but a few blocks at a time still may.
        return None
