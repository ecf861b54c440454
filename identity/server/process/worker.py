"""A worker process: serves gRPC and HTTP until SIGTERM, or until its supervisor has gone."""

import gc
import json
import os
import select
import signal
import socket
import sys
from contextlib import suppress

from identity.server import loading
from identity.server.process import DRAIN_SECONDS, EXIT_SECONDS, READY
from identity.server.startup import StartupError


def main(channel: socket.socket) -> int:
    with loading.quickly():
        from identity.server.app import App
        from identity.server.config import Settings
        from identity.server.http.server import HttpServer
        from identity.server.logs import configure_logs

    # Settings come over the channel: in arguments, any user could read the passwords.
    _, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
    with channel.makefile("rb") as lines:
        orders = lines.readline()
    if not orders:
        return 0
    settings = Settings(**json.loads(orders))
    configure_logs(settings)

    try:
        app = App(settings)
        app.start(settings.listen)
    except StartupError as error:
        _report(channel, str(error))
        return 1
    gc.freeze()  # A full collection would otherwise walk every module, with all calls waiting.
    gc.set_threshold(10_000)  # Calls in flight would otherwise be walked again and again.
    # From here both ways of stopping look the same: the channel reads as closed.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: channel.shutdown(socket.SHUT_RD))
    http = HttpServer(app.http, socket.socket(fileno=descriptors[0]), app.certificates)

    while not app.ready() and not select.select([channel], [], [], 0.01)[0]:
        pass
    if app.ready():
        _report(channel, READY)
    select.select([channel], [], [])

    signal.alarm(EXIT_SECONDS)  # Ends a drain that hangs, even with no supervisor left to do it.
    app.stop(DRAIN_SECONDS)
    http.stop(EXIT_SECONDS - DRAIN_SECONDS)
    return 0


def _report(channel: socket.socket, line: str) -> None:
    with suppress(ConnectionError):
        channel.sendall(line.encode() + b"\n")


if __name__ == "__main__":
    status = 1
    try:
        status = main(socket.socket(fileno=int(sys.argv[1])))
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
    # A thread that is stuck on a store must not keep the process alive.
    os._exit(status)
