"""An error that is kept as a value must not keep its call alive.

A traceback holds the call's frames, and they hold the error, so only the collector would free them. gRPC
counts a call against its connection until it is freed, and past the limit refuses every new one.
"""

from typing import TypeVar

Error = TypeVar("Error", bound=BaseException)


def without_tracebacks(error: Error) -> Error:
    """The same error. Those that led to it lose theirs too."""
    link: BaseException | None = error
    while link is not None and link.__traceback__ is not None:
        link.__traceback__ = None
        link = link.__cause__ or link.__context__
    return error
