"""A real S3 server that checks signatures, on loopback only."""

import json
import os
import secrets
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

from obstore.exceptions import BaseError
from obstore.store import S3Store

from tests.peers import installed

PORTS = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]


@contextmanager
def s3_server(folder, bucket):
    """Yields obstore's options. They name credentials and an endpoint, so that it looks for no others.

    For its first 15 s the server holds back writes, all but the first.
    """
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in PORTS]
        ports = {name: each.getsockname()[1] for name, each in zip(PORTS, listeners, strict=True)}
    key = {"accessKey": "tests", "secretKey": secrets.token_hex(16)}
    user = {"name": "tests", "credentials": [key], "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    flags = {
        **ports,
        "dir": folder,
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "master.peers": "none",
        "master.volumeSizeLimitMB": 8,
        "volume.minFreeSpace": "0",
        "s3": "true",
        "s3.config": folder / "s3.json",
        "s3.ip.bind": "127.0.0.1",
        "s3.port.iceberg": 0,
    }
    options = {
        "endpoint": f"http://127.0.0.1:{ports['s3.port']}",
        "region": "us-east-1",
        "access_key_id": key["accessKey"],
        "secret_access_key": key["secretKey"],
        "client_options": {"allow_http": True},
    }
    command = [installed("weed"), "server", *(f"-{k}={v}" for k, v in flags.items())]
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, start_new_session=True)
    try:
        once = {"max_retries": 0, "retry_timeout": timedelta(seconds=1)}
        store, deadline = S3Store(bucket, **options, retry_config=once), time.monotonic() + 90
        while not _takes_a_file(store):
            assert server.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()[-3000:]
            time.sleep(0.1)
        yield options
    finally:
        if server.poll() is None:
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()
        for port in ports.values():  # It keeps a socket file for some ports, outside its folder.
            for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                leftover.unlink(missing_ok=True)


def _takes_a_file(store):
    try:
        store.put("ready", b"x")
    except (BaseError, OSError):
        return False
    return True
