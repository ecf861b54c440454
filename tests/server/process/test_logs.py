import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.server.process.served import environment

PROGRAM = """
import logging, sys, threading, structlog
from identity.server.primitives.config import load_settings
from identity.server.setup.logs import configure_logs

def fail():
    password = "hunter" + "2"
    raise ValueError(f"bad token {secret}")

secret = "kpat_1a_" + "s3cret" * 6
configure_logs(load_settings())
structlog.contextvars.bind_contextvars(request_id="r1")
structlog.get_logger().debug("too quiet")
structlog.get_logger().info("ours", nested={"tokens": [secret]}, text="two\\nlines")
logging.getLogger("library").warning("theirs %s", "redis://:hunter" + "2@cache/0")
thread = threading.Thread(target=fail)
thread.start()
thread.join()
fail()
"""


def log_of(**env):
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.run(command, env=environment(env), capture_output=True, text=True).stderr


def test_off_a_terminal_every_event_is_a_line_of_json_with_its_request_id():
    ours, theirs, in_thread, uncaught = map(json.loads, log_of().splitlines())
    assert ours.items() >= {"event": "ours", "level": "info", "request_id": "r1"}.items()
    assert theirs.items() >= {"logger": "library", "level": "warning", "request_id": "r1"}.items()
    assert "in fail\n" in in_thread["exception"]
    assert "in fail\n" in uncaught["exception"]


@pytest.mark.parametrize("log_format", ["json", "console"])
def test_no_token_password_or_local_variable_is_logged(log_format):
    log = log_of(IDENTITY_LOG_FORMAT=log_format)
    assert log.count("[redacted]") == 4
    assert "redis://:[redacted]@cache/0" in log
    assert "s3cret" not in log
    assert "hunter2" not in log


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full")
def test_a_log_that_cannot_be_written_fails_nothing():
    program = PROGRAM.partition("thread = ")[0] + "print('went on')"
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [sys.executable, "-c", program], env=environment(), stdout=subprocess.PIPE, stderr=full, text=True
        )
    assert done.stdout == "went on\n"
