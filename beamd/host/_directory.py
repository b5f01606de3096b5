"""The state directory, which one process at a time may change."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from beamd._errors import BeamError


class DirectoryBusyError(BeamError):
    pass


def _take_lock(descriptor: int) -> bool:
    with contextlib.suppress(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


@contextlib.contextmanager
def locked(directory: Path, program: str = "beamd", *, patience: float = 0) -> Iterator[None]:
    """Create the directory if need be, and hold it. The kernel frees the lock of a killed process, though
    only once any program that it was just starting has begun; `patience` is the seconds to wait for that."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise BeamError(
            f"cannot use the state directory {directory}: {error.strerror}; "
            f"run as root, or set {program.upper()}_STATE_DIR"
        ) from None
    try:
        until = time.monotonic() + patience
        while not _take_lock(descriptor):
            if time.monotonic() >= until:
                raise DirectoryBusyError(f"another {program} is using {directory}; stop it first")
            time.sleep(0.05)
        for draft in directory.glob(".draft-*"):
            draft.unlink()
        yield
    finally:
        os.close(descriptor)


def belongs_to_the_service(directory: Path) -> bool:
    """Whether we are root and the directory is a lesser user's, so that its content is not to be trusted."""
    return os.geteuid() == 0 and directory.exists() and directory.stat().st_uid != 0


@contextlib.contextmanager
def as_owner_of(directory: Path) -> Iterator[None]:
    """Have root act as the service's user, so that new files are that user's, and so that a link
    planted in the directory leads nowhere that the service could not go itself."""
    if not belongs_to_the_service(directory):
        yield
        return
    owner = directory.stat()
    group, groups = os.getegid(), os.getgroups()
    os.setgroups([])
    os.setegid(owner.st_gid)
    os.seteuid(owner.st_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(groups)
