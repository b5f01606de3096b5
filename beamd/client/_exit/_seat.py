"""A seat's calls to the box. Its connections, keys and ids have nothing of the device's."""

import hashlib
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

import trio

from beamd._errors import BeamError, RefusedError, cause_of
from beamd._times import format_time
from beamd.client._enrolment import open_session
from beamd.client._exit import _files
from beamd.client._exit._files import HeldSeat
from beamd.client._https import Https
from beamd.client._passes import fetch_passes
from beamd.client._session import exchange
from beamd.client._wallet import changing_wallet, read_wallet
from beamd.passes import Pass, PassError
from beamd.wire import _bibeam
from beamd.wire._base64 import encode_bytes
from beamd.wire._keys import encode_key, generate_private_key, public_key_of
from beamd.wire._signing import sign, verify_key_of
from beamd.wire._ulids import format_ulid
from beamd.wire._wavry import Done

_log = logging.getLogger(__name__)

_T = TypeVar("_T")

LEAST_LIFE = 120
"""A seat with less than this left is given up for a new one."""


class Seat:
    def __init__(self, directory: Path, https: Https, *, resume: bool) -> None:
        """With `resume`, the stored seat comes before a new one."""
        self.https = https
        self.held: HeldSeat | None = None
        self._directory, self._folder, self._resume = directory, _files.folder_of(directory), resume
        self._proven_at = 0

    @property
    def box_time(self) -> float:
        return self.https.box_time()

    def _at(self) -> datetime:
        """By the box's clock, so that this machine's own error does not mark it."""
        return datetime.fromtimestamp(int(self.box_time), UTC)

    async def authorisation(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.held.token if self.held else ''}"}

    async def _post(self, path: str, body: object, result: type[_T]) -> _T:
        return await exchange(self.https, "POST", path, body, result, await self.authorisation())

    async def catalogue(self) -> _bibeam.Catalogue:
        return await exchange(self.https, "GET", _bibeam.EXITS_PATH, None, _bibeam.Catalogue, {})

    async def _spend(self, held: Pass) -> HeldSeat:
        """The seat's id and key come from the pass. So after a lost answer or a crash, showing it again is
        the same seat asking again, which the box does not take for a second spending."""
        secret = hashlib.sha512(b"beamd.seat.v1\0" + held.token.encode()).digest()
        peer_id, seed = format_ulid(secret[:16]), secret[32:]
        self._proven_at = max(int(self.box_time), self._proven_at + 1)
        key, at = public_key_of(generate_private_key()), format_time(self._proven_at)
        proof = encode_bytes(sign(seed, _bibeam.proof_message(self.https.root_key, peer_id, key, at)))
        identity_key = encode_bytes(verify_key_of(seed))
        request = _bibeam.Register(
            peer_id, "0.0.0.0:0", False, 0, at, identity_key, encode_key(key), proof, held.token
        )
        answer = await exchange(self.https, "POST", _bibeam.REGISTER_PATH, request, _bibeam.RegisterAck, {})
        token = bytes(answer.session_token).decode(errors="replace")
        if not (token.isascii() and token.isprintable()):
            raise BeamError("the box's token makes no sense; upgrade beam")
        return HeldSeat(peer_id, token, answer.expires_at.timestamp())

    def _discard(self, held: Pass) -> None:
        with changing_wallet(self._directory) as wallet:
            wallet.passes = [each for each in wallet.passes if each.token != held.token]

    async def _buy(self) -> HeldSeat | None:
        """With a pass from the wallet, which stays there until the box has judged it."""
        while held := (await trio.to_thread.run_sync(read_wallet, self._directory)).take("exit"):
            try:
                seat = await self._spend(held)
            except RefusedError as error:
                if not error.code.startswith("invite."):
                    raise
                seat = None
                _log.info("a pass in the wallet is of no use: %s", cause_of(error))
            with trio.CancelScope(shield=True):
                if seat:
                    await trio.to_thread.run_sync(_files.save_seat, self._folder, seat)
                await trio.to_thread.run_sync(self._discard, held)
            if seat:
                _log.info("spent a pass on a new seat")
                return seat
        return None

    async def take(self) -> None:
        """A new seat if a pass is at hand. Else the last one, before a pass that the box would see being
        fetched and then spent at once."""
        if self.held and self.held.expires_at - self.box_time > LEAST_LIFE:
            return
        stored = await trio.to_thread.run_sync(_files.read_seat, self._folder)
        stored = stored if stored and stored.expires_at - self.box_time > LEAST_LIFE else None
        if not (seat := (stored if self._resume else None) or await self._buy() or stored):
            _log.info("no exit pass was fetched ahead of time; fetching one now")
            try:
                await fetch_passes(self._directory, open_session(self._directory), "exit", 1)
            except (PassError, RefusedError) as error:
                raise BeamError(f"cannot get an exit pass: {error}") from None
            if not (seat := await self._buy()):
                raise BeamError("the box refused a pass that it had just issued; ask the admin")
        self.held = seat

    async def forget(self) -> None:
        self.held = None
        await trio.to_thread.run_sync(_files.save_seat, self._folder, None)

    async def match(
        self, key: bytes, region: str | None, hops: int, *, failed: bool
    ) -> _bibeam.MatchResponse:
        assert self.held
        request = _bibeam.MatchRequest(self.held.peer_id, self._at(), encode_key(key), region, hops, failed)
        return await self._post(_bibeam.MATCH_PATH, request, _bibeam.MatchResponse)

    async def heartbeat(self) -> None:
        assert self.held
        await self._post(_bibeam.HEARTBEAT_PATH, _bibeam.Heartbeat(self.held.peer_id, self._at()), Done)

    async def disconnect(self) -> None:
        if self.held:
            await self._post(
                _bibeam.DISCONNECT_PATH, _bibeam.Disconnect(self.held.peer_id, self._at(), "quit"), Done
            )
