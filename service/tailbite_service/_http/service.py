"""The way of a request: limits → parse → queue → answer, under one deadline."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from numpy.typing import NDArray

from tailbite._hosting import (
    Action,
    Batch,
    Host,
    Run,
    SearchTask,
    Task,
    Worked,
    compile_everything,
    describe_machine,
)

from .._json.array import count_of
from . import limits, rendering, wire
from .answer import Answer
from .batching import Batcher
from .logs import log
from .metrics import Metrics
from .problems import Problem, unavailable
from .queues import QueuedRequest
from .settings import Settings

_T = TypeVar("_T")

# Work on fewer bytes than this is over sooner than a thread could take it up.
_INLINE_BYTES = 1 << 14
_FORMAT_HEADERS = (b"content-type", b"content-encoding", b"accept")
# Watching for its caller or its deadline costs more than most small requests take to decode.
_UNWATCHED_SECONDS = 0.05


class Warm(NamedTuple):
    host: Host
    batcher: Batcher


class _Call(NamedTuple):
    task: Task
    values: NDArray[Any]
    formats: wire.Formats
    share: limits.Share
    deadline: float
    warm: Warm


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.metrics = settings, Metrics()
        self.threads = settings.threads or describe_machine().cores
        self.warm: Future[Warm] = Future()
        self._ready: Warm | None = None  # its result, to be read without taking its lock
        self._budget = limits.Budget(settings.max_queue_bytes)
        self.metrics.queue_bytes.set_function(lambda: self._budget.used)
        self._depth = 0
        self.metrics.queue_depth.set_function(lambda: self._depth)
        self._is_precompiled = settings.compile == "at-start"
        # Parsing holds the interpreter's lock, so more threads would only crowd the event loop.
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
            host = Host(self.settings.backend, self.settings.devices, self._is_precompiled)
        except Exception as error:
            log.error("cannot start: %s", error)
            self.warm.set_exception(error)
        else:
            patience = self.settings.max_seconds / 10
            batcher = Batcher(self.threads, patience, self.metrics)
            self._ready = Warm(host, batcher)
            self.warm.set_result(self._ready)
            log.info("ready", extra={"fields": {"backend": host.backend}})

    def stop(self) -> None:
        if self.warm.done() and not self.warm.exception():
            self.warm.result().batcher.close()
        for pool in (self._parser, self._helpers):
            pool.shutdown(wait=False, cancel_futures=True)

    @property
    def failure(self) -> str | None:
        """Why this process can never decode again, if that is so."""
        if self._ready:
            return self._ready.host.failure
        error = self.warm.exception() if self.warm.done() else None
        return str(error) if error else None

    async def serve(self, action: Action, caller: limits.Caller) -> None:
        """A request keeps its share of the queue until its answer has been read."""
        with limits.Share(self._budget) as share:
            call = await self._read(caller, action, share)
            answer = await (
                self._encode(call) if action == "encode" else self._decode(caller, call)
            )
            share.cover(answer.size)
            await answer.deliver(caller.send)

    async def _decode(self, caller: limits.Caller, call: _Call) -> Answer:
        """Blocks, or the regions of a blind search."""
        batch = call.warm.host.plan(call.task, call.values)
        limits.check_trellis(call.task, batch.steps, self.settings)
        size = self._reserve(call, batch.result_bits, batch.soft_values)
        rows, warnings = await self._do(batch.values_to_check <= _INLINE_BYTES, batch.check)
        caller.log.update(code=call.task.generators, blocks=len(rows))
        if len(rows):
            parts = await self._queue(caller, call, batch, rows)
        else:
            parts = [Run().decode(batch, rows)]
        warnings, is_quick = [*call.task.warnings, *warnings], size <= _INLINE_BYTES
        if isinstance(call.task, SearchTask):
            arguments = parts, call.task, call.formats.json_out, warnings
            return await self._do(is_quick, rendering.render_hits, *arguments)
        is_packed = call.task.option("packed")  # and then not to be packed again
        formats = call.formats._replace(packed=False) if is_packed else call.formats
        return await self._do(
            is_quick, rendering.render_result, parts, batch.leading, formats, warnings
        )

    async def _encode(self, call: _Call) -> Answer:
        task, values, as_json = call.task, call.values, call.formats.json_out
        size = self._reserve(call, task.encoded_bits(values)) + task.code.states
        # A compile on the event loop would hold up the probes.
        is_quick = size <= _INLINE_BYTES and self._is_precompiled
        return await self._do(
            is_quick, lambda: rendering.render_coded(task.encode(values), as_json, task.warnings)
        )

    def _reserve(self, call: _Call, bits: int, soft: int = 0) -> int:
        leading = call.values.shape[:-1]
        size = limits.result_bytes(leading, bits, soft, call.formats.json_out, self.settings)
        call.share.grow(size)
        return size

    async def _do(self, is_quick: bool, work: Callable[..., _T], *arguments: Any) -> _T:
        if is_quick:
            return work(*arguments)
        return await asyncio.wrap_future(self._helpers.submit(work, *arguments))

    async def _read(self, caller: limits.Caller, action: Action, share: limits.Share) -> _Call:
        settings, headers, body = self.settings, caller.headers, None
        formats = wire.formats_of(*(headers.get(name, b"") for name in _FORMAT_HEADERS))
        deadline = asyncio.get_running_loop().time() + settings.max_seconds
        try:
            async with asyncio.timeout_at(deadline):
                body = await limits.read_body(caller, formats.json_in, settings, share)
                arguments = body, caller.query, formats, action, settings.max_json_depth
                if len(body) > _INLINE_BYTES and wire.is_json(body, formats):
                    # Numbers take more room than their text.
                    share.grow(8 * await self._do(False, count_of, b",", body))
                    parsed = await asyncio.wrap_future(self._parser.submit(wire.parse, *arguments))
                else:
                    parsed = wire.parse(*arguments)
                limits.check_options(parsed[0], settings)
                warm = self._ready or await asyncio.wrap_future(self.warm)
        except TimeoutError:
            if body is None:
                late = f"the body took over {settings.max_seconds:g} s"
                raise Problem(408, late, limit="max_seconds") from None
            raise unavailable("the server is busy or still warming up: retry") from None
        if failure := self.failure:
            raise unavailable(failure)
        return _Call(*parsed, formats, share, deadline, warm)

    async def _queue(
        self, caller: limits.Caller, call: _Call, batch: Batch, rows: NDArray[Any]
    ) -> list[Worked]:
        request = call.warm.batcher.submit(batch, rows)
        loop = asyncio.get_running_loop()
        watchers: list[asyncio.Task[None]] = []
        timer = loop.call_later(
            _UNWATCHED_SECONDS,
            lambda: watchers.append(loop.create_task(self._watch(caller, call, request))),
        )
        self._depth += 1
        try:
            return await request.answer
        except BaseException:
            call.warm.batcher.drop(request)
            raise
        finally:
            self._depth -= 1
            timer.cancel()
            for watcher in watchers:
                watcher.cancel()

    async def _watch(self, caller: limits.Caller, call: _Call, request: QueuedRequest) -> None:
        try:
            async with asyncio.timeout_at(call.deadline):
                # After the body, the only message that can still come is the disconnect.
                await caller.receive()
            request.settle(limits.caller_gone())
        except TimeoutError:
            if not request.answer.done():
                request.settle(self._out_of_time(call.warm.batcher.drop(request)))

    def _out_of_time(self, decoded_for: float) -> Problem:
        """A retry helps only where the time went on waiting. With `limit`, fewer blocks would."""
        limit = self.settings.max_seconds
        members: dict[str, Any] = {"limit": "max_seconds"} if decoded_for > limit / 20 else {}
        if decoded_for < limit / 2:
            waited = f"the request waited in the queue until max_seconds={limit:g}"
            return unavailable(waited, **members)
        return Problem(
            422,
            f"decoding was stopped at this server's max_seconds of {limit:g}: send fewer blocks "
            f"at a time. Noise is the slowest input, most of all with a large K or list_size",
            **members,
        )
