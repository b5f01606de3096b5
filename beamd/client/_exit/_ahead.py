"""Fetches exit passes at odd times, so that the moment of a fetch says nothing of when a seat is taken."""

import contextlib
import secrets
import time
from pathlib import Path

import trio

from beamd._errors import BeamError
from beamd.client._enrolment import open_session
from beamd.client._exit._files import folder_of
from beamd.client._passes import fetch_passes
from beamd.client._wallet import kind_of, read_wallet

PAUSE_SECONDS = (60, 3600)
_LEAST_LIFE = 2 * PAUSE_SECONDS[1]


def _needs_one(directory: Path) -> bool:
    """Only a machine that has used an exit does: a member's machines share a few passes a day."""
    return folder_of(directory).exists() and not any(
        kind_of(each) == "exit" and (each.expires_at or 0) > time.time() + _LEAST_LIFE
        for each in read_wallet(directory).passes
    )


async def keep_a_pass_ahead(directory: Path) -> None:
    while True:
        await trio.sleep(secrets.SystemRandom().uniform(*PAUSE_SECONDS))
        with contextlib.suppress(BeamError, OSError):  # `beam exit` says why, should it come to need one
            if await trio.to_thread.run_sync(_needs_one, directory):
                await fetch_passes(directory, open_session(directory), "exit", 1)
