"""A minimal thread pool for gRPC calls.

For every call, ThreadPoolExecutor creates a Future, with its lock and condition, and updates a semaphore.
That costs as much as a cached check does. gRPC only needs to be told when a call has ended.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from queue import SimpleQueue
from time import monotonic

import structlog

log = structlog.get_logger(__name__)


class _Call:
    __slots__ = ("_arrivals", "_callback", "arguments", "function")

    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self.function, self.arguments, self._arrivals = function, arguments, count()

    def add_done_callback(self, callback: Callable[[object], object]) -> None:
        self._callback = callback
        self.arrive()

    def arrive(self) -> None:
        """Runs the callback once the call has ended and the callback is set, which happen in either order."""
        if next(self._arrivals):
            self._callback(self)


class CallThreads:
    """Starts a thread when none is idle, up to `limit`. Only gRPC's one dispatch thread submits."""

    def __init__(self, limit: int) -> None:
        self._limit, self._started = limit, 0
        self._calls: SimpleQueue[_Call | None] = SimpleQueue()
        self._idle: deque[None] = deque(maxlen=limit)
        self._submitted = 0
        self._samples: deque[tuple[int, float]] = deque()  # How many calls had been submitted, and when.

    def submit(self, function: Callable[..., object], *arguments: object) -> _Call:
        self._calls.put(call := _Call(function, arguments))
        self._submitted += 1
        if self._idle:
            self._idle.pop()
        elif self._started < self._limit:
            self._started += 1
            threading.Thread(target=self._work, name="rpc", daemon=True).start()
        return call

    def sample_wait(self) -> float:
        """Returns how long the oldest queued call has waited, from the first sample that saw it.

        One thread calls this regularly, which spares each call a reading of the clock.
        """
        now, submitted, samples = monotonic(), self._submitted, self._samples
        begun = submitted - self._calls.qsize()
        if not samples or samples[-1][0] < submitted:
            samples.append((submitted, now))
        while samples and samples[0][0] <= begun:
            samples.popleft()
        return now - samples[0][1] if samples else 0

    def close(self) -> None:
        for _ in range(self._started):
            self._calls.put(None)

    def _work(self) -> None:
        _wake_without_preempting()
        while call := self._calls.get():
            try:
                call.function(*call.arguments)
            except Exception:
                log.exception("a call failed outside its handler")
            call.arrive()
            del call  # Otherwise an idle thread would keep its last request in memory.
            self._idle.append(None)


def _wake_without_preempting() -> None:
    """Gives this thread Linux's batch policy, unless the operator has chosen another. Its priority stays.

    A call's thread is usually woken by the thread that holds the interpreter's lock. On a busy core it would
    preempt that thread, only to wait for the lock.
    """
    if sys.platform == "linux":
        with suppress(OSError):  # A sandbox may refuse.
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
