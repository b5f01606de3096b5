"""Calls the running daemon."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from beamd._errors import BeamError
from beamd._settings._load import DEFAULT_PATH, state_directory
from beamd.cli._options import chosen_config
from beamd.host._command_call import NotRunningError, send_command
from beamd.host._directory import DirectoryBusyError, belongs_to_the_service, locked
from beamd.wire._admin import GetStatus, Request
from beamd.wire._reports import StatusReport

_T = TypeVar("_T")


def call(request: Request, result: type[_T]) -> _T:
    patience = 10 if isinstance(request, GetStatus) else 130
    return send_command(
        state_directory(), request, result, program="beamd", start="beamd serve", patience=patience
    )


def status_if_running() -> StatusReport | None:
    try:
        return call(GetStatus(), StatusReport)
    except NotRunningError:
        return None


def comes_back(has_restarted: Callable[[], object]) -> bool:
    """Wait for a daemon that is restarting by itself."""
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        with contextlib.suppress(BeamError):
            if has_restarted():
                return True
        time.sleep(0.1)
    return False


def config_in_use(status: StatusReport | None) -> Path | None:
    """The settings file that was asked for, or else the running daemon's."""
    if (chosen := chosen_config()) or not status or status.config in (None, str(DEFAULT_PATH)):
        return chosen
    # Root must not read or replace a file merely because an unprivileged service names it.
    if belongs_to_the_service(state_directory()):
        raise BeamError(
            f"beamd says that its settings are in {status.config!r}; if so, pass that with --config"
        )
    return Path(str(status.config))


@contextlib.contextmanager
def daemon_or_lock() -> Iterator[StatusReport | None]:
    """The running daemon's status; or None, and no daemon can start until the block ends."""
    deadline = time.monotonic() + 30
    with contextlib.ExitStack() as held:
        while not (status := status_if_running()):
            try:
                held.enter_context(locked(state_directory()))
                break
            except DirectoryBusyError:  # it is starting or stopping
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)
        yield status
