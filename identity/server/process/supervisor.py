"""Starts, replaces and stops the workers.

A worker is a new interpreter, not a fork, so no gRPC object or thread is ever inherited. It is tied to the
supervisor by a socket pair, and stops when that closes: that is how it learns of a kill -9.
This file imports only the standard library, so that the first worker starts before anything slow is loaded.
"""

import logging
import os
import selectors
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from identity.server.process import EXIT_SECONDS, METRICS_FOLDER, READY
from identity.server.startup import StartupError

log = logging.getLogger(__name__)

START_SECONDS = 60


class _Worker:
    def __init__(self, metrics: str) -> None:
        self._metrics = metrics
        self.channel, theirs = socket.socketpair()
        ours = {"PYTHONPATH": os.pathsep.join(sys.path), METRICS_FOLDER: metrics}
        with theirs:
            self.process = subprocess.Popen(
                # With our own search path and not the current folder, it runs the same code as we do.
                [sys.executable, "-P", "-m", "identity.server.process.worker", str(theirs.fileno())],
                # glibc would keep freed memory apart for each of many threads.
                env={"MALLOC_ARENA_MAX": "1"} | os.environ | ours,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the supervisor, which stops things in order.
            )

    def instruct(self, orders: str, http: socket.socket) -> None:
        # A worker that has died is noticed when its channel is next read.
        with suppress(ConnectionError):
            socket.send_fds(self.channel, [b"\n"], [http.fileno()])
            self.channel.sendall(orders.encode() + b"\n")

    def report(self) -> str:
        """The worker's next line, which is empty if it has gone."""
        with suppress(ConnectionError), self.channel.makefile("rb", buffering=0) as lines:
            return lines.readline().decode().strip()
        return ""

    def end(self, deadline: float) -> int:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(0, deadline - time.monotonic()))
        self.process.kill()
        self.channel.close()
        status = self.process.wait()
        # Its counts stay in the sums. Its gauges must go.
        for file in Path(self._metrics).glob(f"gauge_live*_{self.process.pid}.db"):
            file.unlink()
        return status


class Supervisor:
    """Within its `with` block, the first SIGTERM or Ctrl-C unwinds the block, and the command succeeds."""

    def __init__(self) -> None:
        self._workers: list[_Worker] = []
        self._stopping = False
        memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        self._metrics = tempfile.TemporaryDirectory(prefix="identity-metrics-", dir=memory)

    def __enter__(self) -> Self:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)
        self.grow(1)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        self.stop()
        self._metrics.cleanup()
        return kind is KeyboardInterrupt

    def _on_signal(self, *_: object) -> None:
        # A second signal must not cut the clean-up short, which is bounded anyway.
        if not self._stopping:
            self._stopping = True
            raise KeyboardInterrupt

    def grow(self, count: int) -> None:
        """Starts workers, which load their code and then wait for `start`."""
        while len(self._workers) < count:
            self._workers.append(_Worker(self._metrics.name))

    def start(self, orders: str, http: socket.socket) -> None:
        """Gives every worker its settings and the HTTP socket, and returns when all take calls."""
        self._orders, self._http = orders, http
        for worker in self._workers:
            worker.instruct(orders, http)
        waiting = list(self._workers)
        while waiting:
            reporting = _readable(waiting, START_SECONDS)
            if not reporting:
                raise StartupError(
                    f"a worker was not ready in {START_SECONDS} s. Check the stores and the log"
                )
            for worker in reporting:
                if (report := worker.report()) != READY:
                    raise StartupError(report or "a worker ended before it was ready. The log says why")
                waiting.remove(worker)

    def watch(self, seconds: float) -> None:
        """Waits, then replaces the workers that died. The wait keeps one that cannot start from spinning."""
        time.sleep(seconds)
        if self._stopping:  # The signal came where Python discards exceptions, such as in a finalizer.
            raise KeyboardInterrupt
        for worker in _readable(self._workers, 0):
            report = worker.report()
            if report == READY:
                log.info("worker %d is ready", worker.process.pid)
                continue
            status = worker.end(time.monotonic() + 1)
            log.error(
                "replacing worker %d: %s", worker.process.pid, report or f"it ended with status {status}"
            )
            replacement = self._workers[self._workers.index(worker)] = _Worker(self._metrics.name)
            replacement.instruct(self._orders, self._http)

    def stop(self) -> None:
        """Lets every worker drain, and kills any that overstays."""
        self._stopping = True
        for worker in self._workers:
            worker.process.terminate()
        deadline = time.monotonic() + EXIT_SECONDS
        while self._workers:
            self._workers.pop().end(deadline)


def _readable(workers: list[_Worker], seconds: float) -> list[_Worker]:
    with selectors.DefaultSelector() as selector:
        for worker in workers:
            selector.register(worker.channel, selectors.EVENT_READ, worker)
        return [key.data for key, _ in selector.select(seconds)]
