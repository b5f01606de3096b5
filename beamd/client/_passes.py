"""Fetches passes from the machine's own box, into its wallet."""

from pathlib import Path

import trio

from beamd._errors import BeamError
from beamd.client._https import Https
from beamd.client._session import Session
from beamd.client._wallet import MAX_PASSES, changing_wallet, pin_of, read_wallet
from beamd.passes import Client, Pass, PassError
from beamd.wire._freebird import EXIT_AUDIENCE, MAX_PER_WORK


class PinnedClient(Client):
    """Call its methods with `trio.to_thread`. Each request has a connection of its own."""

    def __init__(self, https: Https, known_keys: dict[str, str] | None = None) -> None:
        super().__init__("", known_keys=known_keys)
        self._https = https

    def _send(self, method: str, url: str, headers: dict[str, str], body: bytes | None) -> tuple[int, bytes]:
        return trio.from_thread.run(self._https.request, method, url, headers, body)

    def lists_key_of(self, held: Pass) -> bool:
        """As of the last `get`. A pass under any other key will never be taken."""
        return pin_of(held) in self._listed


async def _fetch_some(directory: Path, session: Session, kind: str, count: int) -> None:
    wallet = await trio.to_thread.run_sync(read_wallet, directory)
    if len(wallet.passes) + count > MAX_PASSES:
        raise BeamError(f"the wallet holds at most {MAX_PASSES} passes; spend some first")
    client = PinnedClient(session.https, wallet.known_keys)
    version, audience = 4 if kind == "v4" else 5, EXIT_AUDIENCE if kind == "exit" else None

    async def get(headers: dict[str, str]) -> list[Pass]:
        token = headers["Authorization"].removeprefix("Bearer ")
        return await trio.to_thread.run_sync(
            lambda: client.get(count, version=version, audience=audience, session_token=token),
            abandon_on_cancel=True,
        )

    def keep() -> None:
        with changing_wallet(directory) as latest:
            dead = {each for each in wallet.passes if not client.lists_key_of(each)}
            latest.passes = [*(each for each in latest.passes if each not in dead), *passes]
            latest.known_keys |= wallet.known_keys

    passes = await session.authorised(get)
    with trio.CancelScope(shield=True):  # they are paid for
        await trio.to_thread.run_sync(keep)


async def fetch_passes(directory: Path, session: Session, kind: str, count: int) -> None:
    """In parts, each of which is kept though a later one fails."""
    for done in range(0, count, MAX_PER_WORK):
        try:
            await _fetch_some(directory, session, kind, min(count - done, MAX_PER_WORK))
        except PassError as error:
            if done:
                raise BeamError(f"got {done} of {count}, and then: {error}") from None
            raise
