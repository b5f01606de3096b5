"""Runs a user's command, within limits on its time and its output."""

import contextlib
import os
import signal
import subprocess

import trio

from beamd._errors import BeamError
from beamd._text import printable

_KEPT_OF_ERRORS = 4096
_OUR_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC")


async def output_of(command: str, seconds: float, max_size: int) -> bytes:
    """The standard output of a command that succeeds. Its whole process group has ended by the return."""
    output, errors = bytearray(), bytearray()
    try:
        process = await trio.lowlevel.open_process(
            ["/bin/sh", "-c", command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            cwd="/",
            env={name: value for name, value in os.environ.items() if name not in _OUR_VARIABLES},
            start_new_session=True,
        )
    except OSError as error:
        raise BeamError(f"it cannot be started: {error.strerror}") from None
    assert process.stdout
    assert process.stderr

    async def read_errors(stream: trio.abc.ReceiveStream) -> None:
        async for chunk in stream:
            errors[:] = (errors + chunk)[-_KEPT_OF_ERRORS:]

    try:
        with trio.move_on_after(seconds) as patience:
            async with process.stdout, process.stderr, trio.open_nursery() as nursery:
                nursery.start_soon(read_errors, process.stderr)
                async for chunk in process.stdout:
                    output += chunk
                    if len(output) > max_size:
                        patience.cancel()
                await process.wait()
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        with trio.move_on_after(1, shield=True):  # one that is stuck in the kernel cannot be killed
            await process.wait()
    if len(output) > max_size:
        raise BeamError(f"it printed over {max_size >> 10} KiB")
    if patience.cancelled_caught:
        raise BeamError(f"it took over {seconds:g} s")
    if status := process.returncode:
        last_line = printable(errors.decode(errors="replace").strip().rpartition("\n")[2][-200:])
        ending = f"status {status}" if status > 0 else f"signal {-status}"
        raise BeamError(f"it ended with {ending}{f' ({last_line})' if last_line else ''}")
    return bytes(output)
