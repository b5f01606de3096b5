"""The failures that are shown to a person as they are."""

from collections.abc import Iterator
from contextlib import contextmanager


class BeamError(Exception):
    """Its text is a single line: the cause, then the remedy."""


class RefusedError(BeamError):
    """The asker's own fault, in words that a stranger may read. `code` is one of Wavry's.

    Any other BeamError may name the box's files, and goes only to its operator.
    """

    def __init__(self, message: str, code: str = "invalid_request", **details: object) -> None:
        super().__init__(message)
        self.code, self.details = code, details


def cause_of(message: object) -> str:
    """A BeamError's text without its remedy."""
    return str(message).partition(";")[0]


@contextmanager
def ungrouped() -> Iterator[None]:
    """Raise a BeamError from inside nurseries by itself, unless a real bug came with it."""
    try:
        yield
    except BaseExceptionGroup as group:
        first, others = group.split(BeamError)
        if first is None or others is not None:
            raise
        error: BaseException = first
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from None
