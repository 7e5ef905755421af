"""The way of a request: limits → parse → queue → answer, under one deadline."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from numpy.typing import NDArray
from starlette.requests import Request
from starlette.responses import Response

from tailbite._hosting import Batch, Decoded, Host, Run, Task, compile_everything, describe_machine

from . import limits, wire
from .batching import Batcher
from .logs import log
from .metrics import Metrics
from .problems import Problem, unavailable
from .settings import Settings

_T = TypeVar("_T")

# Work on fewer bytes than this is over sooner than a thread could take it up.
_INLINE_BYTES = 1 << 14


class Warm(NamedTuple):
    host: Host
    batcher: Batcher


class _Call(NamedTuple):
    task: Task
    values: NDArray[Any]
    formats: wire.Formats
    share: limits.Share
    deadline: float


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.metrics = settings, Metrics()
        self.threads = settings.threads or describe_machine().cores
        self.warm: Future[Warm] = Future()
        self._budget = limits.Budget(settings.max_queue_bytes)
        self.metrics.queue_bytes.set_function(lambda: self._budget.used)
        self._is_precompiled = settings.compile == "at-start"
        # One thread for large JSON bodies bounds the memory of their parse trees.
        self._parser = ThreadPoolExecutor(1, "parse")
        self._helpers = ThreadPoolExecutor(4, "help")

    def start(self) -> None:
        """Warm up in the background, so that probes are answered during a first compile."""
        self.warm.set_running_or_notify_cancel()
        threading.Thread(target=self._warm_up, name="warm-up", daemon=True).start()

    def _warm_up(self) -> None:
        try:
            if self._is_precompiled:
                compile_everything()
            host = Host(self.settings.backend, self.settings.devices)
        except Exception as error:
            log.error("cannot start: %s", error)
            self.warm.set_exception(error)
        else:
            patience = self.settings.max_seconds / 10
            batcher = Batcher(self.threads, host.backend, patience, self.metrics)
            self.warm.set_result(Warm(host, batcher))
            log.info("ready", extra={"fields": {"backend": host.backend}})

    def stop(self) -> None:
        if self.warm.done() and not self.warm.exception():
            self.warm.result().batcher.close()
        for pool in (self._parser, self._helpers):
            pool.shutdown(wait=False, cancel_futures=True)

    @property
    def failure(self) -> str | None:
        """Why this process can never decode again, if that is so."""
        if not self.warm.done():
            return None
        error = self.warm.exception()
        return str(error) if error else self.warm.result().host.failure

    async def decode(self, request: Request) -> Response:
        with limits.Share(self._budget) as share:
            call = await self._read(request, "llrs", share)
            batch = self.warm.result().host.plan(call.task, call.values)
            limits.check_trellis(call.task, batch.block_bits, self.settings)
            size = self._reserve(call, batch.block_bits)
            rows, _ = await self._do(batch.values_to_check <= _INLINE_BYTES, batch.check)
            request.state.log |= {"code": str(call.task.code), "blocks": len(rows)}
            if len(rows):
                parts = await self._queue(request, call, batch, rows)
            else:
                parts = [Run().decode(batch, rows)]
            is_quick = size <= _INLINE_BYTES
            return await self._do(is_quick, wire.render_result, parts, batch.leading, call.formats)

    async def encode(self, request: Request) -> Response:
        with limits.Share(self._budget) as share:
            call = await self._read(request, "bits", share)
            task, values, as_json = call.task, call.values, call.formats.json_out
            size = self._reserve(call, task.encoded_bits(values)) + task.code.states
            # A compile on the event loop would hold up the probes.
            is_quick = size <= _INLINE_BYTES and self._is_precompiled
            return await self._do(is_quick, lambda: wire.render_coded(task.encode(values), as_json))

    def _reserve(self, call: _Call, bits: int) -> int:
        leading = call.values.shape[:-1]
        size = limits.result_bytes(leading, bits, call.formats.json_out, self.settings)
        # Numbers from JSON take more room than their text.
        call.share.grow(size + call.values.nbytes * call.values.flags.owndata)
        return size

    async def _do(self, is_quick: bool, work: Callable[..., _T], *arguments: Any) -> _T:
        if is_quick:
            return work(*arguments)
        return await asyncio.wrap_future(self._helpers.submit(work, *arguments))

    async def _read(self, request: Request, field: str, share: limits.Share) -> _Call:
        settings, formats, body = self.settings, wire.formats_of(request), None
        deadline = asyncio.get_running_loop().time() + settings.max_seconds
        try:
            async with asyncio.timeout_at(deadline):
                body = await limits.read_body(request, formats.json_in, settings, share)
                query = request.scope["query_string"]
                arguments = body, query, formats, field, settings.max_json_depth
                if formats.json_in and len(body) > _INLINE_BYTES:
                    parsed = await asyncio.wrap_future(self._parser.submit(wire.parse, *arguments))
                else:
                    parsed = wire.parse(*arguments)
                limits.check_options(parsed[0], settings)
                if not self.warm.done():
                    await asyncio.wrap_future(self.warm)
        except TimeoutError:
            if body is None:
                raise Problem(408, f"the body took over {settings.max_seconds:g} s") from None
            raise unavailable("the server is busy or still warming up: retry") from None
        if failure := self.failure:
            raise unavailable(failure)
        return _Call(*parsed, formats, share, deadline)

    async def _queue(
        self, request: Request, call: _Call, batch: Batch, rows: NDArray[Any]
    ) -> list[Decoded]:
        lane, job = self.warm.result().batcher.submit(batch, rows)
        # After the body, the only message that can still come is the disconnect.
        gone = asyncio.ensure_future(request.receive())
        timeout = call.deadline - asyncio.get_running_loop().time()
        either: list[asyncio.Future[Any]] = [job.answer, gone]
        try:
            with self.metrics.queue_depth.track_inprogress():
                await asyncio.wait(either, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            if job.answer.done():
                return job.answer.result()
            if gone.done():
                raise limits.caller_gone()
            raise self._out_of_time(lane.drop(job))
        finally:
            gone.cancel()
            if job.answer.cancel() or job.answer.exception():
                lane.drop(job)

    def _out_of_time(self, decoded_for: float) -> Problem:
        """A retry helps only where the time went on waiting."""
        limit = self.settings.max_seconds
        if decoded_for < limit / 2:
            return unavailable(f"the request waited in the queue until max_seconds={limit:g}")
        return Problem(
            422,
            f"decoding was stopped at this server's max_seconds of {limit:g}: send fewer blocks "
            f"at a time. Noise is the slowest input, most of all with a large K or list_size",
        )
