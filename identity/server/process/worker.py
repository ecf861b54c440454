"""A worker process: serves gRPC and HTTP until SIGTERM, or until its supervisor has gone."""

import ctypes
import gc
import json
import os
import select
import signal
import socket
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NoReturn

from identity.server.primitives import loading
from identity.server.primitives.startup import StartupError
from identity.server.process import DRAIN_SECONDS, EXIT_SECONDS, HEARTBEAT, READY, STOP_SIGNALS

with loading.quickly():
    from identity.server.primitives.config import Settings
    from identity.server.process.app import App
    from identity.server.setup.logs import configure_logs
    from identity.server.transport.http.server import HttpServer

# The worker's name in `top` and `pgrep`. A fork has its supervisor's command line.
NAME = "identity-worker"
_M_ARENA_MAX, _M_MMAP_THRESHOLD, _M_TRIM_THRESHOLD = -8, -3, -1  # From malloc.h.


def run(channel: socket.socket) -> NoReturn:
    status = 1
    try:
        _set_up_process()
        status = _serve(channel)
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        # A fork must never return to the supervisor's code, nor wait for a thread that is stuck on a store.
        os._exit(status)


def _set_up_process() -> None:
    os.setsid()  # Ctrl-C is for the supervisor, which stops things in order.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    with suppress(OSError):
        Path("/proc/self/comm").write_text(NAME)
    _tune_malloc()


def _tune_malloc() -> None:
    """Keeps glibc from holding on to freed memory, unless the operator has set its variables."""
    if not hasattr(libc := ctypes.CDLL(None), "mallopt"):
        return
    if "MALLOC_ARENA_MAX" not in os.environ:  # It would keep an arena for each of many threads.
        libc.mallopt(_M_ARENA_MAX, 1)
    if "MALLOC_MMAP_THRESHOLD_" not in os.environ:  # It would keep each hash table that the cache outgrows.
        libc.mallopt(_M_MMAP_THRESHOLD, 1 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 << 20)


def _serve(channel: socket.socket) -> int:
    # Settings come over the channel: in arguments, any user could read the passwords.
    _, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
    with channel.makefile("rb") as lines:
        settings_json = lines.readline()
    if not settings_json:
        return 0
    settings = Settings(**json.loads(settings_json))
    configure_logs(settings)

    try:
        app = App(settings)
        app.start(settings.listen)
    except StartupError as error:
        _report(channel, str(error))
        return 1
    gc.freeze()  # A full collection would otherwise walk every module, with all calls waiting.
    gc.set_threshold(10_000, 10)  # Calls in flight would otherwise be walked again and again.
    # From here both ways of stopping look the same: the channel reads as closed.
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: channel.shutdown(socket.SHUT_RD))
    http = HttpServer(
        app.http, socket.socket(fileno=descriptors[0]), app.certificates, settings.http_idle_seconds
    )

    while not app.ready() and not select.select([channel], [], [], 0.01)[0]:
        pass
    if app.ready():
        _report(channel, READY)
    # Any thread may receive a signal, but only this thread runs the handler, so it must wake up regularly.
    for tick in count(1):
        if select.select([channel], [], [], 0.2)[0]:
            break
        if tick % 5 == 0:
            _report(channel, HEARTBEAT)

    signal.alarm(EXIT_SECONDS)  # Ends a drain that hangs, even with no supervisor left to do it.
    app.stop(DRAIN_SECONDS)
    http.stop(EXIT_SECONDS - DRAIN_SECONDS)
    return 0


def _report(channel: socket.socket, line: str) -> None:
    # A supervisor that is stopped reads nothing, and a full channel must not block the worker.
    with suppress(ConnectionError, BlockingIOError):
        channel.sendall(line.encode() + b"\n", socket.MSG_DONTWAIT)


if __name__ == "__main__":
    run(socket.socket(fileno=int(sys.argv[1])))
