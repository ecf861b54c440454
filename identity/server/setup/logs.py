"""One stream of logs on stderr, for our own events and the libraries', with secrets redacted."""

import logging
import os
import re
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Any, TextIO

import structlog
from structlog.typing import Processor

from identity.server.primitives import token_format
from identity.server.primitives.config import Settings

_URL_PASSWORD = re.compile(r"""(://[^\s:/@"\\]*:)[^\s/@"\\]+@""")


class _Logger:
    """Writes our own events to the handler's stream. The logging module's records would cost every call."""

    def __init__(self, handler: "logging.StreamHandler[TextIO]", name: str = "identity") -> None:
        self._handler, self.name = handler, name

    def _write(self, line: str) -> None:
        self._handler.acquire()
        try:
            with suppress(OSError, ValueError):  # A log that cannot be written must not fail a call.
                self._handler.stream.write(f"{line}\n")
                self._handler.stream.flush()
        finally:
            self._handler.release()

    debug = info = warning = error = critical = _write


def _redacted(_logger: object, _level: str, line: Any) -> str:
    """Runs on the finished line, so that it covers every field, nested value and traceback."""
    return _URL_PASSWORD.sub(r"\1[redacted]@", token_format.redacted(line))


def configure_logs(settings: Settings) -> None:
    terminal = sys.stderr.isatty()
    renderer: Processor = structlog.processors.JSONRenderer()
    if settings.log_format == "console" or (settings.log_format == "auto" and terminal):
        renderer = structlog.dev.ConsoleRenderer(
            colors=terminal, exception_formatter=structlog.dev.plain_traceback
        )
    fields: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.stdlib.add_logger_name,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        lambda _logger, _level, event: {**event, "process": os.getpid()},
        # Python's plain traceback, which shows no local variables.
        structlog.processors.format_exc_info,
    ]
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    handler, formatter = logging.StreamHandler(sys.stderr), structlog.stdlib.ProcessorFormatter
    structlog.configure(
        processors=[*fields, renderer, _redacted],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=partial(_Logger, handler),
        cache_logger_on_first_use=True,
    )
    handler.setFormatter(
        formatter(
            foreign_pre_chain=fields, processors=[formatter.remove_processors_meta, renderer, _redacted]
        )
    )
    logging.basicConfig(handlers=[handler], level=level, force=True)
    # Below WARNING, these loggers write out statements and their parameters.
    for library in ("alembic", "psycopg", "sqlalchemy"):
        logging.getLogger(library).setLevel(max(level, logging.WARNING))
    logging.captureWarnings(True)

    log = structlog.get_logger(__name__)
    sys.excepthook = lambda _type, error, _traceback: log.error("uncaught error", exc_info=error)
    threading.excepthook = lambda hook: log.error("uncaught error in a thread", exc_info=hook.exc_value)
